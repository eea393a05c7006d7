// The two questions that come first: is anything wrong, and is everything seen?

const LISTED = 3;

/** What to type to have a session's routes sent again. */
const refreshCommands = (commands) =>
  html("details", {}, html("summary", { "data-key": "refresh" }, "How to judge a session without a reset"),
    html("p", {}, "Refresh it in both directions."),
    commands.map(({ router, command, tested }) => html("p", {}, html("b", {}, `${router}: `), prose(command), !tested && " (not tried on a device)")));

function verdict(question, { tone, answer, lines, commands }) {
  const more = lines.length > LISTED + 1 ? [`and ${grouped(lines.length - LISTED)} more`] : lines.slice(LISTED);
  const items = [...lines.slice(0, LISTED), ...more].map((line) => html("li", {}, line));
  return html("div", { class: `verdict ${tone}` },
    svg("svg", { viewBox: "-13 -13 26 26", "aria-hidden": "true" }, sign(tone)),
    html("div", {}, html("h3", {}, question), html("strong", {}, answer), html("ul", {}, items), commands && refreshCommands(commands)));
}

/** The faults that a reader must know of: those that stand, and in a capture those that have ended too. */
const faultsOf = (data) =>
  data.alerts.filter((alert) => !isBlind(alert) && alert.rule !== "session-down" && (alert.state === "firing" || data.files.length));

function coverage({ summary, alerts, files }) {
  const blind = alerts.filter((alert) => isBlind(alert) && alert.state === "firing");
  const doubts = [
    [summary.gaps, "gap", "in which messages were missed"],
    [summary.silent_sessions, "session", "can no longer be seen"],
    [summary.one_way_sessions, "session", "seen in one direction only"],
    [Object.keys(summary.limits).length, "limit", "reached"],
  ].filter(([count]) => count && !summary.warnings).map(([count, noun, rest]) => `${counted(count, noun)} ${rest}`);
  const { message, unanswered = [], commands } = summary.sensor?.unjudged ?? {};
  const lines = [...blind.map((alert) => alert.message), ...(message ? [message] : []), ...unanswered, ...(summary.warnings ?? []), ...doubts, ...summary.advice];
  if (blind.length) return { tone: blind.some((alert) => alert.severity === "error") ? "error" : "warning", answer: "No: it is partly blind", lines, commands };
  if (message) return { tone: "warning", answer: "Not yet", lines, commands };
  if (!summary.sessions && !summary.silent_sessions) return { tone: "warning", answer: "It has seen no session", lines };
  if (lines.length) return { tone: "warning", answer: "Not everything", lines };
  const links = (summary.sensor?.interfaces ?? []).map((link) => link.name);
  const inputs = [links.length && (links.length > 3 ? counted(links.length, "interface") : links.join(", ")), summary.bmp && counted(summary.bmp.feeds.length, "BMP feed")];
  const read = summary.rib_entries ? `${grouped(summary.rib_entries)} table entries` : counted(summary.messages.update, "UPDATE");
  const line = `${read} on ${counted(summary.sessions, "session")}, with no gaps`;
  const begun = summary.unjudged_sessions > 0 && `${counted(summary.unjudged_sessions, "session")} not seen whole, which may hold routes that are not in the input`;
  return { tone: "good", answer: "Yes", lines: [[line, ...(files.length ? [] : inputs)].filter(Boolean).join(" · "), begun].filter(Boolean) };
}

function trouble(data, isSeen) {
  const [faults, { error = 0, warning = 0 }] = [faultsOf(data), data.totals];
  const outages = new Set(data.alerts.filter((alert) => alert.rule === "session-down" && alert.state === "firing").map(placeOf));
  const isLost = (peering) => isBroken(peering.state) || (peering.state === "failing" && !isStranger(peering));
  const down = data.peerings.filter((peering) => isLost(peering) || (peering.state === "shutdown" && outages.has(placeOf(peering))));
  const lines = [
    ...faults.toSorted((a, b) => a.severity.localeCompare(b.severity) || b.prefixes - a.prefixes).map((alert) => `${alert.rule}: ${alert.src} → ${alert.dst}${alert.prefixes ? `, ${counted(alert.prefixes, "prefix")}` : ""}`),
    ...down.map((peering) => `${peering.state}: ${peering.src} ↔ ${peering.dst}${peering.last_error ? `: ${peering.last_error}` : ""}`),
  ];
  const parts = [error + warning && counted(error + warning, "fault"), down.length && `${counted(down.length, "peering")} down`];
  const muted = data.summary.silenced_alerts > 0 ? [`${counted(data.summary.silenced_alerts, "alert")} silenced`] : [];
  if (lines.length) return { tone: error || down.some(isLost) ? "error" : "warning", answer: `Yes: ${parts.filter(Boolean).join(", ")}`, lines: [...muted, ...lines] };
  const up = data.peerings.filter((peering) => peering.state === "up").length;
  const silenced = Object.values(data.summary.silenced).reduce((sum, count) => sum + count, 0);
  const calm = [`${grouped(up)} of ${counted(data.peerings.length, "peering")} up`, ...muted, silenced && `${counted(silenced, "finding")} silenced`];
  const isLately = (event) => data.files.length || Date.parse(data.time) - Date.parse(event.time) < 3600e3;
  const drops = data.events.filter((event) => event.event === "down" && !event.deliberate && isLately(event)).length;
  const failing = data.peerings.filter(isStranger);
  // Neither is an alert: a drop is over, and anyone can try to connect.
  const unrest = [
    drops > 0 && `${counted(drops, "unplanned drop")}${data.files.length ? "" : " in the last hour"}: see the timeline`,
    ...failing.map((peering) => `fails to connect: ${peering.src} ↔ ${peering.dst}`),
    ...data.events.filter((event) => event.cause === "second-speaker" && isLately({ time: event.last })).map((event) => event.message),
  ].filter(Boolean);
  if (unrest.length) return { tone: "info", answer: "No fault, but not all is steady", lines: [calm.filter(Boolean).join(" · "), ...unrest] };
  return { tone: isSeen ? "good" : "info", answer: isSeen ? "No" : "Nothing in what was seen", lines: [calm.filter(Boolean).join(" · ")] };
}

/** With a `failure` the sensor does not answer, so nothing that it said before is taken to hold. */
function drawStatus(data, failure) {
  const since = data && `The rest of this page is from ${clock(data.time)} UTC.`;
  const seen = failure ? { tone: "error", answer: "It does not answer", lines: [failure] } : coverage(data);
  const wrong = failure ? { tone: "info", answer: "Unknown", lines: since ? [since] : [] } : trouble(data, seen.tone === "good" && !data.summary.unjudged_sessions);
  const questions = ["Is anything wrong?", data?.files.length ? "Was everything read?" : "Is the sensor seeing everything?"];
  redraw(byId("status"), [wrong, seen], () => [wrong, seen].map((card, index) => verdict(questions[index], card)));
  document.title = `${wrong.tone === "good" ? "" : `${wrong.answer.replace("Yes: ", "")} · `}bgp-inspect`;
  if (!data) return;
  const files = data.files.length > 3 ? counted(data.files.length, "file") : data.files.join(", ");
  const network = data.asn && `${data.members.length ? "Confederation " : ""}AS${data.asn}`;
  const when = source.isLive ? (failure ? "not live" : "live") : `report of ${clock(data.time)} UTC`;
  byId("about").textContent = [network, files || data.host, when].filter(Boolean).join(" · ");
}
