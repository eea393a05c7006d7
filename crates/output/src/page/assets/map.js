// Draws the map: its boundary, its routers and its legend.

/** Beyond this many links the healthy ones fade, and beyond this many faults their rules are not written out. */
const DENSE = 60;
const WRITTEN_FAULTS = 6;

/** The layout that is on the page, and what it was made from. @type {{layout?: Layout, signature?: string}} */
const drawnMap = {};

/** A node's name, and what is known of it. @param {MapNode} node */
function nodeLines({ routers, group, links }) {
  const [first] = routers;
  const numbers = new Set(routers.map((router) => router.asn));
  const asn = numbers.size > 1 ? `${grouped(numbers.size)} ASes` : first.asn ? `AS${first.asn}` : "AS unknown";
  const relationships = new Set(links.flatMap((link) => link.peerings.map((peering) => peering.relationship)));
  const about = group === null && joined(", ", [asn, relationships.size === 1 && [...relationships][0]]);
  if (routers.length > 1) return [counted(routers.length, group === null ? "outsider" : "router"), about || ""];
  // Addresses differ at their end, and names at their beginning.
  const room = group === null ? 26 : 17;
  const name = parseNetwork(first.label) || first.label.length <= room ? shortened(first.label, room) : `${first.label.slice(0, room - 1).replace(/\.$/, "")}…`;
  return [name, joined(", ", [about, first.vrf && `VRF ${first.vrf}`])];
}

/** @param {{count?: number, isOutside?: boolean, isReflector?: boolean}} kind */
function nodeShape({ count = 1, isOutside = false, isReflector = false }) {
  const side = isOutside ? "outside" : "";
  if (count > 1) {
    const width = 16 + 7 * String(count).length;
    const cards = [4, 0].map((offset) => svg("rect", { class: `router ${side}`, x: -width / 2 + offset, y: -10 - offset, width, height: 20, rx: 6 }));
    return [cards, svg("text", { class: `count ${side}`, y: 4, "text-anchor": "middle" }, String(count))];
  }
  return isReflector ? svg("path", { class: `router ${side}`, d: "M0-14L14 0L0 14L-14 0z" }) : svg("circle", { class: `router ${side}`, r: isOutside ? 8 : 10 });
}

/** What is written under a node's name: where a trace ends, a fault in its own table, or its links' trouble. @param {MapNode} node @returns {{tone: Tone, words: string} | undefined} */
function nodeFlag(node) {
  const steps = node.links.flatMap((link) => link.hops.map((step) => ({ ...step, link })));
  if (steps.length && steps.every(({ from }) => from !== node)) {
    const [{ hop, link }] = steps;
    const fault = faultTrouble(node.tellsTrouble ? faultsOf(hop, link.faults.map(({ alert }) => alert)) : []);
    return { tone: fault.tone ?? HOP_TONES[hop.outcome], words: joined(", ", [fault.words, HOP_WORDS[hop.outcome]]) };
  }
  if (node.faults.length) {
    const { tone, words } = faultTrouble(node.faults);
    return { tone, words: node.faults[0].view === "loc-rib" ? `Loc-RIB: ${words}` : words };
  }
  const [troubled] = node.tellsTrouble ? node.links.filter(weight).sort((a, b) => weight(b) - weight(a)) : [];
  return troubled && troubleOf(troubled);
}

/** @param {MapNode} node */
const labelWidth = (node) => LETTER * Math.max(...[...nodeLines(node), nodeFlag(node)?.words ?? ""].map((line) => line.length));

/** @param {MapNode} node */
function drawNode(node) {
  const [name, detail] = nodeLines(node);
  const flag = nodeFlag(node);
  const addresses = node.routers.flatMap((router) => router.addresses);
  const title = joined(" · ", [name, node.reflector && "route reflector", detail, shortened(addresses.join(", "), 200)]);
  const x = node.side * (node.routers.length > 1 ? 28 : 16);
  const y = node.side ? (detail ? -2 : 4) : node.reflector ? 28 : 25;
  const lines = [{ words: name, kind: "" }, { words: detail, kind: "soft" }, { words: flag?.words, kind: `flag ${flag?.tone}` }].filter(({ words }) => words);
  const label = lines.map(({ words, kind }, index) => svg("text", { class: kind, x, y: y + 13 * index, "text-anchor": ["end", "middle", "start"][node.side + 1] }, words));
  const press = pressable(`node ${node.id}`, `${title}: list the peerings`, () => visit(nodeTerms(node)));
  const shape = nodeShape({ count: node.routers.length, isOutside: node.group === null, isReflector: node.reflector });
  return svg("g", { transform: `translate(${node.x} ${node.y})`, class: node.side ? null : "in-member", ...press }, svg("title", {}, title), shape, node.isNamed && label);
}

/** The mark of a fault that lies in a router, and on none of its links. @param {MapNode} node */
function nodeMark(node) {
  const { alert, tone, rules } = faultTrouble(node.faults);
  if (!alert) return false;
  const press = pressable(`fault ${node.id}`, `${tone} ${rules.join(", ")}, in ${nodeLines(node)[0]}: open the alert`, () => visit(alertTerms(alertName(alert))));
  return svg("g", { transform: `translate(${node.x + 13} ${node.y - 13})`, class: `faulty ${tone}`, ...press }, svg("title", {}, press["aria-label"]), sign(tone));
}

/** The gravest choose their places first, and lie on top. @param {Layout} layout */
function drawLinks({ links, nodes }) {
  /** @type {Map<string, number>} */
  const turns = new Map();
  /** @type {Spot[]} */
  const taken = [];
  const isWritten = links.filter((link) => weight(link) && !link.ends.some((node) => node.tellsTrouble)).length <= WRITTEN_FAULTS;
  return links.filter((link) => weight(link) || link.ends[0] !== link.ends[1]).sort((a, b) => weight(b) - weight(a)).map((link) => {
    const pair = link.ends.map((node) => node.id).sort().join();
    const turn = turns.get(pair) ?? 0;
    turns.set(pair, turn + 1);
    return drawLink(link, course(link, turn, links.length > 4 * DENSE && !weight(link) ? [] : nodes), isWritten, taken);
  });
}

/** @param {Layout} layout @param {Situation} situation */
function picture(layout, situation) {
  const { boundary, members, columns } = layout;
  const links = drawLinks(layout);
  const isCertain = Boolean(situation.asn) && layout.isKnown;
  const isConfederation = situation.members.length > 0 && isCertain;
  const asn = isCertain ? situation.asn : members[0]?.nodes[0].routers[0].asn;
  const doubt = !isCertain && (situation.asn ? "not known to be ours" : "taken to be ours");
  const name = joined(", ", [`${isConfederation ? "Confederation " : ""}${asn ? `AS${asn}` : "AS unknown"}`, doubt]);
  const discs = isConfederation || members.length > 1 ? members : [];
  /** @param {Member} member */
  const memberName = ({ group }) => (group === "?" || (group === asn && isConfederation && !situation.members.includes(Number(group))) ? "member?" : `AS${group}`);

  const right = Math.max(boundary.right, boundary.left + name.length * LETTER + 44);
  const xs = [boundary.left, right, ...layout.nodes.flatMap((node) => (node.side ? [node.side] : [-0.5, 0.5]).map((way) => node.x + way * (labelWidth(node) + 30)))];
  const ys = [boundary.top, boundary.bottom, ...columns.flat().flatMap((node) => [node.y - 24, node.y + 28])];
  const left = Math.min(...xs) - 8;
  const top = Math.min(...ys) - 8;
  const width = Math.max(...xs) + 8 - left;
  const height = Math.max(...ys) + 8 - top;
  const frame = { x: boundary.left, y: boundary.top, width: right - boundary.left, height: boundary.bottom - boundary.top, rx: 28 };
  const kind = joined(" ", [layout.links.length > DENSE && "dense", !discs.length && "no-members", layout.links.some((link) => link.hops.length) && "tracing"]);
  const drawing = svg("svg", { viewBox: `${left} ${top} ${width} ${height}`, role: "group", "aria-label": "Map of the routers and their peerings", class: kind },
    svg("rect", { class: `boundary ${isCertain ? "" : "presumed"}`, ...frame }),
    svg("text", { class: "area in-boundary", x: boundary.left + 20, y: boundary.top + 26 }, name),
    svg("g", {}, discs.map(({ x, y, radius }) => svg("circle", { class: "member", cx: x, cy: y, r: radius }))),
    svg("g", {}, links.map(({ lines }) => lines).reverse()),
    discs.map((member) => svg("text", { class: "area in-member", x: member.x, y: member.y - member.radius + 24, "text-anchor": "middle" }, memberName(member))),
    svg("g", {}, links.map(({ marks }) => marks)), svg("g", {}, links.map(({ hops }) => hops)), layout.nodes.toSorted((a, b) => Number(a.isNamed) - Number(b.isNamed)).map(drawNode), layout.nodes.map(nodeMark));
  drawing.style.setProperty("--width", `${width}px`);
  return drawing;
}

/** Explains only what is on the map. @param {Element} drawing */
function drawLegend(drawing) {
  /** @param {string[]} kinds */
  const line = (...kinds) => kinds.map((kind) => svg("path", { class: `link ${kind}`, d: "M-17 0h34" }));
  /** Each has its words, what it matches on the map, and its shape. @type {[string, string, Content][]} */
  const items = [
    ["router", "circle.router:not(.outside)", nodeShape({})],
    ["reflector", "path.router", svg("g", { transform: "scale(.8)" }, nodeShape({ isReflector: true }))],
    ["outsider", ".router.outside", nodeShape({ isOutside: true })],
    ["internal", ".link.internal", line("internal")],
    ["between members", ".link.confed-external", line("confed-external", "core")],
    ["external", ".link.external", line("external")],
    ["kind unknown", ".link.unknown", line("unknown")],
    ["error", ".error .sign", sign("error")],
    ["warning", ".warning .sign", sign("warning")],
    ["down", ".down .sign", sign("down")],
    ["shut down, or never up", ".past .sign", sign("past")],
    ["unseen: may be up or down", ".unseen .sign", sign("unseen")],
    ["not yet judged", ".unjudged", svg("circle", { class: "unjudged", r: 5 })],
    ["a fault's direction", ":not(.hop) > .arrow", svg("path", { class: "arrow error", d: "M8 0L-8-8v16z" })],
  ];
  redraw(byId("legend"), items.filter(([, selector]) => drawing.querySelector(selector)).map(([words, , shape]) => {
    const width = Array.isArray(shape) ? 34 : 24;
    return html("li", {}, svg("svg", { viewBox: `${-width / 2} -12 ${width} 24`, width: width * 0.85, height: 20, "aria-hidden": "true" }, shape), words);
  }));
}

/** What the map leaves out. @param {Layout} layout @param {Situation} situation */
function mapNotes({ nodes, links }, { peerings, faults, omitted }) {
  const strangers = peerings.length - links.reduce((sum, link) => sum + link.peerings.length, 0);
  const marked = new Set([...nodes.flatMap((node) => node.faults), ...links.flatMap((link) => link.faults.map(({ alert }) => alert))]);
  return [
    nodes.some((node) => node.routers.length > 1) && "A stack stands for routers that are alike, or that there is no room for. Choose one to list its peerings.",
    strangers && `Only in the table: ${counted(strangers, "pair")} of addresses that only tried to connect.`,
    faults.length > marked.size && `Only among the alerts: ${counted(faults.length - marked.size, "fault")} on no peering of this map.`,
    omitted.peerings && `The page has no room for ${counted(omitted.peerings, "more peering")}.`,
  ];
}

/** @param {Situation} situation @param {Hop[]} hops */
function drawMap(situation, hops) {
  const peerings = situation.peerings.map((peering) =>
    [peering.routers, peering.state, isDown(peering), peering.session_kind, peering.unjudged, peering.relationship, peering.unseenBecause]);
  const routers = [...situation.routers.values()].map((router) => ({ ...router, feeds: [], faults: [] }));
  const faults = situation.faults.map((alert) => [identity(alert), alert.severity]);
  const signature = JSON.stringify([routers, peerings, faults, situation.asn, situation.members, situation.omitted.peerings, hops, narrowScreen.matches]);
  if (signature === drawnMap.signature) return;
  const layout = arrange(simplify(graphOf(situation, hops)));
  Object.assign(drawnMap, { layout, signature });
  const place = byId("drawing");
  const hadFault = place.querySelector(".faulty, .down");
  redraw(place, layout.nodes.length ? picture(layout, situation) : html("p", { class: "soft" }, source.isLive ? "No session has been seen. A quiet one appears at its next KEEPALIVE." : "No peering has been seen."));
  drawLegend(place);
  redraw(byId("map-note"), joined(" ", [place.scrollWidth > place.clientWidth && "The map scrolls sideways.", ...mapNotes(layout, situation)]));
  // On a narrow screen, the gravest fault is what must be in sight.
  const fault = !hadFault && place.querySelector("[role=button]:is(.down, .error, .warning)")?.getBoundingClientRect();
  if (fault) place.scrollLeft += fault.left + fault.width / 2 - place.getBoundingClientRect().left - place.clientWidth / 2;
}
