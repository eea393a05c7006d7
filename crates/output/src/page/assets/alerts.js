// The list of alerts.

/** On paper, all alerts together list about this many routes. */
const PRINTED_ROUTES = 10000;

const alertRoom = new Room(25);
/** By their names. The address names the one that was opened last. @type {Map<string, CaseView>} */
const openAlerts = new Map();

/** @param {string} name */
const alertElement = (name) => [...byId("alert-list").querySelectorAll("details")].find((node) => node.dataset.key === `alert ${name}`);

/** @param {Alert} alert @param {Situation} situation @returns {{tone: Tone, label: string}} */
function alertTag(alert, { isOfFiles, farewells }) {
  if (isOfFiles && farewells.some((farewell) => farewell === alert)) return { tone: "down", label: "down" };
  if (alert.state === "firing" || isOfFiles) return { tone: alert.severity, label: alert.severity };
  return { tone: "past", label: alert.resolved_by === "silence" ? "silenced" : "resolved" };
}

/** @param {Alert} alert @param {Situation} situation @param {Content} details */
function alertRow(alert, situation, details) {
  const name = alertName(alert);
  const { tone, label } = alertTag(alert, situation);
  const prefixes = alert.prefixes > 0 && `${counted(alert.prefixes, "prefix")}${situation.isOfFiles ? " still announced" : ""}`;
  const size = alert.resolved ? `${label === "silenced" ? "since" : "ended"} ${clock(alert.resolved).slice(11)}` : joined(", ", [prefixes, (alert.unseen || situation.failure) && "when last seen"]);
  const who = hasEnds(alert) ? endsText(alert, alert.rule === "session-down" ? "↔" : "→") : sensorPart(alert);
  /** @type {Handler} */
  const toggle = (event) => {
    const { open, isConnected } = /** @type {HTMLDetailsElement} */ (event.target);
    // The event comes late, and for the page's own changes too.
    if (paper.isInUse || !isConnected || open === openAlerts.has(name)) return;
    openAlerts.delete(name);
    if (open) change(alertTerms(name));
    else if (name === term("alert").trim()) change({ alerts: term("alerts"), alert: null, search: null });
    else draw();
  };
  return html("details", { class: `alert ${tone}`, "data-key": `alert ${name}`, "data-state": alert.state, toggle },
    html("summary", {}, tag(tone, label), html("span", { class: "who" }, html("b", {}, alert.rule), " ", who),
      html("span", { class: "size soft" }, size), html("span", { class: "what" }, alert.message)),
    html("div", { class: "case" }, details));
}

/** A NOTIFICATION that ended a session is reached through that session's alert, so that an outage is one row. @param {Situation} situation */
function listedAlerts({ alerts, farewells }) {
  const outages = new Set(alerts.filter(hasEnds).filter((alert) => alert.rule === "session-down" && alert.state === "firing").map(placeOf));
  /** @type {Set<Alert>} */
  const folded = new Set(farewells.filter((alert) => outages.has(placeOf(alert)) && !openAlerts.has(alertName(alert))));
  return alerts.filter((alert) => !folded.has(alert));
}

/** The names of the alerts that were last drawn open. @type {Set<string>} */
let drawnOpen = new Set();

/** Nobody can know the code of a link, so an address that lacks it gets that of the first alert that fits. @param {Alert[]} alerts */
function completeAddress(alerts) {
  const named = term("alert").trim();
  const meant = named && alerts.filter(hasEnds).find((alert) => alert.link && alertName({ ...alert, link: undefined }) === named);
  if (!meant || alerts.some((alert) => alertName(alert) === named)) return;
  history.replaceState(null, "", hashOf({ ...Object.fromEntries(addressTerms()), alert: alertName(meant) }));
}

/** @param {Situation} situation */
function drawAlerts(situation) {
  completeAddress(situation.alerts);
  const named = term("alert").trim();
  if (named) openAlerts.set(named, Object.assign(openAlerts.get(named) ?? new CaseView(), { search: term("search") }));
  const alerts = listedAlerts(situation);
  const traitsOf = recordTraits(situation);
  const found = new Set(filtered(alerts, term("alerts"), (alert) =>
    traitsOf(alert, [alert.rule, alertTag(alert, situation).label, alert.state, alert.message, hasEnds(alert) ? "" : sensorPart(alert)])));
  const shown = alertRoom.take(alerts.filter((alert) => found.has(alert) || alertName(alert) === named),
    (alert) => openAlerts.has(alertName(alert)) || isRowSelected("alert-list", `alert ${alertName(alert)}`));

  const routes = paper.isInUse ? Math.min(1000, Math.ceil(PRINTED_ROUTES / shown.length)) : 0;
  const explained = new Set();
  redraw(byId("alert-list"), shown.map((alert) => {
    const opened = openAlerts.get(alertName(alert));
    const view = opened ?? (paper.isInUse && new CaseView());
    const isExplained = !paper.isInUse || !explained.has(alert.rule);
    explained.add(alert.rule);
    return alertRow(alert, situation, view && view.draw(alert, situation, { isBrief: !opened, isExplained, routes }));
  }));
  // Only a change is passed on, as the reader may just have opened or closed a row.
  const open = new Set(shown.map(alertName).filter((name) => paper.isInUse || openAlerts.has(name)));
  shown.map(alertName).forEach((name, index) => {
    if (open.has(name) !== drawnOpen.has(name)) byId("alert-list").children[index].toggleAttribute("open", open.has(name));
  });
  drawnOpen = open;

  const { omitted, isOfFiles } = situation;
  const isMissing = named && !open.has(named);
  redraw(byId("alert-missing"), isMissing && `The alert “${named}” is not on this page. ${source.isLive ? "The sensor has not raised it, or no longer remembers it." : "This report does not hold it."}`);
  const counts = { shown: shown.filter((alert) => found.has(alert)).length, found: found.size, total: alerts.length };
  redraw(byId("alert-note"), [
    note(alerts.length ? tally(counts, "alert", term("alerts")) : "None.",
      !found.size && parseNetwork(term("alerts").trim()) && "This filter matches the addresses of a session's ends. To find a route, trace it above the map, or search inside an alert.",
      omitted.alerts && `${grouped(omitted.alerts)} more are not on this page: \`bgp-inspect ${isOfFiles ? "scan" : "alerts --all"}\` lists them.`,
      paper.isInUse && alerts.length && "An alert's message is printed only if the alert was open.",
      paper.isInUse && alerts.length && source.isLive && "So are its prefixes, which `bgp-inspect report` prints for every alert."),
    alertRoom.button("alerts", found.size),
  ]);
}
