// The table of peerings, and what rejecting AS_SETs would break.

const STATES = { down: "error", stalled: "error", failing: "warning", unseen: "warning", shutdown: "past", up: "good" };
const PEERINGS_AT_ONCE = 25;

/** Each has a title, what it sorts by, and a class and content for its cells if those are not plain. */
const COLUMNS = [
  ["Peer", (peering) => peering.src, "mono"],
  ["Name", (peering) => peering.src_name ?? peering.host_name ?? ""],
  ["AS", (peering) => peering.src_as ?? "", "number"],
  ["With", (peering) => peering.dst_name ?? peering.dst],
  ["Where", (peering) => [peering.seen_on ?? (peering.feed && "BMP"), scope({ ...peering, interface: undefined })].filter(Boolean).join(", ")],
  ["Kind", (peering) => peering.session_kind],
  ["State", (peering) => Object.keys(STATES).indexOf(peering.state), null, (peering) => html("span", { class: `tag ${STATES[peering.state]}` }, peering.state)],
  ["For", (peering) => peering.seconds, "number", (peering) => (peering.since_known ? "" : "> ") + age(peering.seconds)],
  ["Flaps", (peering) => peering.flaps, "number", (peering) => grouped(peering.flaps)],
  ["UPDATEs in", (peering) => peering.src_updates, "number", (peering) => grouped(peering.src_updates)],
  ["UPDATEs out", (peering) => peering.dst_updates, "number", (peering) => grouped(peering.dst_updates)],
  ["Findings", (peering) => peering.findings, "number", (peering) => grouped(peering.findings)],
  ["Last error", (peering) => [peering.unjudged && "not yet judged", peering.last_error].filter(Boolean).join("; "), "long"],
];

const peeringTable = { column: null, way: 1, room: PEERINGS_AT_ONCE, chosen: null, data: null };
const natural = new Intl.Collator("en", { numeric: true });

function drawPeerings(data = peeringTable.data) {
  peeringTable.data = data;
  const { column, way, room, chosen } = peeringTable;
  const search = byId("peering-filter").value.trim().toLowerCase();
  const text = (peering) => [peering.dst, peering.state, ...COLUMNS.slice(0, 6).map(([, value]) => value(peering)), `as${peering.src_as}`].join(" ").toLowerCase();
  const faulty = new Set(faultsOf(data).map(placeOf));
  const rows = data.peerings.filter((peering) => (chosen ? peering.routers.some((id) => chosen.has(id)) : text(peering).includes(search)));
  const value = column === null ? (peering) => Number(!faulty.has(placeOf(peering))) : COLUMNS[column][1];
  rows.sort((a, b) => way * natural.compare(value(a), value(b)));
  const sort = (index) => () => {
    Object.assign(peeringTable, { column: index, way: column === index ? -way : 1 });
    drawPeerings();
  };
  redraw(byId("peering-head"), [column, way], () => html("tr", {}, COLUMNS.map(([title, , kind], index) =>
    html("th", { scope: "col", class: kind === "number" ? kind : null, "aria-sort": column === index && (way > 0 ? "ascending" : "descending") },
      html("button", { type: "button", "data-key": title, click: sort(index) }, title)))));
  redraw(byId("peering-rows"), rows.slice(0, room), () => rows.slice(0, room).map((peering) =>
    html("tr", {}, COLUMNS.map(([, value, kind, show]) => cell(show ? show(peering) : String(value(peering)), kind)))));
  const total = data.peerings.length + data.omitted.peerings;
  const rest = data.omitted.peerings ? ` ${grouped(data.omitted.peerings)} are not on this page: see bgp-inspect sessions.` : "";
  byId("peering-note").textContent = `${grouped(Math.min(room, rows.length))} of ${counted(total, "peering")}.${rest}`;
  byId("more-peerings").hidden = rows.length <= room;
}

function choosePeerings(name, routers) {
  peeringTable.chosen = new Set(routers);
  byId("peering-filter").value = name;
  drawPeerings();
  byId("peering-filter").focus({ preventScroll: true });
  byId("peerings").scrollIntoView();
}

byId("peering-filter").addEventListener("input", () => {
  peeringTable.chosen = null;
  drawPeerings();
});
byId("more-peerings").addEventListener("click", () => {
  peeringTable.room += 8 * PEERINGS_AT_ONCE;
  drawPeerings();
});

function impactTables(records) {
  const [totals, impacts] = ["impact-total", "impact"].map((type) => records.filter((record) => record.type === type));
  const tables = records.find((record) => record.type === "tables");
  const basis = `From ${counted(tables.routes, "route")} in ${counted(tables.tables, "table")}${tables.views ? ` (${tables.views.join(", ")})` : ""}`;
  const notes = [
    tables.tables > 0 && (tables.incomplete ? `${basis}. ${grouped(tables.incomplete)} were not seen whole, so routes may be missing.` : `${basis}, all complete.`),
    tables.ended > 0 && `The routes of ${counted(tables.ended, "session")} that ended are not counted.`,
    tables.only_in_loc_rib > 0 && `Not counted: ${counted(tables.only_in_loc_rib, "faulty route")} that only a Loc-RIB shows.`,
  ];
  const note = html("p", { class: "note" }, notes.filter(Boolean).join(" "));
  const none = tables.tables ? "No router was seen to hold a route with a set." : "No session is up, so there are no route tables to tell from.";
  if (!totals.length) return [html("p", {}, none), note];
  const scrolled = (label, kind, content) => html("div", { class: kind, tabindex: 0, role: "region", "aria-label": label }, content);
  const numbers = (total) => [total.lost, total.covered, total.other_path].map((count) => cell(grouped(count), "number"));
  const tones = { lost: "error", covered: "warning", "other-path": "good" };
  const row = (impact) => html("tr", {}, cell(impact.router), cell([impact.prefix, impact.route_distinguisher].filter(Boolean).join(" rd "), "mono"),
    cell(html("span", { class: `tag ${tones[impact.outcome]}` }, impact.outcome)), cell(impact.covered_by ?? "", "mono"), cell(impact.routes[0].as_path, "mono"));
  const rest = totals.reduce((sum, total) => sum + total.lost + total.covered + total.other_path, 0) - impacts.length;
  return [
    scrolled("Totals by router", "routes", table([heading("Router"), ["No route remains", "A less specific one remains", "Another path remains"].map((title) => heading(title, "number"))],
      totals.map((total) => html("tr", {}, cell(total.router), numbers(total))))),
    scrolled("Prefixes with a set", "routes", table(["Router", "Prefix", "Outcome", "Covered by", "Path"].map((title) => heading(title)), impacts.map(row))),
    rest > 0 && html("p", { class: "note" }, `${grouped(rest)} more are not on this page: see bgp-inspect impact.`),
    note,
  ];
}

const impactView = { askedFor: null };

async function askImpact() {
  const place = byId("impact-body");
  try {
    const records = await source.impact();
    redraw(place, records, () => impactTables(records));
  } catch (error) {
    redraw(place, error.message, () => html("p", { class: "note" }, `It cannot be worked out: ${error.message}`));
  }
}

function drawImpact({ summary }) {
  const hasTables = summary.routes !== null;
  byId("impact").hidden = byId("impact-link").hidden = !hasTables;
  const state = `${summary.standing_violations} ${summary.routes} ${summary.messages.update}`;
  const isDue = impactView.askedFor === null || (impactView.askedFor !== state && Date.now() - impactView.askedAt > 10000);
  if (hasTables && isDue) {
    Object.assign(impactView, { askedFor: state, askedAt: Date.now() });
    askImpact();
  }
}
