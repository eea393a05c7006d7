// What an alert means: its effect, its different faults, when it came, and how to mend it.

/** @type {Record<string, string>} */
const VENDORS = { junos: "Junos", ios: "IOS", ios_xr: "IOS XR", nx_os: "NX-OS", eos: "EOS" };
const RESOLUTIONS = {
  fixed: "the fault is gone",
  "session-end": "its session ended",
  silence: "a silence covers it, and the fault still stands",
  configuration: "it is no fault under the new settings",
  timeout: "it has not been seen again",
  settled: "the count has held, and is taken to be the usual one",
};

/** @param {string} title @param {Content[]} content */
const part = (title, ...content) => html("div", { "data-key": title }, html("h3", {}, title), content);

/** @param {Rule} rule @param {Situation} situation */
function explanation(rule, { isOfFiles }) {
  /** @param {string} title @param {string | undefined} text */
  const paragraph = (title, text) => text && part(title, html("p", {}, prose(text)));
  /** @param {string} router @param {string | undefined} text */
  const fix = (router, text) => text && html("p", {}, html("b", {}, `${router}: `), prose(text));
  const untried = Object.entries(rule.untried_fixes ?? {}).map(([vendor, text]) => fix(VENDORS[vendor] ?? vendor, text));
  return [
    paragraph("What is wrong", joined(" ", [rule.what, rule.why])),
    paragraph("To confirm it", joined(" ", [rule.confirm, isOfFiles && "Give these commands this report's files, and use `scan --format json` in place of `alerts`."])),
    paragraph("What to do", rule.remedy),
    paragraph("Usual cause", rule.cause),
    rule.frr && part("Fix", fix("FRR", rule.frr), fix("BIRD", rule.bird), untried.length > 0 && disclosure("Other routers (not tried on a device)", untried)),
    paragraph("False alarm?", rule.false_alarm),
  ];
}

/** The sensor never sees what the receiver really did. @param {PeeringAlert} alert @param {Rule | undefined} rule */
function effect({ rule: id, action, src, dst, reference }, rule) {
  const effects = {
    none: rule?.harm ?? `${dst} may keep the routes, and pass the fault on with them`,
    "attribute-discard": `${dst} must discard the attribute, and keeps the routes`,
    "ignore-route": `${dst} must ignore the routes`,
    "treat-as-withdraw": `${dst} must treat the routes as withdrawn`,
    "session-reset": id === "notification" ? `${src} closes the session` : `${dst} must close the session`,
  };
  return reference && part("Effect", html("p", {}, `${effects[action]} (${reference}).`));
}

/** @param {Aggregation} aggregation */
function aggregationFacts({ oddities, aggregator_as, aggregator_id, brief_path, brief_origin }) {
  const path = brief_path ? `“${brief_path}”` : "it as the aggregating AS's own route, with no set";
  return {
    "The set": oddities.join("; "),
    "Made by": aggregator_id ? `${aggregator_id} (AS${aggregator_as})` : "unknown, as there is no AGGREGATOR",
    Instead: `send ${path}${brief_origin === null ? "" : `, origin AS${brief_origin}`} (RFC 9774 §5.2)`,
  };
}

/** @param {Variant} variant */
function variantFacts({ message, as_path, aggregation, examples, prefixes, messages, first, last }) {
  const facts = {
    Fault: !aggregation && message,
    Path: as_path === "" ? "(empty)" : as_path,
    Prefixes: someOf(examples, prefixes),
    ...(aggregation && aggregationFacts(aggregation)),
    Seen: first && last && (messages > 1 ? `${grouped(messages)} times, from ${clock(first)} to ${clock(last)}` : clock(first)),
  };
  const rows = Object.entries(facts).map(([name, text]) => text && [html("dt", {}, name), html("dd", {}, text)]);
  return html("dl", { "data-key": JSON.stringify([message, aggregation]) }, rows);
}

/** @param {Variants} found @param {Room} room */
function variantList({ variants, omitted }, room) {
  const shown = room.take(variants.toSorted((a, b) => b.prefixes - a.prefixes));
  const isOfSets = variants.some((variant) => variant.aggregation);
  return variants.length > 0 && part(isOfSets ? "Who made the sets" : "The different faults", shown.map(variantFacts),
    note(shown.length < variants.length && `${shown.length} of ${grouped(variants.length)}, those with the most prefixes.`,
      omitted && `The page has no room for the others, which came ${grouped(omitted)} times.`),
    room.button("of them", variants.length));
}

/** @param {Occurrences} occurrences */
function occurrenceList({ count, times }) {
  const rows = times.map(({ first, resolved }) => html("tr", { class: "mono" }, cell(clock(first)), cell(resolved ? clock(resolved) : "still stands")));
  return [
    html("p", {}, `It came ${grouped(count)} times, first at ${clock(times[0].first)} UTC.`, count > times.length && ` ${grouped(count - times.length)} in the middle are not listed.`),
    table("Each time", [heading("From"), heading("Until")], rows),
  ];
}

/** @param {Alert} alert */
function alertTimes(alert) {
  const facts = joined(" ", [
    `First ${clock(alert.first)}, last ${clock(alert.last)} UTC.`,
    alert.resolved && alert.resolved_by && `Resolved ${clock(alert.resolved)}, as ${RESOLUTIONS[alert.resolved_by]}.`,
    hasEnds(alert) && alert.view && `Seen in ${alert.view}, from ${alert.feed}.`,
    alert.unseen && "The sensor has yet to hear its session again, so this is what stood when it last did.",
  ]);
  return part("When", html("p", {}, facts), alert.occurrences && occurrenceList(alert.occurrences));
}

/** The peering that an alert is about, and the alerts that belong with it. @param {PeeringAlert} alert @param {Situation} situation */
function relatives(alert, { peerings, farewells }) {
  const { cause, derived_from = [], passed_on_to = 0, related = [], same_cause = 0 } = alert;
  const peering = peerings.find((known) => (known.src === alert.src || known.src === alert.dst) && placeOf(known) === placeOf(alert));
  const farewell = alert.rule === "session-down" ? farewells.filter((other) => placeOf(other) === placeOf(alert)) : [];
  const lines = [
    peering && ["Its peering is ", linkTo(peeringTerms({ peering: peering.name }), joined(", ", [peering.state, peering.session_kind, peering.relationship])), "."],
    ...farewell.map((other) => ["It ended with ", alertLink(other, `a NOTIFICATION from ${other.src}`), "."]),
    ...derived_from.map((ends) => `It is only passed on, and came in on ${endsText(ends)}.`),
    passed_on_to > 0 && `It came in here, and is passed on in ${counted(passed_on_to, "other session")}.`,
    cause && cause !== alertName(alert) && ["Its cause is the alert ", linkTo(alertTerms(cause), cause), "."],
    same_cause > 0 && `It shows also on ${someOf(related.map((other) => `${other.src} → ${other.dst}${other.rule === alert.rule ? "" : ` (${other.rule})`}`), same_cause)}.`,
  ].filter(Boolean);
  return lines.length > 0 && part("Where", lines.map((line) => html("p", {}, line)));
}
