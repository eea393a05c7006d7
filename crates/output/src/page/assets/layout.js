// Turns routers and peerings into nodes and links with places: members as discs inside the boundary, and outsiders
// in a column on each side of it.

/** Above this many peerings, routers that are alike in every way that the map shows are drawn as one. */
const ROOMY = 24;
/** The most nodes in one member, and outside. Those with no trouble make way first. */
const MAX_IN_MEMBER = 36;
const MAX_OUTSIDE = 28;
const ROW = 48;

const weight = (link) => (link.faults.length ? (link.faults.some((fault) => fault.tone === "error") ? 4 : 3) : isBroken(link.state) ? 2 : link.state === "up" ? 0 : 1);

function graphOf(data) {
  const [faults, places] = [faultsOf(data), data.peerings].map((records) => Map.groupBy(records, placeOf));
  const nodes = new Map(data.routers.map((router) => [router.id, { ...router, routers: [router], links: [] }]));
  // Anyone can try to connect, so only those that have a fault to show are drawn.
  const isShown = (peering) => !isStranger(peering) || data.peerings.length <= ROOMY || faults.has(placeOf(peering));
  const links = data.peerings.filter(isShown).map((peering) => {
    const ends = peering.routers.map((id) => nodes.get(id));
    // A table dump can list several neighbours under one link-local address.
    const isOwn = (alert) => places.get(placeOf(peering)).length === 1 || [alert.src_as, alert.dst_as].includes(peering.src_as);
    const own = (faults.get(placeOf(peering)) ?? []).filter(isOwn).map((alert) => ({ alert, tone: alert.severity, from: ends[alert.src === peering.src ? 0 : 1] }));
    return { ends, kind: peering.session_kind, state: peering.state, faults: own, peerings: [peering] };
  });
  links.forEach((link) => link.ends.forEach((node) => node.links.push(link)));
  const linked = [...nodes.values()].filter((node) => node.links.length);
  // With no setting, the AS with the most peerings stands in the middle.
  const isKnown = linked.some((node) => node.ours);
  const degree = (group) => group.reduce((sum, node) => sum + node.links.length, 0);
  const [centre = []] = [...Map.groupBy(linked, (node) => node.asn ?? node.id).values()].sort((a, b) => degree(b) - degree(a));
  for (const node of linked) node.group = (isKnown ? node.ours : centre.includes(node)) ? (node.asn ?? "?") : null;
  return { nodes: linked, links, isKnown, hidden: data.peerings.length - links.length };
}

/** Replaces each class of nodes by one, and the links that then run side by side by one. */
function merge(graph, classes) {
  const stacks = new Map();
  for (const alike of classes.filter((alike) => alike.length > 1)) {
    const stack = { ...alike[0], routers: alike.flatMap((node) => node.routers) };
    alike.forEach((node) => stacks.set(node, stack));
  }
  const moved = (node) => stacks.get(node) ?? node;
  const nodes = [...new Set(graph.nodes.map(moved))];
  const key = (link) => `${link.ends.map((node) => moved(node).id).sort()} ${link.kind} ${link.state} ${link.faults.length > 0}`;
  const links = [...Map.groupBy(graph.links, key).values()].map((alike) => ({
    ...alike[0],
    ends: alike[0].ends.map(moved),
    faults: alike.flatMap((link) => link.faults.map((fault) => ({ ...fault, from: moved(fault.from) }))),
    peerings: alike.flatMap((link) => link.peerings),
  }));
  nodes.forEach((node) => (node.links = []));
  links.forEach((link) => link.ends.forEach((node) => node.links.push(link)));
  return { ...graph, nodes, links };
}

function simplify(graph) {
  const far = (link, node) => link.ends[link.ends[0] === node ? 1 : 0];
  const seen = (link, node) => `${far(link, node).id} ${link.kind} ${link.state} ${link.faults.map((fault) => `${fault.alert.rule} ${fault.from === node}`)}`;
  const likeness = (node) => `${node.group} ${node.reflector && node.id} ${[...new Set(node.links.map((link) => seen(link, node)))].sort()}`;
  const classes = graph.links.length > ROOMY ? [...Map.groupBy(graph.nodes, likeness).values()].filter((alike) => alike.length > 2) : [];
  graph = merge(graph, classes);
  const worst = (node) => node.links.reduce((most, link) => Math.max(most, weight(link)), 0);
  const excess = [...Map.groupBy(graph.nodes, (node) => node.group)].flatMap(([group, nodes]) => {
    const room = group === null ? MAX_OUTSIDE : MAX_IN_MEMBER;
    const ranked = nodes.toSorted((a, b) => worst(b) - worst(a) || b.reflector - a.reflector || b.routers.length - a.routers.length || b.links.length - a.links.length);
    const rest = nodes.length > room ? ranked.slice(room - 4) : [];
    return [...Map.groupBy(rest, worst).values()];
  });
  return merge(graph, excess);
}

/** Reflectors go in the middle of a member, and routers with links out of it on the side that they lead to. */
function arrangeMember(member, outward) {
  const hasRim = member.nodes.some((node) => !node.reflector);
  const [core, rim] = [true, false].map((isCore) => member.nodes.filter((node) => (node.reflector && hasRim && member.nodes.length > 3) === isCore));
  const pull = (node) => Math.sign(node.links.filter((link) => link.ends.some((end) => end.group === null)).length) * 2 - Math.sign(node.links.filter((link) => link.ends.some((end) => end.group !== null && end.group !== node.group)).length);
  const straddles = rim.length > 2 && rim.filter((node) => pull(node) > 0).length % 2 === 0;
  const angles = rim.map((_, index) => outward + (rim.length === 2 ? -0.9 : 0) + (2 * Math.PI * (index + straddles / 2)) / rim.length);
  angles.sort((a, b) => Math.cos(b - outward) - Math.cos(a - outward));
  const put = (node, radius, angle) => Object.assign(node, { x: member.x + radius * Math.cos(angle), y: member.y + radius * Math.sin(angle) });
  rim.sort((a, b) => pull(b) - pull(a)).forEach((node, index) => put(node, member.rim, angles[index]));
  core.forEach((node, index) => put(node, member.core, Math.PI / 2 + 0.5 + (2 * Math.PI * index) / core.length));
  for (const node of member.nodes) node.isNamed = !member.isCrowded || node.reflector || node.routers.length > 1 || node.links.some((link) => link.faults.length);
}

function sizeMember(group, nodes) {
  const reflectors = nodes.length > 3 && nodes.some((node) => !node.reflector) ? nodes.filter((node) => node.reflector).length : 0;
  const [others, isCrowded] = [nodes.length - reflectors, nodes.length > 12];
  const core = reflectors > 1 ? Math.max(30, reflectors * 12) : 0;
  const rim = nodes.length === 1 ? 0 : Math.max(reflectors ? core + 62 : 50, (others * (isCrowded ? 27 : 84)) / (2 * Math.PI));
  return { group, nodes, core, rim, isCrowded, radius: nodes.length === 1 ? 64 : rim + (isCrowded ? 40 : 52) };
}

function arrange(graph) {
  const inside = graph.nodes.filter((node) => node.group !== null);
  const members = [...Map.groupBy(inside, (node) => node.group)].map(([group, nodes]) => sizeMember(group, nodes));
  const exits = (member) => member.nodes.flatMap((node) => node.links).filter((link) => link.ends.some((end) => end.group === null)).length;
  members.sort((a, b) => exits(b) - exits(a) || String(a.group).localeCompare(b.group, "en", { numeric: true }));
  // They stand around a ring, and the two with the most outsiders face the two columns.
  if (members.length > 3) members.splice(members.length >> 1, 0, ...members.splice(1, 1));
  const girth = members.reduce((sum, member) => sum + member.radius + 16, 0);
  let turned = -(members[0]?.radius + 16);
  for (const member of members) {
    member.angle = (2 * Math.PI * (turned + member.radius + 16)) / (2 * girth);
    turned += 2 * (member.radius + 16);
  }
  const apart = (a, b) => (a.radius + b.radius + 36) / (2 * Math.abs(Math.sin((a.angle - b.angle) / 2)));
  const ring = Math.max(0, ...members.flatMap((a, index) => members.slice(0, index).map((b) => apart(a, b))));
  for (const member of members) {
    Object.assign(member, { x: ring * 1.1 * Math.cos(member.angle), y: ring * Math.sin(member.angle) });
    arrangeMember(member, member.angle);
  }
  const reach = (axis, way) => way * Math.max(0, ...members.map((member) => way * member[axis] + member.radius));
  const boundary = { left: reach("x", -1) - 26, right: reach("x", 1) + 26, top: reach("y", -1) - 44, bottom: reach("y", 1) + 22 };

  const outsiders = graph.nodes.filter((node) => node.group === null);
  const columns = [[], []];
  const [middle, centre] = [(boundary.top + boundary.bottom) / 2, (boundary.left + boundary.right) / 2];
  for (const node of outsiders) {
    const anchors = node.links.flatMap((link) => link.ends).filter((end) => end.group !== null);
    const mean = (axis, otherwise) => (anchors.length ? anchors.reduce((sum, end) => sum + end[axis], 0) / anchors.length : otherwise);
    const isCentral = Math.abs(mean("x", centre) - centre) < 20;
    const isRight = isCentral ? columns[1].length <= columns[0].length : mean("x") > centre;
    columns[Number(isRight)].push(Object.assign(node, { y: mean("y", middle), side: isRight ? 1 : -1, isNamed: true }));
  }
  for (const column of columns) {
    // Words on one line have room. Several would run into each other, so those go under the outsiders' names.
    const troubled = column.flatMap((node) => node.links.filter(weight)).length;
    const gap = troubled === 1 || troubled > column.length ? 210 : 110;
    column.forEach((node) => (node.tellsTrouble = troubled > 1));
    const [step, wanted] = [column.length > 4 ? ROW : 62, column.reduce((sum, node) => sum + node.y, 0) / column.length];
    const span = step * (column.length - 1);
    const first = span > boundary.bottom - boundary.top ? middle - span / 2 : Math.min(Math.max(wanted - span / 2, boundary.top), boundary.bottom - span);
    column.sort((a, b) => a.y - b.y || (a.asn ?? 0) - (b.asn ?? 0));
    column.forEach((node, index) => Object.assign(node, { x: node.side > 0 ? boundary.right + gap : boundary.left - gap, y: first + step * index }));
  }
  return { ...graph, members, boundary, columns };
}
