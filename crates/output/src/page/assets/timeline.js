// The timeline: its bursts, and its list of events and alerts.

const BURSTS = 3;
const PAPER_WIDTH = 700;
const eventRoom = new Room(6);

/** @param {PeeringEvent} event @returns {Moment} */
function eventMoment(event) {
  const isFall = (event.event === "down" || event.event === "stalled") && !event.deliberate;
  const tone = event.event === "up" ? "good" : isFall ? "down" : "past";
  return { key: `event ${event.id}`, time: event.time, label: event.event, tone, words: `${endsText(event, "↔")}: ${event.message}`, about: event };
}

/** @param {Alert} alert @returns {Moment[]} */
function alertMoments(alert) {
  const words = `${alert.rule}${hasEnds(alert) ? ` ${endsText(alert)}` : `: ${alert.message}`}`;
  /** @param {Time} time @param {string} label @param {Tone} tone */
  const moment = (time, label, tone) => ({ key: `${time} ${label} ${identity(alert)}`, time, label, tone, words, about: alert, alert });
  const end = alert.resolved_by === "silence" ? "silenced" : "resolved";
  return (alert.occurrences?.times ?? [alert]).flatMap(({ first, resolved }) => [
    moment(first, alert.severity, alert.severity),
    ...(resolved ? [moment(resolved, resolved === alert.resolved ? end : "resolved", "past")] : []),
  ]);
}

/** Newest first. A session's end is its event, and not its alerts as well. @param {Situation} situation */
function momentsOf({ events, alerts }) {
  const notified = new Set(events.filter((event) => event.event === "down" && event.cause === "notification").map(placeOf));
  const others = alerts.filter((alert) => alert.rule !== "session-down" && !(alert.rule === "notification" && hasEnds(alert) && notified.has(placeOf(alert))));
  return [...events.toReversed().map(eventMoment), ...others.flatMap(alertMoments)].sort((a, b) => Number(a.time < b.time) - Number(a.time > b.time));
}

/** @param {Rates} rates @param {number} index @param {boolean} isChosen */
function burstItem(rates, index, isChosen) {
  const senders = rates.senders[index] ?? [];
  const rest = rates.updates[index] - senders.reduce((sum, sender) => sum + sender.updates, 0);
  const named = senders.map((sender, place) =>
    [place ? ", " : " · ", `${grouped(sender.updates)} from `, linkTo(peeringTerms({ peerings: senderName(sender).replace("%", " ") }), senderName(sender))]);
  const time = stepTime(rates, index);
  return html("li", { "data-key": time, "aria-current": isChosen && "true" },
    linkTo({ burst: time }, stepText(rates, index)), named, senders.length > 0 && rest > 0 && `, and ${grouped(rest)} more`);
}

/** The step that was chosen, and the busiest ones. @param {Rates} rates @param {number} chosen */
function burstList(rates, chosen) {
  const active = [...rates.updates.keys()].filter((index) => rates.updates[index]);
  const busiest = active.toSorted((a, b) => rates.updates[b] - rates.updates[a]).slice(0, BURSTS);
  const isChosen = active.includes(chosen);
  /** @param {string} text @param {number | undefined} index */
  const stepper = (text, index) => button(text, () => index !== undefined && chooseStep(rates, index), { "aria-disabled": index === undefined && "true" });
  return active.length > 0 && [
    html("div", { class: "bar" }, html("h3", {}, "The busiest moments, and who sent most"),
      isChosen && html("div", { class: "buttons" }, stepper("Earlier", active.findLast((index) => index < chosen)), stepper("Later", active.find((index) => index > chosen)))),
    html("ul", {}, [...new Set([...busiest, ...(isChosen ? [chosen] : [])])].map((index) => burstItem(rates, index, index === chosen))),
  ];
}

/** @param {Situation} situation */
function drawTimeline(situation) {
  const all = momentsOf(situation);
  const traitsOf = recordTraits(situation);
  const found = filtered(all, term("timeline"), ({ about, label, alert }) => traitsOf(about, [label, alert?.rule ?? "", about.message]));
  const [whole, lately] = situation.rates;
  const rates = (term("period") === "lately" && lately) || whole;
  redraw(byId("spans"), lately && [
    button(situation.isOfFiles ? "All" : "Since the start", () => change({ timeline: term("timeline"), period: null }), { "aria-pressed": String(rates === whole) }),
    button(`Last ${age(lately.updates.length * lately.step)}`, () => change({ period: "lately" }), { "aria-pressed": String(rates === lately), "data-key": "lately" }),
  ]);
  const chosen = rates && Math.floor((epochSeconds(term("burst")) - epochSeconds(rates.start)) / rates.step);
  redraw(byId("chart"), rates && chart(rates, found, paper.isInUse ? PAPER_WIDTH : byId("chart").clientWidth, chosen));
  redraw(byId("bursts"), rates && burstList(rates, chosen));

  const shown = eventRoom.take(found, ({ key }) => isRowSelected("events", key));
  redraw(byId("events"), shown.map(({ key, time, label, tone, words, alert }) =>
    html("li", { "data-key": key }, html("span", { class: "soft" }, clock(time)), tag(tone, label), html("span", {}, alert ? alertLink(alert, words) : words))));
  redraw(byId("event-note"), [
    note(tally({ shown: shown.length, found: found.length, total: all.length }, "event", term("timeline")),
      situation.omitted.events && `This page lacks ${counted(situation.omitted.events, "earlier event")}: see \`bgp-inspect events\`.`),
    eventRoom.button("events", found.length),
  ]);
}
