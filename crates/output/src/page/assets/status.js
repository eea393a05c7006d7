// The two questions that come first: is anything wrong, and is everything seen?

/** @typedef {{tone: Tone, answer: string, lines: Content[], unlisted?: number, commands?: RefreshCommand[]}} Verdict */

/** A card shows this many lines, and opens to about this many faults and as many outages. */
const LISTED = 3;
const UNFOLDED = 20;

/** What to type to have a session's routes sent again. @param {RefreshCommand[]} commands */
const refreshCommands = (commands) => disclosure("How to judge a session without a reset", [
  html("p", {}, "Refresh it in both directions."),
  commands.map(({ router, command, tested }) => html("p", {}, html("b", {}, `${router}: `), prose(command), !tested && " (not tried on a device)")),
]);

/** @param {string} question @param {Verdict} verdict */
function verdictCard(question, { tone, answer, lines, unlisted = 0, commands }) {
  /** @param {Content[]} some */
  const list = (some) => html("ul", {}, some.map((line) => html("li", {}, line)));
  const listed = lines.length > LISTED + 1 ? LISTED : lines.length;
  return html("div", { class: `verdict ${tone}` },
    svg("svg", { viewBox: "-13 -13 26 26", "aria-hidden": "true" }, sign(tone)),
    html("div", {}, html("h3", {}, question), html("strong", {}, answer), list(lines.slice(0, listed)),
      listed < lines.length && html("details", {}, html("summary", {}, `and ${grouped(lines.length - listed + unlisted)} more`),
        list(lines.slice(listed)), unlisted > 0 && note(`The other ${grouped(unlisted)} are among the alerts and the peerings.`)),
      commands && refreshCommands(commands)));
}

/** @param {Situation} situation @param {number} count @param {string} filter @param {string} rest */
const peeringsLink = ({ peerings }, count, filter, rest) =>
  count > 0 && linkTo(peeringTerms({ peerings: filter }), `${grouped(count)} of ${counted(peerings.length, "peering")} ${rest}`);

/** @param {Situation} situation @returns {Verdict} */
function coverage(situation) {
  const { summary, alerts, peerings, isOfFiles } = situation;
  const blind = alerts.filter((alert) => isBlind(alert) && alert.state === "firing");
  const limits = Object.keys(summary.limits).length;
  const doubts = summary.warnings ?? [
    summary.gaps > 0 && `${counted(summary.gaps, "gap")} in which messages were missed`,
    summary.silent_sessions > 0 && `${counted(summary.silent_sessions, "session")} that the sensor has yet to hear again`,
    summary.one_way_sessions > 0 && `${counted(summary.one_way_sessions, "session")} seen in one direction only`,
    limits > 0 && `${counted(limits, "limit")} reached`,
  ];
  const { message, unanswered = [], commands } = summary.sensor?.unjudged ?? {};
  const unseen = peeringsLink(situation, peerings.filter((peering) => peering.state === "unseen").length, "unseen", "unseen: they may be up or down");
  const unjudged = peeringsLink(situation, peerings.filter((peering) => peering.unjudged).length, "unjudged", "not yet judged");
  const lines = [
    ...blind.map((alert) => alertLink(alert, alert.message)), unseen, message, message && unjudged, ...unanswered, ...doubts, ...summary.advice,
  ].filter(Boolean);
  if (blind.length) return { tone: blind.some((alert) => alert.severity === "error") ? "error" : "warning", answer: "No: it is partly blind", lines, commands };
  if (message) return { tone: "warning", answer: "Not yet", lines, commands };
  if (!summary.sessions && !summary.silent_sessions) return { tone: "warning", answer: "It has seen no session", lines };
  if (lines.length) return { tone: "warning", answer: "Not everything", lines };
  const links = summary.sensor?.interfaces.map((link) => link.name) ?? [];
  const inputs = [links.length > 3 ? counted(links.length, "interface") : links.join(", "), summary.bmp && counted(summary.bmp.feeds.length, "BMP feed")];
  const read = summary.rib_entries ? `${grouped(summary.rib_entries)} table entries` : counted(summary.messages.update, "UPDATE");
  const line = joined(" · ", [`${read} on ${counted(summary.sessions, "session")}${isOfFiles ? "" : " since the sensor started"}, with no gaps`, ...(isOfFiles ? [] : inputs)]);
  const begun = summary.unjudged_sessions > 0 && `${counted(summary.unjudged_sessions, "session")} not seen whole, which may hold routes that are not in the input`;
  return { tone: "good", answer: "Yes", lines: [line, begun, unjudged].filter(Boolean) };
}

/** Neither a drop that is over nor an attempt to connect is an alert. @param {Situation} situation */
function unrest({ events, peerings, time, isOfFiles }) {
  /** @param {Time} then */
  const isLately = (then) => isOfFiles || epochSeconds(time) - epochSeconds(then) < 3600;
  const drops = events.filter((event) => event.event === "down" && !event.deliberate && isLately(event.time)).length;
  return [
    drops > 0 && linkTo({ timeline: "down" }, `${counted(drops, "unplanned drop")}${isOfFiles ? "" : " in the last hour"}: see the timeline`),
    ...peerings.filter(isStranger).map((peering) => `fails to connect: ${briefEnds(peering, "↔")}`),
    ...events.filter((event) => event.cause === "second-speaker" && isLately(event.last ?? event.time)).map((event) => event.message),
  ].filter(Boolean);
}

/** @param {PeeringAlert} alert */
const faultLine = (alert) => alertLink(alert, joined(", ", [`${alert.rule}: ${briefEnds(alert)}`, alert.prefixes && counted(alert.prefixes, "prefix")]));

/** @param {KnownPeering} peering */
const outageLine = (peering) =>
  linkTo(peeringTerms({ peering: peering.name }), joined(": ", [peering.unseenBecause ? "down when last seen" : peering.state, briefEnds(peering, "↔"), peering.last_error]));

/** @param {Situation} situation @param {boolean} isSeen @returns {Verdict} */
function trouble(situation, isSeen) {
  const { faults, outages, farewells, peerings, summary, totals } = situation;
  const muted = summary.silenced_alerts > 0 && `${counted(summary.silenced_alerts, "alert")} silenced`;
  if (faults.length || outages.length) {
    const count = Object.values(totals).reduce((sum, some) => sum + some, 0) - farewells.length;
    const down = outages.every((peering) => peering.unseenBecause) ? "down when last seen" : "down";
    const answer = `Yes: ${joined(", ", [count && counted(count, "fault"), outages.length && `${counted(outages.length, "peering")} ${down}`])}`;
    const [gravest, ...others] = faults.slice(0, UNFOLDED).map(faultLine);
    const named = [gravest, ...outages.slice(0, UNFOLDED).map(outageLine), ...others].filter(Boolean);
    const lines = muted ? [linkTo({ silences: "" }, `Not counted: ${muted}`), ...named] : named;
    return { tone: faults[0]?.severity === "error" || outages.some(isDown) ? "error" : "warning", answer, lines, unlisted: count + outages.length - named.length };
  }
  const up = peerings.filter((peering) => peering.state === "up").length;
  const silenced = Object.values(summary.silenced).reduce((sum, count) => sum + count, 0);
  const upWords = peerings.some((peering) => peering.state === "unseen") ? "seen to be up" : "up";
  const calm = joined(" · ", [peerings.length > 0 && `${grouped(up)} of ${counted(peerings.length, "peering")} ${upWords}`, muted, silenced && `${counted(silenced, "finding")} silenced`]);
  const compared = knownRules().value?.filter((rule) => rule.needs_routes);
  const isUncompared = compared?.every((rule) => rule.severity === "off" || rule.severity === "info");
  const unasked = isUncompared && prose("The rules that compare what a router sent with what it received alert only with `--routes`.");
  const unsteady = unrest(situation);
  if (unsteady.length) return { tone: "info", answer: "No fault, but not all is steady", lines: [calm, ...unsteady] };
  return { tone: isSeen ? "good" : "info", answer: isSeen ? "No" : "Nothing in what was seen", lines: [calm, unasked].filter(Boolean) };
}

/** @param {Situation | undefined} situation @param {string} failure @returns {Verdict[]} */
function verdicts(situation, failure) {
  if (situation && !failure) {
    const seen = coverage(situation);
    return [trouble(situation, seen.tone === "good" && !situation.summary.unjudged_sessions), seen];
  }
  return [
    { tone: "unseen", answer: "Unknown", lines: ["No peering can be seen, so any may be up or down."] },
    { tone: "error", answer: "It does not answer", lines: [`The sensor has stopped, or is out of reach: ${failure}.`] },
  ];
}

/** With a `failure` the sensor does not answer, so nothing that it said before is taken to hold. @param {Situation | undefined} situation @param {string} failure */
function drawStatus(situation, failure) {
  const [wrong, seen] = verdicts(situation, failure);
  redraw(byId("status"), [
    verdictCard("Is anything wrong?", wrong),
    verdictCard(situation?.isOfFiles ? "Was everything read?" : "Is the sensor seeing everything?", seen),
  ]);
  document.title = joined(" · ", [wrong.tone !== "good" && wrong.answer.replace("Yes: ", ""), "bgp-inspect"]);
  if (!situation) return;
  const { files, asn, members, host, time } = situation;
  document.body.classList.toggle("offline", Boolean(failure));
  redraw(byId("offline"), failure && `The sensor does not answer. The rest of this page is from ${clock(time)} UTC, and may no longer be true.`);
  const network = asn && `${members.length ? "Confederation " : ""}AS${asn}`;
  const when = !source.isLive ? `report of ${clock(time)} UTC` : failure ? "not live" : paper.isInUse ? `${clock(time)} UTC` : "live";
  redraw(byId("about"), joined(" · ", [network, files.length > 3 ? counted(files.length, "file") : files.join(", ") || host, when]));
}

/** @param {Situation} situation */
function drawSummary({ summary, summary_text, isOfFiles }) {
  const more = isOfFiles ? "Add `--min-severity info` to `report` or `scan` for each of them." : "`bgp-inspect show --min-severity info` prints their messages.";
  // Each line is a node of its own, so that a selection outlasts changes in the others.
  const lines = summary_text.split(/(?<=\n)/).map((line) => html("span", {}, line));
  redraw(byId("summary-body"), [html("pre", {}, lines), Boolean(summary.severities.info) && note(`A finding at info raises no alert by default. ${more}`)]);
}
