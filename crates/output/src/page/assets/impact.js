// What rejecting AS_SETs would break.

/** @type {Record<ImpactDetail["outcome"], Tone>} */
const OUTCOME_TONES = { lost: "error", covered: "warning", "other-path": "good" };

/** @type {Question<ImpactRecord[]>} */
const impactQuestion = new Question(10000);
/** @type {Question<FoundImpacts>} */
const impactSearch = new Question(10000);

/** @param {ImpactTotal[]} totals @param {Situation} situation */
function totalsTable(totals, situation) {
  const titles = ["No route remains", "Only a default route remains", "Another less specific route remains", "Another path remains"];
  const rows = totals.map(({ router, lost, covered, default_only, other_path }) =>
    html("tr", { "data-key": router }, cell(routerName(router, situation)), [lost, default_only, covered - default_only, other_path].map((count) => cell(grouped(count), "number"))));
  return table("Totals by router", [heading("Router"), titles.map((title) => heading(title, "number"))], rows);
}

/** @param {Row<ImpactDetail>[]} rows @param {Situation} situation */
function impactTable(rows, situation) {
  const hasRpki = rows.some((row) => row.routes[0].rpki);
  const names = new Map([...new Set(rows.map((row) => row.router))].map((router) => [router, routerName(router, situation)]));
  const titles = ["Router", "Prefix", "Outcome", "Covered by", "Path", ...(hasRpki ? ["RPKI now → without the set"] : [])];
  return table("Prefixes with a set", titles.map((title) => heading(title)), rows.map(({ router, route, outcome, covered_by, default_only, routes }) =>
    html("tr", { "data-key": `${router} ${route}` },
      cell(names.get(router)), cell(traceLink(route, situation), "mono"), cell(tag(OUTCOME_TONES[outcome], outcome)),
      cell(joined(", ", [covered_by, default_only && "only the default route"]), "mono"),
      cell([...new Set(routes.map((held) => held.as_path))].join(" · "), "mono"),
      hasRpki && cell(joined(" → ", [routes[0].rpki, routes[0].rpki_after])))));
}

/** @param {Tables} tables @param {Impact[]} impacts */
function basisNote(tables, impacts) {
  const basis = `From ${counted(tables.routes, "route")} in ${counted(tables.tables, "table")}${tables.views ? ` (${tables.views.join(", ")})` : ""}`;
  return note(
    tables.tables && (tables.incomplete ? `${basis}, with ${grouped(tables.incomplete)} not seen whole, so routes may be missing.` : `${basis}, all complete.`),
    tables.ended && `The routes of ${counted(tables.ended, "session")} that ended are not counted.`,
    tables.only_in_loc_rib && `Not counted: ${counted(tables.only_in_loc_rib, "faulty route")} that only a Loc-RIB shows.`,
    ...new Set(impacts.flatMap((impact) => impact.caveats ?? []).map((caveat) => `Note: ${caveat}.`)));
}

/** @param {ImpactRecord[]} records @param {Answer<FoundImpacts>} found @param {string} search @param {Situation} situation */
function impactContent(records, { value, error }, search, situation) {
  const totals = ofType(records, "impact-total");
  const [tables] = ofType(records, "tables");
  const basis = basisNote(tables, ofType(records, "impact"));
  if (!totals.length) return [html("p", {}, tables.tables ? "No router was seen to hold a route with a set." : "No routes have been seen on a session that is up, so there is nothing to tell from."), basis];
  const rest = value ? value.total - value.rows.length : 0;
  return [
    totalsTable(totals, situation),
    totals.some((total) => total.covered) && note("“Covered” means that a less specific route remains, which may be only a default route. Traffic then follows that route, and may not arrive."),
    value && value.rows.length > 0 && impactTable(value.rows, situation),
    note(
      value ? tally({ shown: value.rows.length, found: value.total, total: impactsIn(records).total }, "prefix", search) : !error && "Searching…",
      error && `The search failed: ${error}`,
      rest && `${grouped(rest)} more fare no worse than these: search for them, or see \`bgp-inspect impact\`.`,
      value?.unsearched && `The report had no room for ${grouped(value.unsearched)}, which no search finds.`),
    basis,
  ];
}

/** A search that begins with a router's name is among that router's prefixes. @param {string} search @param {ImpactRecord[]} records @param {Situation} situation @returns {ImpactQuery} */
function impactQuery(search, records, situation) {
  const names = ofType(records, "impact-total").flatMap(({ router }) =>
    [routerName(router, situation), routerLabel(router, situation), router].map((name) => ({ router, name })));
  // An address alone means the routes that cover it.
  const fitting = names.filter(({ name }) => !parseNetwork(name) && `${search} `.toLowerCase().startsWith(`${name.toLowerCase()} `));
  const [longest] = fitting.sort((a, b) => b.name.length - a.name.length);
  return longest ? { router: longest.router, search: search.slice(longest.name.length) } : { search };
}

/** The answers that are on the page. A thousand rows are drawn again only for new ones. @type {unknown[]} */
let drawnImpact = [];

/** @param {Situation} situation */
function drawImpact(situation) {
  byId("impact").hidden = situation.summary.routes === null;
  if (byId("impact").hidden) return;
  const search = term("impact").trim();
  const version = tablesVersion(situation);
  // An answer about no tables is cheap, and soon out of date.
  if (ofType(impactQuestion.answer.value ?? [], "tables")[0]?.tables === 0) impactQuestion.notBefore = 0;
  const whole = impactQuestion.ask("", version, () => source.impact());
  const query = search && whole.value && impactQuery(search, whole.value, situation);
  const found = query ? impactSearch.ask(JSON.stringify(query), version, () => source.searchImpact(query)) : undefined;
  if (drawnImpact[0] === whole && drawnImpact[1] === found) return;
  drawnImpact = [whole, found];
  redraw(byId("impact-body"), [
    whole.error && note(`It cannot be worked out now: ${whole.error}`),
    whole.value && impactContent(whole.value, found ?? { value: impactsIn(whole.value) }, search, situation),
  ]);
}
