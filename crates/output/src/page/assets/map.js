// Draws the map.

/** Beyond this many links the healthy ones fade, and beyond this many faults their rules are not written out. */
const DENSE = 60;
const WRITTEN_FAULTS = 6;
const LETTER = 7.4;

const routerName = (router) => router.name ?? router.host_name ?? router.addresses[0];

/** The gravest fault of a link, its tone, and what is wrong in a few words. */
function troubleOf(link) {
  if (!link.faults.length) return { tone: isBroken(link.state) ? "down" : "past", words: link.state };
  const { alert, tone } = link.faults.find((fault) => fault.tone === "error") ?? link.faults[0];
  const rules = new Set(link.faults.map((fault) => fault.alert.rule));
  return { alert, tone, words: rules.size > 1 ? `${alert.rule} +${rules.size - 1}` : alert.rule };
}

function nodeLines(node) {
  const [first, count] = [node.routers[0], node.routers.length];
  const numbers = new Set(node.routers.map((router) => router.asn));
  const asn = numbers.size > 1 ? `${grouped(numbers.size)} ASes` : first.asn ? `AS${first.asn}` : "AS unknown";
  if (count > 1) return [counted(count, node.group === null ? "outsider" : "router"), node.group === null && asn];
  return [shortened(routerName(first), node.group === null ? 26 : 17), [node.group === null && asn, first.vrf && `VRF ${first.vrf}`].filter(Boolean).join(", ")];
}

function nodeShape(node) {
  const kind = `router ${node.group === null ? "outside" : ""}`;
  if (node.routers.length > 1) {
    const width = 16 + 7 * String(node.routers.length).length;
    const card = (offset) => svg("rect", { class: kind, x: -width / 2 + offset, y: -10 - offset, width, height: 20, rx: 6 });
    return [card(4), card(0), svg("text", { class: `count ${kind.slice(7)}`, y: 4, "text-anchor": "middle" }, String(node.routers.length))];
  }
  return node.reflector ? svg("path", { class: kind, d: "M0-14L14 0L0 14L-14 0z" }) : svg("circle", { class: kind, r: node.group === null ? 8 : 10 });
}

const toldTrouble = (node) => node.tellsTrouble && node.links.filter(weight).sort((a, b) => weight(b) - weight(a)).map(troubleOf)[0];

function drawNode(node) {
  const [[name, detail], trouble] = [nodeLines(node), toldTrouble(node)];
  const addresses = node.routers.flatMap((router) => router.addresses);
  const title = [name, node.reflector && "route reflector", detail, shortened(addresses.join(", "), 200)].filter(Boolean).join(" · ");
  const [x, y, anchor] = node.side ? [node.side * (node.routers.length > 1 ? 28 : 16), detail ? -2 : 4, node.side > 0 ? "start" : "end"] : [0, node.reflector ? 28 : 25, "middle"];
  const lines = node.isNamed && [svg("text", { x, y, "text-anchor": anchor }, name), detail && svg("text", { class: "soft", x, y: y + 13, "text-anchor": anchor }, detail),
    trouble && svg("text", { class: `flag ${trouble.tone === "down" ? "error" : trouble.tone}`, x, y: y + 26, "text-anchor": anchor }, trouble.words)];
  const press = pressable(`node ${node.id}`, `${title}: list the peerings`, () => choosePeerings(name, node.routers.map((router) => router.id)));
  return svg("g", { transform: `translate(${node.x} ${node.y})`, class: node.side ? null : "in-member", ...press }, svg("title", {}, title), nodeShape(node), lines);
}

/** A link bends where it would run through another node, or along another link. Returns its point at each `t`. */
function course(link, turn, nodes) {
  const [a, b] = link.ends;
  const [dx, dy, length] = [b.x - a.x, b.y - a.y, Math.hypot(b.x - a.x, b.y - a.y) || 1];
  const isInTheWay = (node) => {
    const along = ((node.x - a.x) * dx + (node.y - a.y) * dy) / length;
    return along > 14 && along < length - 14 && Math.abs((node.x - a.x) * dy - (node.y - a.y) * dx) / length < 16;
  };
  const bend = (turn % 2 ? 1 : -1) * (Math.ceil(turn / 2) * 44 + (nodes.some(isInTheWay) ? 70 : 0)) * (dx < 0 ? -1 : 1);
  const control = { x: (a.x + b.x) / 2 - (dy / length) * bend, y: (a.y + b.y) / 2 + (dx / length) * bend };
  const at = (t) => Object.fromEntries(["x", "y"].map((axis) => [axis, (1 - t) ** 2 * a[axis] + 2 * t * (1 - t) * control[axis] + t ** 2 * b[axis]]));
  return { path: `M${a.x} ${a.y}Q${control.x} ${control.y} ${b.x} ${b.y}`, at, length };
}

function arrowTo(end, { at, length }, tone) {
  const back = Math.min(0.4, 15 / length);
  const [tip, tail] = [back, back + 0.02].map((t) => at(end ? 1 - t : t));
  const degrees = (Math.atan2(tip.y - tail.y, tip.x - tail.x) * 180) / Math.PI;
  return svg("path", { class: `arrow ${tone}`, d: "M2 0L-14-8v16z", transform: `translate(${tip.x} ${tip.y}) rotate(${degrees})` });
}

/** The point of a link nearest to `t` that no earlier mark is on, and whether words would have room above it. */
function freeSpot(way, t, width, taken) {
  const spots = [0, 1, -1, 2, -2, 3, -3, 4, -4].map((step) => t + (step * 26) / way.length).filter((near) => near === t || (near > 0.15 && near < 0.85)).map(way.at);
  const clears = (spot, room, height) => taken.every((other) => Math.abs(other.x - spot.x) > (room + other.width) / 2 || Math.abs(other.y - spot.y) > height);
  const roomy = spots.find((spot) => clears(spot, width, 34));
  const spot = roomy ?? spots.find((near) => taken.every((other) => Math.hypot(other.x - near.x, other.y - near.y) > 24)) ?? spots[0];
  taken.push({ ...spot, width: roomy ? width : 24 });
  return { ...spot, hasRoom: Boolean(roomy) };
}

/** Returns the line, and the marks that go above all lines. */
function drawLink(link, way, isWritten, taken) {
  const [a, b] = link.ends;
  const title = svg("title", {}, link.peerings.length > 1 ? `${counted(link.peerings.length, `${link.kind} peering`)}, ${link.state}` : `${endsText(link.peerings[0], "↔")}, ${link.kind}, ${link.state}`);
  const line = (kind) => svg("path", { class: `link ${kind}`, d: way.path }, title.cloneNode(true));
  if (!weight(link)) return [[line(link.kind), link.kind === "confed-external" && line("core")], []];
  // A mark on a link out of the boundary stands on the outsider's side of it.
  const isTold = a.tellsTrouble || b.tellsTrouble;
  const outside = Math.min(0.5, (isTold ? 48 : 108) / way.length);
  const width = isWritten && !isTold ? troubleOf(link).words.length * LETTER : 24;
  const spot = freeSpot(way, a.side && !b.side ? outside : b.side && !a.side ? 1 - outside : 0.5, width, taken);
  const mark = (tone, words, press) => svg("g", { transform: `translate(${spot.x} ${spot.y})`, class: tone === "down" ? "error" : tone, ...press },
    svg("title", {}, press["aria-label"]), sign(tone), isWritten && !isTold && spot.hasRoom && svg("text", { class: "flag", y: -17, "text-anchor": "middle" }, words));
  const key = `link ${a.id} ${b.id} ${link.state}`;
  const { alert, tone, words } = troubleOf(link);
  if (!alert) {
    const press = pressable(key, title.textContent, () => choosePeerings(nodeLines(a)[0], a.routers.map((router) => router.id)));
    return [line(`broken ${tone === "down" ? "error" : tone}`), mark(tone, words, press)];
  }
  const arrows = [0, 1].filter((end) => a !== b && link.faults.some((fault) => fault.from !== link.ends[end])).map((end) => arrowTo(end, way, tone));
  return [line(`faulty ${tone}`), [arrows, mark(tone, words, pressable(key, `${tone} ${words}, from ${alert.src} to ${alert.dst}: open the alert`, () => openAlert(alert)))]];
}

function picture(map, data) {
  const { boundary, members, columns } = map;
  const [turns, taken] = [new Map(), []];
  const isWritten = map.links.filter((link) => weight(link) && !link.ends.some((node) => node.tellsTrouble)).length <= WRITTEN_FAULTS;
  const links = map.links.filter((link) => weight(link) || link.ends[0] !== link.ends[1]).sort((a, b) => weight(b) - weight(a)).map((link) => {
    const pair = link.ends.map((node) => node.id).sort().join();
    turns.set(pair, (turns.get(pair) ?? -1) + 1);
    return drawLink(link, course(link, turns.get(pair), map.links.length > 4 * DENSE && !weight(link) ? [] : map.nodes), isWritten, taken);
  }).reverse();

  const isCertain = Boolean(data.asn) && map.isKnown;
  const isConfederation = data.members.length > 0 && isCertain;
  const asn = isCertain ? data.asn : members[0]?.nodes[0].asn;
  const name = `${isConfederation ? "Confederation " : ""}${asn ? `AS${asn}` : "AS unknown"}${isCertain ? "" : data.asn ? ", not known to be ours" : ", taken to be ours"}`;
  const discs = members.filter(() => isConfederation || members.length > 1).map(({ x, y, radius, group }) => [
    svg("circle", { class: "member", cx: x, cy: y, r: radius }),
    svg("text", { class: "area in-member", x, y: y - radius + 24, "text-anchor": "middle" }, group === "?" || (group === data.asn && isConfederation && !data.members.includes(group)) ? "member?" : `AS${group}`),
  ]);
  const labelWidth = (column) => Math.max(0, ...column.flatMap((node) => [...nodeLines(node), toldTrouble(node)?.words].map((line) => (line || "").length * LETTER + 30)));
  const right = Math.max(boundary.right, boundary.left + name.length * LETTER + 44);
  const xs = [boundary.left, right, ...columns.flatMap((column) => column.slice(0, 1).map((node) => node.x + node.side * labelWidth(column)))];
  const ys = [boundary.top, boundary.bottom, ...columns.flat().flatMap((node) => [node.y - 24, node.y + 28])];
  const [left, top] = [Math.min(...xs) - 8, Math.min(...ys) - 8];
  const [width, height] = [Math.max(...xs) + 8 - left, Math.max(...ys) + 8 - top];
  const frame = { x: boundary.left, y: boundary.top, width: right - boundary.left, height: boundary.bottom - boundary.top, rx: 28 };
  const drawing = svg("svg", { viewBox: `${left} ${top} ${width} ${height}`, role: "group", "aria-label": "Map of the routers and their peerings", class: `${map.links.length > DENSE ? "dense" : ""} ${discs.length ? "" : "no-members"}` },
    svg("rect", { class: `boundary ${isCertain ? "" : "presumed"}`, ...frame }),
    svg("text", { class: "area in-boundary", x: boundary.left + 20, y: boundary.top + 26 }, name),
    discs.map(([disc]) => disc), links.map(([line]) => line), discs.map(([, label]) => label),
    links.map(([, marks]) => marks).reverse(), map.nodes.map(drawNode));
  Object.assign(drawing.style, { width: "100%", maxWidth: `${width * 1.2}px`, minWidth: `${width * 0.66}px` });
  return drawing;
}

function drawLegend() {
  const line = (...kinds) => kinds.map((kind) => svg("path", { class: `link ${kind}`, d: "M-17 0h34" }));
  const node = (more) => nodeShape({ routers: [{}], group: 1, ...more });
  const items = [
    ["router", node({})], ["reflector", svg("g", { transform: "scale(.8)" }, node({ reflector: true }))], ["outsider", node({ group: null })],
    ["internal", line("internal")], ["between members", line("confed-external", "core")], ["external", line("external")], ["kind unknown", line("unknown")],
    ["error", sign("error")], ["warning", sign("warning")], ["down", sign("down")], ["shut down or failing", sign("past")],
    ["a fault's direction", svg("path", { class: "arrow error", d: "M8 0L-8-8v16z" })],
  ];
  const item = ([words, shape]) => {
    const width = Array.isArray(shape) ? 34 : 24;
    return html("li", {}, svg("svg", { viewBox: `${-width / 2} -12 ${width} 24`, width: width * 0.85, height: 20, "aria-hidden": "true" }, shape), words);
  };
  fill(byId("legend"), {}, [items.map(item)]);
}

function drawMap(data) {
  const shown = [data.routers, data.peerings.map((peering) => [peering.routers, peering.state, peering.session_kind]), faultsOf(data).map((alert) => [identity(alert), alert.severity]), data.asn, data.members];
  const place = byId("drawing");
  const isFirst = !place.querySelector(".faulty");
  redraw(place, shown, () => {
    const map = arrange(simplify(graphOf(data)));
    const notes = [
      map.nodes.some((node) => node.routers.length > 1) && "A stack stands for routers that are alike, or that there is no room for. Choose one to list its peerings.",
      map.hidden && `${counted(map.hidden, "pair")} of addresses that only tried to connect are in the table alone.`,
    ];
    byId("map-note").textContent = notes.filter(Boolean).join(" ");
    return map.nodes.length ? picture(map, data) : html("p", { class: "soft" }, "No peering has been seen.");
  });
  // On a narrow screen, the fault is what must be in sight.
  const fault = isFirst && [...place.querySelectorAll(".faulty")].at(-1)?.getBoundingClientRect();
  if (fault) place.scrollLeft += fault.left + fault.width / 2 + 30 - place.getBoundingClientRect().left - place.clientWidth / 2;
}
