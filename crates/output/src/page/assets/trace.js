// A prefix's journey, as the hops under the map.

/** @type {Record<Hop["outcome"], Tone>} */
const HOP_TONES = { "passed-on": "good", rejected: "error", stopped: "warning", unseen: "unseen" };
const HOP_WORDS = { "passed-on": "passed on", rejected: "rejected", stopped: "stopped", unseen: "not seen further" };

/** @type {Question<Trace>} */
const traceQuestion = new Question(1000);
const hopRoom = new Room(10);

/** A route's name, which leads to its trace where there can be one. @param {string} route @param {Situation} situation */
function traceLink(route, { summary }) {
  const [prefix] = route.split(" ");
  return summary.routes !== null && parseNetwork(prefix) ? linkTo({ trace: prefix }, route) : route;
}

/** The alerts that a hop's route is among, the gravest first. @param {Hop} hop @param {PeeringAlert[]} faults */
const faultsOf = (hop, faults) => faults.filter((alert) => hop.faults?.includes(alert.rule) && alert.src === hop.src && placeOf(alert) === placeOf(hop));

/** @param {Hop} hop @param {number} index @param {Situation} situation */
function hopItem(hop, index, situation) {
  const item = html("li", { "data-key": `${hop.src} ${hop.dst} ${scope(hop)} ${routeName(hop)}` },
    html("span", { class: `tag ${HOP_TONES[hop.outcome]}` }, String(index + 1)),
    html("div", {},
      html("p", {}, html("b", {}, endsText(hop)), " ", html("span", { class: "mono" }, `path ${hop.as_path || "(empty)"}`), " ", rpkiTag(hop.rpki),
        faultsOf(hop, situation.faults).map((alert) => [" ", alertLink(alert, tag(alert.severity, alert.rule))]),
        (hop.route_distinguisher || !hop.family.endsWith("-unicast")) && ` ${routeName(hop)}, ${hop.family}`),
      html("p", { class: "soft" }, joined(" ", [
        hop.changes.length && `At ${routerName(hop.src_router, situation)} it ${hop.changes.join(", ")}.`,
        `${HOP_WORDS[hop.outcome].replace(/^./, (first) => first.toUpperCase())}: ${hop.message}.`,
        !hop.complete && "This session's table was not seen whole.",
      ]))));
  item.style.setProperty("--depth", String(Math.min(hop.depth, 6)));
  return item;
}

/** @param {string} wanted @param {Answer<Trace>} answer @param {Situation} situation */
function traceContent(wanted, { value, error }, situation) {
  if (!value) return note(error ? `The trace cannot be made: ${error}` : "Tracing…");
  const { hops, doubt } = value;
  if (!hops.length) return note(`No hop of ${wanted} is known among the routes that ${situation.isOfFiles ? "stood at the end of the files" : "stand"}.`, doubt);
  const shown = hopRoom.take(hops);
  return [
    html("h3", {}, `Trace of ${hops[0].prefix}`),
    html("ol", {}, shown.map((hop, index) => hopItem(hop, index, situation))),
    note(`${grouped(shown.length)} of ${counted(hops.length, "hop")}, in the order that the route travelled.`, doubt, error && `The trace may be out of date: ${error}`),
    hopRoom.button("hops", hops.length),
  ];
}

/** Returns the hops, for the map. @param {Situation} situation @returns {Hop[]} */
function drawTrace(situation) {
  const wanted = term("trace").trim();
  const hasTables = situation.summary.routes !== null;
  byId("trace-prefix").hidden = !hasTables;
  if (!hasTables || !parseNetwork(wanted)) {
    redraw(byId("hops"), wanted && note(hasTables ? "To trace a route, give its whole prefix or an address in it." : "A trace needs route tables, and the sensor keeps none."));
    return [];
  }
  const answer = traceQuestion.ask(wanted, tablesVersion(situation), () => source.trace(wanted));
  redraw(byId("hops"), traceContent(wanted, answer, situation));
  return answer.value?.hops ?? [];
}
