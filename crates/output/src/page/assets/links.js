// Draws the map's links, with their faults and the hops of a trace.

/** @typedef {{path: string, length: number, at: (t: number) => Point}} Course */
/** @typedef {Point & {width: number}} Spot */
/** @typedef {{tone: Tone, words: string, rules: string[], alert?: PeeringAlert}} Trouble */

const LETTER = 7.4;

/** @param {PeeringAlert[]} faults The gravest first. @returns {Trouble} */
function faultTrouble(faults) {
  const rules = [...new Set(faults.map((alert) => alert.rule))];
  return { alert: faults[0], tone: faults[0]?.severity, rules, words: joined(" +", [rules[0], faults.length > 1 && grouped(faults.length - 1)]) };
}

/** What is wrong with a link, in a few words. Being down comes before any fault. @param {MapLink} link @returns {Trouble} */
function troubleOf({ peerings: [peering], faults }) {
  const fault = faultTrouble(faults.map(({ alert }) => alert));
  const tone = isDown(peering) || !fault.alert ? stateTone(peering) : fault.tone;
  const isStateNews = !fault.alert || isDown(peering) || peering.state === "unseen";
  return { ...fault, tone, words: joined(", ", [isStateNews && peering.state, fault.words]) };
}

/** A link bends where it would run through another node, or along another link. @param {MapLink} link @param {number} turn @param {MapNode[]} nodes @returns {Course} */
function course({ ends: [a, b] }, turn, nodes) {
  const dx = b.x - a.x;
  const dy = b.y - a.y;
  const length = Math.hypot(dx, dy) || 1;
  /** @param {MapNode} node */
  const isInTheWay = (node) => {
    const along = ((node.x - a.x) * dx + (node.y - a.y) * dy) / length;
    return along > 14 && along < length - 14 && Math.abs((node.x - a.x) * dy - (node.y - a.y) * dx) / length < 16;
  };
  const bend = (turn % 2 ? 1 : -1) * (Math.ceil(turn / 2) * 44 + (nodes.some(isInTheWay) ? 70 : 0)) * (dx < 0 ? -1 : 1);
  const control = { x: (a.x + b.x) / 2 - (dy / length) * bend, y: (a.y + b.y) / 2 + (dx / length) * bend };
  /** @param {"x" | "y"} axis @param {number} t */
  const along = (axis, t) => (1 - t) ** 2 * a[axis] + 2 * t * (1 - t) * control[axis] + t ** 2 * b[axis];
  return { path: `M${a.x} ${a.y}Q${control.x} ${control.y} ${b.x} ${b.y}`, length, at: (t) => ({ x: along("x", t), y: along("y", t) }) };
}

/** The point that lies so far from one end of a course. @param {Course} way @param {number} end @param {number} distance */
function pointNear(way, end, distance) {
  const t = Math.min(0.4, distance / way.length);
  return way.at(end ? 1 - t : t);
}

/** @param {number} end @param {Course} way @param {string} kind */
function arrowTo(end, way, kind) {
  const tip = pointNear(way, end, 15);
  const tail = pointNear(way, end, 15 + way.length / 50);
  const degrees = (Math.atan2(tip.y - tail.y, tip.x - tail.x) * 180) / Math.PI;
  return svg("path", { class: `arrow ${kind}`, d: "M2 0L-14-8v16z", transform: `translate(${tip.x} ${tip.y}) rotate(${degrees})` });
}

/**
 * The point of a link nearest to `t` that no earlier mark is on, and whether words would have room above it.
 * @param {Course} way @param {number} t @param {number} width @param {Spot[]} taken
 */
function freeSpot(way, t, width, taken) {
  const tried = [0, 1, -1, 2, -2, 3, -3, 4, -4].map((step) => t + (step * 26) / way.length);
  const spots = tried.filter((near) => near === t || (near > 0.15 && near < 0.85)).map(way.at);
  const roomy = spots.find((spot) => taken.every((other) => Math.abs(other.x - spot.x) > (width + other.width) / 2 || Math.abs(other.y - spot.y) > 34));
  const spot = roomy ?? spots.find((near) => taken.every((other) => Math.hypot(other.x - near.x, other.y - near.y) > 24)) ?? spots[0];
  taken.push({ ...spot, width: roomy ? width : 24 });
  return { ...spot, hasRoom: Boolean(roomy) };
}

/** @param {MapNode} node */
const nodeTerms = (node) => peeringTerms({ [node.routers.length > 1 ? "stack" : "router"]: node.id });

/** @param {MapLink} link */
const linkTerms = ({ peerings, ends: [a, b] }) =>
  peerings.length === 1 ? peeringTerms({ peering: peerings[0].name }) : nodeTerms(a.links.length <= b.links.length ? a : b);

/** @param {MapLink} link */
function linkTitle({ peerings }) {
  const [{ session_kind, relationship, state, unjudged, unseenBecause }] = peerings;
  const which = peerings.length > 1 ? counted(peerings.length, `${session_kind} peering`) : `${endsText(peerings[0], "↔")}, ${session_kind}`;
  return joined(", ", [which, relationship, joined(": ", [state, unseenBecause]), unjudged && "not yet judged"]);
}

/** An arrow for each way that the traced prefix took, and the number of its hop. @param {MapLink} link @param {Course} way */
function hopMarks({ hops, ends }, way) {
  return [0, 1].map((end) => {
    const arriving = hops.filter(({ from }) => from !== ends[end]);
    if (!arriving.length) return false;
    const [{ hop, number }] = arriving;
    // The name of one of our routers stands under it, where a link from another of ours may pass.
    const { x, y } = pointNear(way, end, ends.some((node) => node.side) ? 40 : 70);
    const text = `${number}${arriving.length > 1 ? "+" : ""}`;
    const half = 5 + 3.5 * text.length;
    return svg("g", { class: `hop ${HOP_TONES[hop.outcome]}`, role: "img", "aria-label": `Hop ${number}, ${hop.outcome}: ${hop.message}` },
      svg("title", {}, hop.message), arrowTo(end, way, ""),
      svg("rect", { x: x - half, y: y - 8.5, width: 2 * half, height: 17, rx: 8.5 }), svg("text", { class: "hop-number", x, y: y + 4, "text-anchor": "middle" }, text));
  });
}

/** @param {MapLink} link @param {Course} way @param {boolean} isWritten @param {Spot[]} taken */
function troubleMark(link, way, isWritten, taken) {
  const [a, b] = link.ends;
  const { alert, tone, words, rules } = troubleOf(link);
  // A mark on a link out of the boundary stands on the outsider's side of it.
  const isTold = a.tellsTrouble || b.tellsTrouble;
  const outside = Math.min(0.5, (isTold ? (link.hops.length ? 75 : 48) : 120) / way.length);
  // Between our own routers a hop needs the middle, and the list of hops names its faults.
  const sender = !a.side && !b.side && link.hops[0]?.from;
  const hasWords = isWritten && !isTold && !sender;
  const inside = !sender ? 0.5 : sender === a ? 0.44 : 0.56;
  const spot = freeSpot(way, a.side && !b.side ? outside : b.side && !a.side ? 1 - outside : inside, hasWords ? words.length * LETTER : 24, taken);
  const key = `link ${link.peerings[0].name}`;
  const press = alert
    ? pressable(key, `${tone} ${rules.join(", ")}, from ${briefEnds(alert, "to")}: open the alert`, () => visit(alertTerms(alertName(alert))))
    : pressable(key, linkTitle(link), () => visit(linkTerms(link)));
  const hasArrows = a !== b && !link.hops.length;
  const arrows = [0, 1].filter((end) => hasArrows && link.faults.some((fault) => fault.from !== link.ends[end]));
  return [
    arrows.map((end) => arrowTo(end, way, tone)),
    svg("g", { transform: `translate(${spot.x} ${spot.y})`, class: tone, ...press }, svg("title", {}, press["aria-label"]), sign(tone),
      hasWords && spot.hasRoom && svg("text", { class: "flag", y: -17, "text-anchor": "middle" }, words)),
  ];
}

/** The `marks` go above all lines, and the `hops` above all marks. @param {MapLink} link @param {Course} way @param {boolean} isWritten @param {Spot[]} taken */
function drawLink(link, way, isWritten, taken) {
  const [{ session_kind, state, unjudged }] = link.peerings;
  const { alert, tone } = troubleOf(link);
  /** @param {string} kind */
  const line = (kind) => svg("path", { class: `link ${kind}`, d: way.path, click: () => visit(linkTerms(link)) }, svg("title", {}, linkTitle(link)));
  const traced = link.hops.length > 0 && line(state === "up" ? "traced" : "traced unsure");
  const hops = hopMarks(link, way);
  if (weight(link)) {
    const kind = joined(" ", [alert && tone !== "down" && "faulty", state !== "up" && "broken", tone]);
    return { lines: [line(kind), traced], marks: troubleMark(link, way, isWritten, taken), hops };
  }
  const middle = way.at(0.5);
  const ring = unjudged && svg("circle", { class: "unjudged", cx: middle.x, cy: middle.y, r: 4.5 }, svg("title", {}, linkTitle(link)));
  return { lines: [line(session_kind), session_kind === "confed-external" && line("core"), traced], marks: ring, hops };
}
