// The chart of UPDATE rates, with events and alerts on it.

const TICKS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400, 172800, 604800, 2592000, 31536000];
/** Of the marks that would overlap, the gravest stands for all. @type {Tone[]} */
const GRAVITY = ["error", "down", "warning", "info", "good", "past"];
const PLOT = { left: 46, top: 66, bottom: 176 };

/** When one step of a series begins. @param {Rates} rates @param {number} index @returns {Time} */
const stepTime = (rates, index) => `${new Date((epochSeconds(rates.start) + index * rates.step) * 1000).toISOString().slice(0, 19)}Z`;

/** @param {Rates} rates @param {number} index */
const stepText = (rates, index) => `${clock(stepTime(rates, index))}: ${counted(rates.updates[index], "UPDATE")} in ${age(rates.step)}`;

/** @param {Rates["senders"][0][0]} sender */
const senderName = (sender) => joined(" ", [joined("%", [sender.src, sender.interface]), sender.asn && `AS${sender.asn}`, sender.vrf && `VRF ${sender.vrf}`]);

/** @param {Rates} rates @param {number} index */
const chooseStep = (rates, index) => change({ burst: stepTime(rates, index) });

/** Alerts have one lane and events another. @param {Moment[]} moments @param {(time: number) => number} x */
function momentMarks(moments, x) {
  const lanes = Map.groupBy(moments, (moment) => `${Boolean(moment.alert)} ${Math.round(x(epochSeconds(moment.time)) / 18)}`);
  const marks = [...lanes.values()].map((near) => {
    const [{ key, time, label, words, tone, alert }] = near.toSorted((a, b) => GRAVITY.indexOf(a.tone) - GRAVITY.indexOf(b.tone));
    const at = x(epochSeconds(time));
    const lane = alert ? 30 : 50;
    const title = `${clock(time)} ${label} ${words}${near.length > 1 ? `, and ${grouped(near.length - 1)} more` : ""}`;
    const press = alert ? pressable(key, title, () => visit(alertTerms(alertName(alert)))) : { role: "img", "aria-label": title };
    return {
      line: svg("path", { class: `moment ${tone}`, d: `M${at} ${lane}V${PLOT.bottom}` }),
      mark: svg("g", { transform: `translate(${at} ${lane}) scale(.78)`, ...press }, svg("title", {}, title), sign(tone)),
    };
  });
  return svg("g", {}, marks.map(({ line }) => line), marks.map(({ mark }) => mark));
}

/** @param {Rates} rates @param {Moment[]} moments @param {number} width @param {number} chosen */
function chart(rates, moments, width, chosen) {
  const { left, top, bottom } = PLOT;
  const right = width - 14;
  const start = epochSeconds(rates.start);
  const length = Math.max(rates.updates.length * rates.step, 1);
  /** @param {number} time */
  const x = (time) => Math.min(right, left + ((time - start) / length) * (right - left));
  const peak = Math.max(0, ...rates.updates) / rates.step;
  const magnitude = 10 ** Math.floor(Math.log10(peak || 1));
  const ceiling = ([1, 2, 4, 6].find((factor) => factor * magnitude >= peak) ?? 10) * magnitude;
  /** @param {number} rate */
  const y = (rate) => bottom - (rate / ceiling) * (bottom - top);
  const short = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 2 });
  const grid = [0, ceiling / 2, ceiling].map((rate) => [
    svg("path", { class: "grid", d: `M${left} ${y(rate)}H${right}` }),
    svg("text", { class: "soft", x: left - 6, y: y(rate) + 4, "text-anchor": "end" }, short.format(rate)),
  ]);
  const pitch = (right - left) / rates.updates.length;
  const bars = rates.updates.map((count, index) => {
    if (!count) return false;
    const height = Math.max(1.5, bottom - y(count / rates.step));
    const senders = rates.senders[index]?.map((sender) => `${grouped(sender.updates)} from ${senderName(sender)}`) ?? [];
    return svg("rect", { class: `rate ${index === chosen ? "chosen" : ""}`, x: left + index * pitch, y: bottom - height, width: Math.max(1.5, pitch - 1), height },
      svg("title", {}, [stepText(rates, index), ...senders].join("\n")));
  });
  /** A bar can be too thin to hit, so a press chooses the highest one near it. @type {Handler} */
  const click = (event) => {
    const at = /** @type {MouseEvent} */ (event).clientX - byId("chart").getBoundingClientRect().left - left;
    const near = [...rates.updates.keys()].filter((index) => rates.updates[index] && Math.abs((index + 0.5) * pitch - at) <= Math.max(8, pitch / 2));
    if (near.length) chooseStep(rates, near.reduce((best, index) => (rates.updates[index] > rates.updates[best] ? index : best)));
  };
  const tick = TICKS.find((size) => (size / length) * (right - left) > 84) ?? length;
  const ticks = [];
  for (let time = Math.ceil(start / tick) * tick; x(time) < right - 22; time += tick) {
    const written = new Date(time * 1000).toISOString();
    const text = tick >= 86400 ? written.slice(0, 10) : written.slice(11, tick >= 60 ? 16 : 19);
    ticks.push(svg("text", { class: "soft", x: x(time), y: bottom + 17, "text-anchor": "middle" }, text));
  }
  const inside = moments.filter(({ time }) => epochSeconds(time) >= start && epochSeconds(time) <= start + length + 1);
  const caption = `UPDATEs a second, from ${clock(rates.start)} UTC`;
  return svg("svg", { viewBox: `0 0 ${width} ${bottom + 22}`, role: "group", "aria-label": caption },
    svg("text", { class: "soft", x: 0, y: 12 }, caption), grid,
    svg("g", { class: "plot", click }, svg("rect", { class: "backdrop", x: left, y: top, width: right - left, height: bottom - top }), bars),
    svg("g", {}, ticks), momentMarks(inside, x));
}
