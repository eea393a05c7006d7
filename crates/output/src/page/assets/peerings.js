// The table of peerings, and the one that is chosen.

/**
 * A column is left out if it `isOptional` and has nothing to say. `value` is what it sorts by, and what it shows unless it has `show`.
 * @typedef {object} Column
 * @property {string} title
 * @property {(peering: KnownPeering) => string | number | null | undefined} value
 * @property {(peering: KnownPeering) => Content} [show]
 * @property {string} [kind]
 * @property {boolean} [isOptional]
 */

const STATE_ORDER = ["down", "stalled", "failing", "unseen", "shutdown", "up"];
const peeringRoom = new Room(25);
const natural = new Intl.Collator("en", { numeric: true });

/** @param {string} title @param {(peering: Peering) => number} value @returns {Column} */
const countColumn = (title, value) => ({ title, value, kind: "number", show: (peering) => grouped(value(peering)) });

/** @param {string} title @param {(peering: Peering) => number | null} value @returns {Column} */
function routesColumn(title, value) {
  /** @param {Peering} peering */
  const show = (peering) => (value(peering) === null ? "–" : `${grouped(value(peering) ?? 0)}${peering.incomplete ? "?" : ""}`);
  return { title, value, show, kind: "number", isOptional: true };
}

/** @param {KnownPeering} peering */
const remarks = (peering) => joined("; ", [peering.unseenBecause, peering.unjudged && "not yet judged", peering.last_error]);

/** @param {Situation} situation @returns {Column[]} */
function columnsOf({ routers, peerings }) {
  /** A router with several addresses may go by another than this peering's. @param {Peering} peering @param {number} end */
  const nameAt = (peering, end) => {
    const router = routers.get(peering.routers[end]);
    if (router && !router.addresses.includes(router.label)) return router.label;
    // Neighbours that share a link-local address may share their AS too.
    return peering.link && router?.bgp_id;
  };
  /** @type {Column[]} */
  const all = [
    { title: "Peer", value: (peering) => peering.src, kind: "mono", show: (peering) => linkTo({ peering: peering.name }, peering.src) },
    { title: "Name", value: (peering) => peering.src_name ?? peering.host_name ?? nameAt(peering, 0) },
    { title: "AS", value: (peering) => peering.src_as, kind: "number" },
    { title: "With", value: (peering) => peering.dst_name ?? nameAt(peering, 1) ?? peering.dst },
    { title: "Where", value: (peering) => joined(", ", [peering.seen_on ?? peering.interface ?? (peering.feed && "BMP"), namedScope({ ...peering, interface: undefined })]), isOptional: true },
    { title: "Kind", value: (peering) => peering.session_kind },
    { title: "Relationship", value: (peering) => peering.relationship, isOptional: true },
    { title: "State", value: (peering) => STATE_ORDER.indexOf(peering.state), show: (peering) => tag(stateTone(peering), peering.state) },
    { title: "For", value: (peering) => peering.seconds, kind: "number", show: (peering) => (peering.isAgeUnknown ? "–" : `${peering.since_known ? "" : "> "}${age(peering.seconds)}`) },
    countColumn("Flaps", (peering) => peering.flaps),
    routesColumn("Routes in", (peering) => peering.src_prefixes),
    routesColumn("Routes out", (peering) => peering.dst_prefixes),
    countColumn("UPDATEs in", (peering) => peering.src_updates),
    countColumn("UPDATEs out", (peering) => peering.dst_updates),
    countColumn("Findings", (peering) => peering.findings),
  ];
  return all.filter(({ isOptional, value }) => !isOptional || peerings.some((peering) => (value(peering) ?? "") !== ""));
}

/** @param {KnownPeering} peering @param {Situation} situation @returns {Traits} */
function peeringTraits(peering, situation) {
  const traits = endTraits(peering, routersAt(peering, situation));
  const { host_name, seen_on, feed, state, relationship, unjudged, faults } = peering;
  const own = [host_name, seen_on, feed && "BMP", state, relationship, unjudged && "unjudged not yet judged", ...faults.map((alert) => alert.rule)];
  return { ...traits, words: [...traits.words, ...own] };
}

/** The routers that were chosen on the map, and what it calls them. @param {Situation} situation */
function chosenRouters({ routers }) {
  const stack = drawnMap.layout?.nodes.find((node) => node.routers.some(({ id }) => id === term("stack")));
  if (stack) return { name: nodeLines(stack)[0], ids: new Set(stack.routers.map(({ id }) => id)) };
  const id = term("router") || term("stack");
  return id ? { name: routers.get(id)?.label ?? id, ids: new Set([id]) } : undefined;
}

/** @param {KnownPeering} peering */
function peeringCard(peering) {
  const { src, dst, src_prefixes, dst_prefixes, relationship, session_kind, faults } = peering;
  const facts = [
    joined(", ", [`It is ${session_kind}`, relationship && `and the neighbour is our ${relationship}`]),
    src_prefixes !== null && `${counted(src_prefixes, "route")} from ${src}`,
    dst_prefixes !== null && `${counted(dst_prefixes, "route")} from ${dst}`,
    peering.incomplete && "Its tables were not seen whole, so routes may be missing",
    peering.unjudged && "It is not yet judged: routes may stand that the sensor has never seen",
    peering.unseenBecause && `It is unseen: ${peering.unseenBecause}`,
    peering.last_error && `Its last error: ${peering.last_error}`,
  ];
  return [
    html("p", {}, tag(stateTone(peering), peering.state), " ", html("b", {}, endsText(peering, "↔"))),
    html("p", {}, `${joined(". ", facts)}.`),
    html("p", { class: "buttons" }, faults.map(faultLine), linkTo({ timeline: joined(" ", [src, dst, scope(peering)]) }, "Its events"), linkTo({ peerings: term("peerings"), peering: null }, "Close")),
  ];
}

/** `sort` is a column's title, after a minus for the highest first. Without one, trouble leads. @param {KnownPeering[]} peerings @param {Column[]} columns @param {string} sort */
function sorted(peerings, columns, sort) {
  const column = columns.find(({ title }) => title === sort.replace(/^-/, ""));
  /** @param {KnownPeering} peering */
  const value = (peering) => String(column ? (column.value(peering) ?? "") : Number(!peering.faults.length && !isDown(peering)));
  return peerings.toSorted((a, b) => (sort.startsWith("-") ? -1 : 1) * natural.compare(value(a), value(b)));
}

/** Any remarks go in a second row, as a last column would be out of sight. @param {KnownPeering} peering @param {Column[]} columns @param {boolean} isChosen */
function peeringRows(peering, columns, isChosen) {
  const shared = { "aria-current": isChosen && "true", click: () => getSelection()?.isCollapsed && change({ peering: peering.name }) };
  return [
    html("tr", { "data-key": peering.name, ...shared },
      columns.map(({ title, value, show, kind }) => html("td", { class: kind, "data-title": title }, show ? show(peering) : String(value(peering) ?? "")))),
    remarks(peering) && html("tr", { "data-key": `${peering.name} remarks`, class: "remarks", ...shared }, html("td", { colspan: columns.length }, remarks(peering))),
  ];
}

/** An address may have the ends in either order, and lack the code of the link. @param {string} name @param {KnownPeering[]} peerings */
function peeringNamed(name, peerings) {
  /** @param {Peering} peering */
  const otherNames = (peering) =>
    [`${peering.src} ${peering.dst}`, `${peering.dst} ${peering.src}`].flatMap((ends) => [scope(peering), namedScope(peering)].map((where) => joined(" ", [ends, where])));
  return peerings.find((peering) => peering.name === name) ?? peerings.find((peering) => otherNames(peering).includes(name));
}

/** @param {Situation} situation */
function drawPeerings(situation) {
  const { peerings, omitted } = situation;
  const filter = term("peerings");
  const sort = term("sort");
  const routers = chosenRouters(situation);
  const columns = columnsOf(situation);
  const found = routers ? peerings.filter((peering) => peering.routers.some((id) => routers.ids.has(id))) : filtered(peerings, filter, (peering) => peeringTraits(peering, situation));
  const named = term("peering").trim();
  const chosen = named ? peeringNamed(named, peerings) : undefined;
  const shown = peeringRoom.take(sorted(found, columns, sort), (peering) => peering === chosen || isRowSelected("peering-rows", peering.name));

  redraw(byId("peering-choice"), routers && [`Only the peerings of ${routers.name}. `, linkTo(peeringTerms({ peerings: "" }), "Show all")]);
  redraw(byId("peering-card"), named && (chosen ? peeringCard(chosen) : `The peering “${named}” is not on this page.`));
  redraw(byId("peering-head"), html("tr", {}, columns.map(({ title, kind }) =>
    html("th", { scope: "col", class: kind === "number" && kind, "aria-sort": (sort === title && "ascending") || (sort === `-${title}` && "descending") },
      button(title, () => change({ sort: sort === title ? `-${title}` : title }))))));
  redraw(byId("peering-rows"), shown.map((peering) => peeringRows(peering, columns, peering === chosen)));
  const isRoute = !found.length && situation.summary.routes !== null && parseNetwork(filter.trim());
  redraw(byId("peering-note"), [
    note(tally({ shown: shown.length, found: found.length, total: peerings.length }, "peering", routers?.name ?? filter),
      shown.some((peering) => peering.incomplete) && "A count with “?” is of a table that was not seen whole.",
      omitted.peerings && `${grouped(omitted.peerings)} more are not on this page, and no filter finds them: see \`bgp-inspect sessions\`.`),
    isRoute && html("p", { class: "note" }, "No peering has an address there. ", linkTo({ trace: filter.trim() }, "See which peerings carry it as a route"), "."),
    peeringRoom.button("peerings", found.length),
  ]);
}
