// What follows from the overview: which peerings are down or unseen, and where each fault belongs.

/** @param {Alert} alert */
const isBlind = (alert) => alert.rule.startsWith("blind-");

/** @param {Alert} alert @returns {alert is PeeringAlert} */
const hasEnds = (alert) => alert.src !== undefined;

/** Anyone can try to connect, so a peering that has only done that is no outage. @param {Peering} peering */
const isStranger = (peering) => peering.state === "failing" && !peering.flaps;

/** @param {Peering} peering */
const isDown = (peering) => ["down", "stalled", "failing"].includes(peering.state) && !isStranger(peering);

/** @param {Peering} peering @returns {Tone} */
function stateTone(peering) {
  if (isDown(peering)) return "down";
  return peering.state === "up" ? "good" : peering.state === "unseen" ? "unseen" : "past";
}

/** @param {Feed} feed */
const feedName = (feed) => (feed.name ? `${feed.name} (${feed.source})` : feed.source);

/** What has taken a peering out of a running sensor's sight. @param {Peering} peering @param {Summary} summary @param {SensorAlert[]} blind */
function lostInput(peering, summary, blind) {
  /** @param {SensorAlert} alert */
  const hides = ({ rule, interface: name }) => {
    if (!name || peering.feed) return false;
    // A peering that is heard is in sight, whichever other connection is not.
    if (rule === "blind-unwatched") return name === peering.seen_on && peering.state !== "up";
    // An interface that is gone has no name any more, so the peerings that were heard on it have no `seen_on`.
    return rule === "blind-interface" && (peering.seen_on ? name === peering.seen_on : peering.state !== "unseen");
  };
  const lost = blind.find(hides)?.interface;
  if (lost) return `the sensor cannot watch ${lost}`;
  // Another feed may hold the peering up.
  const isFeedLost = summary.sensor && peering.state !== "up" && summary.bmp?.feeds.some((feed) => feedName(feed) === peering.feed && !feed.connected);
  return isFeedLost && `the BMP feed of ${peering.feed} is lost`;
}

/** @param {Peering} peering @param {Summary} summary @param {SensorAlert[]} blind @param {string | undefined} failure */
function whyUnseen(peering, summary, blind, failure) {
  if (failure) return `the sensor does not answer; the peering was ${peering.state} when it last did`;
  const cause = lostInput(peering, summary, blind) || (peering.state === "unseen" && "nothing has been heard of its session");
  if (!cause || isStranger(peering)) return undefined;
  return ["up", "unseen"].includes(peering.state) ? `${cause}, so the peering may be up or down` : `${cause}; the peering was ${peering.state} when last seen`;
}

/** @param {Overview} overview @returns {Map<string, Router>} */
function routersOf({ routers, peerings, summary }) {
  const reported = Map.groupBy(peerings, (peering) => peering.routers[1]);
  return new Map(routers.map((router) => {
    const names = new Set(reported.get(router.id)?.map((peering) => peering.feed));
    const feeds = summary.bmp?.feeds.filter((feed) => names.has(feedName(feed)) || router.addresses.includes(feed.source)) ?? [];
    const label = router.name ?? router.host_name ?? (feeds[0]?.name || router.addresses[0]);
    return [router.id, { ...router, label, feeds, faults: [] }];
  }));
}

/** The router in whose own table a fault lies. One that has no peering is added. @param {PeeringAlert} alert @param {Map<string, Router>} routers @param {Overview} overview */
function ownerOf(alert, routers, overview) {
  const near = [...routers.values()].filter((router) => router.vrf === alert.vrf);
  const feeds = overview.summary.bmp?.feeds.filter((feed) => feedName(feed) === alert.feed) ?? [];
  const known = near.find((router) => feeds.length && router.feeds.includes(feeds[0])) ??
    near.find((router) => router.bgp_id === alert.dst || router.addresses.includes(alert.dst));
  if (known) return known;
  const id = joined(" ", [alert.dst, alert.feed, scope(alert)]);
  const label = alert.dst_name ?? (feeds[0]?.name || alert.dst);
  const asn = alert.dst_as;
  const ours = overview.asn === null || asn === null || asn === overview.asn || overview.members.includes(asn);
  /** @type {Router} */
  const router = { id, label, feeds, faults: [], name: null, host_name: null, bgp_id: null, addresses: [alert.dst], asn, ours, reflector: false, vrf: alert.vrf };
  routers.set(id, router);
  return router;
}

/** @param {Overview} overview @param {string} [failure] @returns {Situation} */
function situationOf(overview, failure) {
  const isOfFiles = overview.files.length > 0;
  const current = overview.alerts.filter(hasEnds).filter((alert) => !isBlind(alert) && (alert.state === "firing" || isOfFiles));
  const alarms = new Set(current.filter((alert) => alert.rule === "session-down").map(placeOf));
  /** @param {Peering} peering */
  const isOutage = (peering) => isDown(peering) || (peering.state === "shutdown" && alarms.has(placeOf(peering)));
  const fallen = new Set(overview.peerings.filter(isOutage).map(placeOf));
  const farewells = current.filter((alert) => alert.rule === "notification" && fallen.has(placeOf(alert)));
  const faults = current.filter((alert) => alert.rule !== "session-down" && !farewells.includes(alert));

  const blind = overview.alerts.flatMap((alert) => (!hasEnds(alert) && alert.state === "firing" ? alert : []));
  const faultsAt = Map.groupBy(faults, placeOf);
  const neighbours = Map.groupBy(overview.peerings, placeOf);
  const peerings = overview.peerings.map((peering) => {
    const place = placeOf(peering);
    // MRT files from several collectors can give different peerings the same ends.
    const isShared = neighbours.get(place)?.length !== 1;
    const own = (faultsAt.get(place) ?? []).filter((alert) => !isShared || [alert.src_as, alert.dst_as].includes(peering.src_as));
    const name = joined(" ", [peering.src, peering.dst, scope(peering), isShared && `AS${peering.src_as}`]);
    const unseenBecause = whyUnseen(peering, overview.summary, blind, failure);
    const state = unseenBecause ? "unseen" : peering.state;
    return { ...peering, name, faults: own, unseenBecause, state, isAgeUnknown: state !== peering.state || (state === "unseen" && !peering.since_known) };
  });

  const outages = peerings.filter((_, index) => isOutage(overview.peerings[index]));
  const routers = routersOf(overview);
  for (const alert of faults) {
    const isInRouter = alert.view === "loc-rib" || (alert.feed && !neighbours.has(placeOf(alert)) && !overview.omitted.peerings);
    if (isInRouter) ownerOf(alert, routers, overview).faults.push(alert);
  }
  return { ...overview, isOfFiles, failure, routers, peerings, faults, farewells, outages };
}

/** What a filter knows of a peering's two ends. @param {Ends} ends @param {Router[]} routers @returns {Traits} */
function endTraits(ends, routers) {
  // A neighbour's identifier is often its address on one session, and must not find its other sessions.
  const identifiers = routers.map((router) => (router.ours || !router.addresses.includes(router.bgp_id ?? "") ? router.bgp_id : null));
  const feeds = routers.flatMap((router) => router.feeds);
  return {
    asns: [ends.src_as, ends.dst_as, ...routers.map((router) => router.asn)],
    addresses: [ends.src, ends.dst, ...identifiers, ...feeds.map((feed) => feed.source)],
    words: [
      ends.src_name, ends.dst_name, ends.session_kind, ends.feed, scope(ends),
      ...routers.flatMap((router) => [router.name, router.host_name]), ...feeds.map((feed) => feed.name),
    ],
  };
}

/** `impact` and `trace` call a router by its identifier. This is its name on the map. @param {string} known @param {Situation} situation */
function routerLabel(known, { routers }) {
  const [id, vrf] = known.split(" VRF ");
  const found = [...routers.values()].filter((router) => router.vrf === vrf && (router.bgp_id === id || router.addresses.includes(id)));
  return found.length === 1 ? joined(" VRF ", [found[0].label, vrf]) : known;
}

/** @param {string} known @param {Situation} situation */
function routerName(known, situation) {
  const label = routerLabel(known, situation);
  return label === known ? known : `${label} (${known.split(" VRF ")[0]})`;
}

/** @param {Peering} peering @param {Situation} situation */
const routersAt = (peering, { routers }) => peering.routers.flatMap((id) => routers.get(id) ?? []);

/** Returns what a filter knows of an alert or an event, given its other words. @param {Situation} situation */
function recordTraits(situation) {
  const places = new Map(situation.peerings.map((peering) => [placeOf(peering), peering]));
  /** @param {Alert | PeeringEvent} record @param {string[]} words @returns {Traits} */
  return (record, words) => {
    if (record.src === undefined) return { asns: [], addresses: [], words };
    const peering = places.get(placeOf(record));
    const traits = endTraits(record, peering ? routersAt(peering, situation) : []);
    return { ...traits, words: [...traits.words, peering?.relationship ?? "", ...words] };
  };
}
