// UPDATE rates over time, with events and alerts on them.

const timeline = { span: 0, room: 6, data: null };
const TICKS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400, 172800, 604800, 2592000, 31536000];

const seconds = (time) => Date.parse(time) / 1000;

/** Newest first. */
function moments(data) {
  const events = data.events.map((event) => ({
    time: event.time, label: event.event, words: `${endsText(event, "↔")}: ${event.message}`,
    tone: event.event === "up" ? "good" : isBroken(event.event) && !event.deliberate ? "down" : "past",
  }));
  const alerts = data.alerts.filter((alert) => alert.rule !== "session-down").flatMap((alert) => {
    const words = `${alert.rule}${alert.src ? ` ${endsText(alert)}` : `: ${alert.message}`}`;
    const fired = { time: alert.first, label: alert.severity, words, tone: alert.severity, alert };
    return alert.resolved ? [fired, { time: alert.resolved, label: "resolved", words, tone: "past", alert }] : [fired];
  });
  return [...events, ...alerts].sort((a, b) => b.time.localeCompare(a.time));
}

function chart(rates, all, width) {
  const [left, right, top, bottom] = [46, width - 14, 66, 176];
  const start = seconds(rates.start);
  const length = Math.max(rates.updates.length * rates.step, 1);
  const x = (time) => left + ((time - start) / length) * (right - left);
  const peak = Math.max(0, ...rates.updates) / rates.step;
  const magnitude = 10 ** Math.floor(Math.log10(peak || 1));
  const ceiling = [1, 2, 4, 6, 10].find((factor) => factor * magnitude >= peak) * magnitude;
  const y = (rate) => bottom - (rate / ceiling) * (bottom - top);
  const short = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 2 });
  const grid = [0, ceiling / 2, ceiling].map((rate) => [
    svg("path", { class: "grid", d: `M${left} ${y(rate)}H${right}` }),
    svg("text", { class: "soft", x: left - 6, y: y(rate) + 4, "text-anchor": "end" }, short.format(rate)),
  ]);
  const barWidth = Math.max(1, (right - left) / rates.updates.length - 1);
  const bars = rates.updates.map((count, index) => {
    const height = count && Math.max(1.5, bottom - y(count / rates.step));
    return count > 0 && svg("rect", { class: "rate", x: x(start + index * rates.step), y: bottom - height, width: barWidth, height }, svg("title", {}, `${counted(count, "UPDATE")} in ${age(rates.step)}`));
  });
  const tick = TICKS.find((size) => (size / length) * (right - left) > 84) ?? length;
  const ticks = [];
  for (let time = Math.ceil(start / tick) * tick; time <= start + length; time += tick) {
    const text = new Date(time * 1000).toISOString().slice(...(tick >= 86400 ? [0, 10] : tick >= 60 ? [11, 16] : [11, 19]));
    if (x(time) < right - 22) ticks.push(svg("text", { class: "soft", x: x(time), y: bottom + 17, "text-anchor": "middle" }, text));
  }
  // Alerts have one lane and events another. Of those that would overlap, the gravest stands for all.
  const gravity = ["error", "down", "warning", "info", "good", "past"];
  const inside = all.filter((moment) => seconds(moment.time) >= start && seconds(moment.time) <= start + length + 1);
  const marks = [...Map.groupBy(inside, (moment) => `${Boolean(moment.alert)} ${Math.round(x(seconds(moment.time)) / 18)}`).values()].map((near) => {
    const [moment] = near.toSorted((a, b) => gravity.indexOf(a.tone) - gravity.indexOf(b.tone));
    const [at, lane] = [Math.min(x(seconds(moment.time)), right), moment.alert ? 30 : 50];
    const words = `${clock(moment.time)} ${moment.label} ${moment.words}${near.length > 1 ? `, and ${grouped(near.length - 1)} more` : ""}`;
    const press = moment.alert ? pressable(`${moment.time} ${identity(moment.alert)}`, words, () => openAlert(moment.alert)) : { role: "img", "aria-label": words };
    return [
      svg("path", { class: `moment ${moment.tone === "down" ? "error" : moment.tone}`, d: `M${at} ${lane}V${bottom}` }),
      svg("g", { transform: `translate(${at} ${lane}) scale(.78)`, ...press }, svg("title", {}, words), sign(moment.tone)),
    ];
  });
  const caption = `UPDATEs a second, from ${clock(rates.start)} UTC`;
  return svg("svg", { width, height: bottom + 22, role: "group", "aria-label": caption },
    svg("text", { class: "soft", x: 0, y: 12 }, caption), grid, bars, ticks, marks.map(([line]) => line), marks.map(([, mark]) => mark));
}

function drawTimeline(data = timeline.data) {
  timeline.data = data;
  if (!data) return;
  const [all, spans] = [moments(data), data.rates];
  const choose = (index) => () => {
    timeline.span = index;
    drawTimeline();
  };
  const names = spans.map((rates, index) => (index ? `Last ${age(rates.updates.length * rates.step)}` : data.files.length ? "All" : "Since the start"));
  redraw(byId("spans"), [names, timeline.span], () => spans.length > 1 &&
    names.map((name, index) => html("button", { type: "button", "data-key": index, "aria-pressed": String(index === timeline.span), click: choose(index) }, name)));
  const [rates, width] = [spans[timeline.span] ?? spans[0], byId("chart").clientWidth];
  redraw(byId("chart"), [rates, all.length, all[0]?.time, width], () => rates && chart(rates, all, width));
  const listed = all.slice(0, timeline.room).map(({ time, label, tone, words }) => ({ time, label, tone, words }));
  redraw(byId("events"), [listed, data.omitted.events], () => [
    listed.map(({ time, label, tone, words }) =>
      html("li", {}, html("span", { class: "soft" }, clock(time)), html("span", { class: `tag ${tone === "down" ? "error" : tone}` }, label), html("span", {}, words))),
    listed.length === all.length && data.omitted.events > 0 && html("li", { class: "soft" }, html("span"), html("span"), `${counted(data.omitted.events, "earlier event")}: see bgp-inspect events.`),
  ]);
  byId("more-events").hidden = all.length <= timeline.room;
}

byId("more-events").addEventListener("click", () => {
  timeline.room += 50;
  drawTimeline();
});
addEventListener("resize", () => drawTimeline());
