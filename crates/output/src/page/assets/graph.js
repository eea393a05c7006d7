// Turns routers and peerings into nodes and links, few enough to draw.

/** Above this many peerings, routers that are alike in every way that the map shows are drawn as one. */
const ROOMY = 24;
/** The same holds above this many faulty peerings, as each of those needs its names and its mark. */
const FEW_FAULTY = 8;
/** The most nodes in one member, and outside. Those with no trouble make way first. */
const MAX_IN_MEMBER = 36;
const MAX_OUTSIDE = 28;

/** @param {PeeringAlert | undefined} alert */
const faultWeight = (alert) => (!alert ? 0 : alert.severity === "error" ? 3 : 2);

/** How much trouble a link is in, from 0. @param {MapLink} link */
function weight({ peerings: [peering], faults }) {
  return isDown(peering) ? 4 : faultWeight(faults[0]?.alert) || Number(peering.state !== "up");
}

/** @param {MapNode[]} nodes @param {MapLink[]} links */
function connect(nodes, links) {
  for (const node of nodes) node.links = [];
  for (const link of links) link.ends.forEach((node) => node.links.push(link));
}

/** @param {Situation} situation @param {Hop[]} hops @returns {Graph} */
function graphOf(situation, hops) {
  /** @param {Router} router @returns {MapNode} */
  const nodeOf = (router) => ({
    id: router.id, routers: [router], faults: router.faults, reflector: router.reflector,
    links: [], group: null, x: 0, y: 0, side: 0, isNamed: true, tellsTrouble: false,
  });
  const all = new Map([...situation.routers].map(([id, router]) => [id, nodeOf(router)]));
  const ranks = new Map(situation.faults.map((alert, rank) => [alert, rank]));
  const hopsAt = Map.groupBy(hops.map((hop, index) => ({ hop, number: index + 1 })), ({ hop }) => placeOf(hop));
  // Anyone can try to connect, so of many peerings those are drawn only if they have a fault to show.
  const shown = situation.peerings.filter((peering) => !isStranger(peering) || situation.peerings.length <= ROOMY || peering.faults.length);
  const links = shown.map((peering) => {
    const ends = peering.routers.flatMap((id) => all.get(id) ?? []);
    /** @param {Ends} sent */
    const sender = (sent) => ends[sent.src === peering.src ? 0 : 1];
    return {
      ends,
      peerings: [peering],
      faults: peering.faults.map((alert) => ({ alert, rank: ranks.get(alert) ?? 0, from: sender(alert) })),
      hops: (hopsAt.get(placeOf(peering)) ?? []).map((step) => ({ ...step, from: sender(step.hop) })),
    };
  });
  connect([], links);
  const nodes = [...all.values()].filter((node) => node.links.length || node.faults.length);
  // With no setting, the AS with the most peerings stands in the middle.
  const isKnown = nodes.some((node) => node.routers[0].ours);
  /** @param {MapNode[]} group */
  const degree = (group) => group.reduce((sum, node) => sum + node.links.length, 0);
  const [centre = []] = [...Map.groupBy(nodes, (node) => node.routers[0].asn ?? node.id).values()].sort((a, b) => degree(b) - degree(a));
  for (const node of nodes) {
    const [{ ours, asn }] = node.routers;
    if (isKnown ? ours : centre.includes(node)) node.group = asn ?? "?";
  }
  return { nodes, links, isKnown };
}

/** What the map shows of a link, but for its faults. @param {MapLink} link */
function looks({ peerings: [peering], hops }) {
  return [peering.session_kind, peering.state, isDown(peering), peering.unjudged, peering.relationship, hops.map(({ hop }) => hop.outcome)].join();
}

/** Replaces each class of nodes by one, and the links that then run side by side by one. @param {Graph} graph @param {MapNode[][]} classes @returns {Graph} */
function merge(graph, classes) {
  /** @type {Map<MapNode, MapNode>} */
  const stacks = new Map();
  for (const alike of classes.filter((alike) => alike.length > 1)) {
    const faults = alike.flatMap((node) => node.faults).sort((a, b) => faultWeight(b) - faultWeight(a));
    const stack = { ...alike[0], routers: alike.flatMap((node) => node.routers), faults };
    alike.forEach((node) => stacks.set(node, stack));
  }
  /** @param {MapNode} node */
  const moved = (node) => stacks.get(node) ?? node;
  const nodes = [...new Set(graph.nodes.map(moved))];
  const parallel = Map.groupBy(graph.links, (link) => `${link.ends.map((node) => moved(node).id).sort()} ${looks(link)} ${link.faults.length > 0}`);
  const links = [...parallel.values()].map((alike) => ({
    ends: alike[0].ends.map(moved),
    peerings: alike.flatMap((link) => link.peerings),
    faults: alike.flatMap((link) => link.faults.map((fault) => ({ ...fault, from: moved(fault.from) }))).sort((a, b) => a.rank - b.rank),
    hops: alike.flatMap((link) => link.hops.map((step) => ({ ...step, from: moved(step.from) }))),
  }));
  connect(nodes, links);
  return { ...graph, nodes, links };
}

/** @param {MapNode} node */
function likeness(node) {
  const links = node.links.map((link) => {
    const far = link.ends[link.ends[0] === node ? 1 : 0];
    return `${far.id} ${looks(link)} ${link.faults.map((fault) => `${fault.alert.rule} ${fault.from === node}`)}`;
  });
  return `${node.group} ${node.reflector && node.id} ${node.faults.map((alert) => alert.rule)} ${[...new Set(links)].sort()}`;
}

/** @param {Graph} whole */
function simplify(whole) {
  const isFull = whole.links.length > ROOMY || whole.links.filter((link) => link.faults.length).length > FEW_FAULTY;
  const classes = isFull ? [...Map.groupBy(whole.nodes, likeness).values()].filter((alike) => alike.length > 2) : [];
  const graph = merge(whole, classes);
  /** @param {MapNode} node */
  const worst = (node) => node.links.reduce((most, link) => Math.max(most, weight(link), link.hops.length && 0.5), faultWeight(node.faults[0]));
  const excess = [...Map.groupBy(graph.nodes, (node) => node.group)].flatMap(([group, nodes]) => {
    const room = group === null ? MAX_OUTSIDE : MAX_IN_MEMBER;
    const ranked = nodes.toSorted((a, b) =>
      worst(b) - worst(a) || Number(b.reflector) - Number(a.reflector) || b.routers.length - a.routers.length || b.links.length - a.links.length);
    const rest = nodes.length > room ? ranked.slice(room - 4) : [];
    return [...Map.groupBy(rest, worst).values()];
  });
  return merge(graph, excess);
}
