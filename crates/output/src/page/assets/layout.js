// Gives the nodes their places: members as discs inside the boundary, and outsiders in a column on each side of it.

const ROW = 48;

/** @param {MapLink} link */
const leavesUs = (link) => link.ends.some((end) => end.group === null);

/** @param {MapNode} node */
const isFaulty = (node) => node.faults.length > 0 || node.links.some((link) => link.faults.length);

/** On a phone there is one column of outsiders, close by, so that a small map fits whole. */
const narrowScreen = matchMedia("screen and (max-width: 640px)");

/** Reflectors go in the middle of a member, and routers with links out of it on the side that they lead to. @param {Member} member */
function arrangeMember(member) {
  const outward = member.angle;
  const hasCore = member.nodes.length > 3 && member.nodes.some((node) => !node.reflector);
  const core = member.nodes.filter((node) => hasCore && node.reflector);
  const rim = member.nodes.filter((node) => !core.includes(node));
  /** @param {MapNode} node */
  const pull = (node) =>
    2 * Number(node.links.some(leavesUs)) - Number(node.links.some((link) => link.ends.some((end) => end.group !== null && end.group !== node.group)));
  const straddles = rim.length > 2 && rim.filter((node) => pull(node) > 0).length % 2 === 0;
  const angles = rim.map((_, index) => outward + (rim.length === 2 ? -0.9 : 0) + (2 * Math.PI * (index + (straddles ? 0.5 : 0))) / rim.length);
  angles.sort((a, b) => Math.cos(b - outward) - Math.cos(a - outward));
  /** @param {MapNode} node @param {number} radius @param {number} angle */
  const put = (node, radius, angle) => Object.assign(node, { x: member.x + radius * Math.cos(angle), y: member.y + radius * Math.sin(angle) });
  rim.sort((a, b) => pull(b) - pull(a)).forEach((node, index) => put(node, member.rim, angles[index]));
  core.forEach((node, index) => put(node, member.core, Math.PI / 2 + 0.5 + (2 * Math.PI * index) / core.length));
  for (const node of member.nodes) node.isNamed = !member.isCrowded || node.reflector || node.routers.length > 1 || isFaulty(node);
}

/** @param {MapNode["group"]} group @param {MapNode[]} nodes @returns {Member} */
function sizeMember(group, nodes) {
  const reflectors = nodes.length > 3 && nodes.some((node) => !node.reflector) ? nodes.filter((node) => node.reflector).length : 0;
  // A crowd stands close, which leaves room for the names of only a few.
  const isCrowded = nodes.length > 12 && nodes.filter(isFaulty).length <= 4;
  const core = reflectors > 1 ? Math.max(30, reflectors * 12) : 0;
  // Two routers stand aslant, so only three or more must be a label's width apart.
  const count = nodes.length - reflectors;
  const pitch = isCrowded ? 27 : Math.max(76, ...nodes.map(labelWidth)) + 8;
  const spread = count > 2 ? pitch / (2 * Math.sin(Math.PI / count)) : 0;
  // A fault or a hop between two of these routers is drawn on their link, which must be long enough for that.
  const isMarked = nodes.some((node) => node.links.some((link) => link.faults.length + link.hops.length && link.ends.every((end) => end.group === group)));
  const rim = nodes.length === 1 ? 0 : Math.max(reflectors ? core + 62 : 50, isMarked ? 100 : 0, spread);
  return { group, nodes, core, rim, isCrowded, radius: nodes.length === 1 ? 64 : rim + (isCrowded ? 40 : 52), angle: 0, x: 0, y: 0 };
}

/** Members stand around a ring, and the two with the most outsiders face the two columns. @param {MapNode[]} inside */
function arrangeMembers(inside) {
  const members = [...Map.groupBy(inside, (node) => node.group)].map(([group, nodes]) => sizeMember(group, nodes));
  /** @param {Member} member */
  const exits = (member) => member.nodes.flatMap((node) => node.links).filter(leavesUs).length;
  members.sort((a, b) => exits(b) - exits(a) || String(a.group).localeCompare(String(b.group), "en", { numeric: true }));
  if (members.length > 3) members.splice(members.length >> 1, 0, ...members.splice(1, 1));
  const girth = members.reduce((sum, member) => sum + member.radius + 16, 0);
  let turned = -(members[0]?.radius + 16);
  for (const member of members) {
    member.angle = (Math.PI * (turned + member.radius + 16)) / girth;
    turned += 2 * (member.radius + 16);
  }
  /** @param {Member} a @param {Member} b */
  const apart = (a, b) => (a.radius + b.radius + 36) / (2 * Math.abs(Math.sin((a.angle - b.angle) / 2)));
  const ring = Math.max(0, ...members.flatMap((a, index) => members.slice(0, index).map((b) => apart(a, b))));
  for (const member of members) {
    member.x = ring * 1.1 * Math.cos(member.angle);
    member.y = ring * Math.sin(member.angle);
    arrangeMember(member);
  }
  return members;
}

/** @param {MapNode[]} column @param {Boundary} boundary */
function arrangeColumn(column, { left, right, top, bottom }) {
  // Words on one line have room. Several would run into each other, so those go under the outsiders' names.
  const troubled = column.flatMap((node) => node.links.filter(weight)).length;
  const gap = narrowScreen.matches ? 76 : troubled === 1 || troubled > column.length ? 230 : 110;
  const step = column.length > 4 ? ROW : 62;
  const wanted = column.reduce((sum, node) => sum + node.y, 0) / column.length;
  const span = step * (column.length - 1);
  const first = span > bottom - top ? (top + bottom - span) / 2 : Math.min(Math.max(wanted - span / 2, top), bottom - span);
  column.sort((a, b) => a.y - b.y || (a.routers[0].asn ?? 0) - (b.routers[0].asn ?? 0));
  column.forEach((node, index) => {
    node.tellsTrouble = troubled > 1 || narrowScreen.matches;
    node.x = node.side > 0 ? right + gap : left - gap;
    node.y = first + step * index;
  });
}

/** @param {Graph} graph @returns {Layout} */
function arrange(graph) {
  const members = arrangeMembers(graph.nodes.filter((node) => node.group !== null));
  /** @param {"x" | "y"} axis @param {number} way */
  const reach = (axis, way) => way * Math.max(0, ...members.map((member) => way * member[axis] + member.radius));
  const boundary = { left: reach("x", -1) - 26, right: reach("x", 1) + 26, top: reach("y", -1) - 44, bottom: reach("y", 1) + 22 };
  const centre = { x: (boundary.left + boundary.right) / 2, y: (boundary.top + boundary.bottom) / 2 };
  /** @type {MapNode[][]} */
  const columns = [[], []];
  for (const node of graph.nodes.filter((node) => node.group === null)) {
    const anchors = node.links.flatMap((link) => link.ends).filter((end) => end.group !== null);
    /** @param {"x" | "y"} axis */
    const mean = (axis) => (anchors.length ? anchors.reduce((sum, end) => sum + end[axis], 0) / anchors.length : centre[axis]);
    const isCentral = Math.abs(mean("x") - centre.x) < 20;
    const isRight = narrowScreen.matches || (isCentral ? columns[1].length <= columns[0].length : mean("x") > centre.x);
    node.y = mean("y");
    node.side = isRight ? 1 : -1;
    columns[Number(isRight)].push(node);
  }
  for (const column of columns) arrangeColumn(column, boundary);
  return { ...graph, members, boundary, columns };
}
