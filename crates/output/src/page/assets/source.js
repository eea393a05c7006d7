// Where the records come from: the sensor's API, or the page itself in a report.

/** A report's list is searched this many lines at a time, so that the page stays alive. */
const LINES_AT_ONCE = 20000;
const IMPACTS_AT_ONCE = 1000;

/** @template {{type: string}} R @template {R["type"]} T @param {R[]} records @param {T} type */
const ofType = (records, type) => /** @type {Extract<R, {type: T}>[]} */ (records.filter((record) => record.type === type));

/** @param {ImpactRecord[]} records @returns {FoundImpacts} */
function impactsIn(records) {
  const total = ofType(records, "impact-total").reduce((sum, { lost, covered, other_path }) => sum + lost + covered + other_path, 0);
  return { rows: ofType(records, "impact").map((impact) => ({ ...impact, route: routeName(impact) })), total, unsearched: 0 };
}

/** @param {Tables} tables */
const tableDoubt = ({ incomplete }) => incomplete > 0 && `Hops may be missing, with ${counted(incomplete, "table")} not seen whole.`;

/** @param {string} path @param {Record<string, string>} query */
async function api(path, query = {}) {
  // The address may hold a user's credentials, with which `fetch` refuses to work.
  const url = new URL(`api/v1/${path}?${new URLSearchParams(query)}`, location.origin + location.pathname);
  const seconds = path === "overview" ? 8 : 30;
  const response = await fetch(url, { signal: AbortSignal.timeout(1000 * seconds) }).catch((error) => {
    throw new Error(error.name === "TimeoutError" ? `no answer came in ${seconds} seconds` : `the connection to ${location.host} failed`);
  });
  if (!response.ok) throw new Error((await response.text()).trim() || `the sensor answered ${response.status}`);
  return response.json();
}

/** @type {Source} */
const liveSource = {
  isLive: true,
  overview: () => api("overview"),
  rules: () => api("rules"),
  case: async (alert) => (await api("case", { alert: identity(alert) }))[0],
  variants: (alert) => (alert.rule === "as-set" ? api("variants", { alert: identity(alert) }) : undefined),
  async routes(alert, search, wanted, isCancelled) {
    const rows = [];
    let from = "";
    do {
      /** @type {(Violation | More)[]} */
      const records = await api("violations", { alert: identity(alert), search, ...(from && { from }) });
      rows.push(...ofType(records, "violation").map((found) => ({ ...found, route: routeName(found) })));
      from = ofType(records, "more")[0]?.from ?? "";
    } while (from && rows.length < wanted && !isCancelled());
    return { rows, hasMore: Boolean(from), omitted: 0 };
  },
  impact: () => api("impact"),
  searchImpact: async (query) => impactsIn(await api("impact", query)),
  async trace(prefix) {
    /** @type {(Hop | Tables)[]} */
    const records = await api("trace", { prefix });
    return { hops: ofType(records, "hop"), doubt: tableDoubt(ofType(records, "tables")[0]) };
  },
  rpki: () => api("rpki"),
};

/** @type {Map<string, unknown>} */
const parsedElements = new Map();

/** The JSON in one of a report's elements. @template T @param {string} id @param {T} otherwise */
function embedded(id, otherwise) {
  if (!parsedElements.has(id)) parsedElements.set(id, JSON.parse(document.getElementById(id)?.textContent ?? "null"));
  return /** @type {T} */ (parsedElements.get(id) ?? otherwise);
}

/** @template Detail @param {RouteList<Detail>} list @returns {Generator<Row<Detail>>} */
function* rowsOf({ lines, details }) {
  for (let start = 0; start < lines.length; ) {
    const end = lines.indexOf("\n", start);
    const [route, number] = lines.slice(start, end).split("\t");
    yield { ...details[Number(number)], route };
    start = end + 1;
  }
}

/** @param {RouteList<FaultyPath>} list @param {string} search @param {number} wanted @param {() => boolean} isCancelled */
function searchList(list, search, wanted, isCancelled) {
  const matches = routeMatcher(search);
  const unread = rowsOf(list);
  /** @type {Row<FaultyPath>[]} */
  const rows = [];
  /** @returns {Later<FoundRoutes>} */
  function goOn() {
    for (let read = 0; read < LINES_AT_ONCE; read++) {
      const { done, value } = unread.next();
      if (done || isCancelled()) return { rows, hasMore: !done, omitted: list.omitted };
      if (!matches(value.route, value.as_path)) continue;
      if (rows.length === wanted) return { rows, hasMore: true, omitted: list.omitted };
      rows.push(value);
    }
    return new Promise((resolve) => setTimeout(resolve)).then(goOn);
  }
  return goOn();
}

/** @param {ImpactRecord[]} worst @param {ImpactQuery} query @returns {FoundImpacts} */
function searchSavedImpact(worst, { router, search }) {
  const others = embedded("impact-rows", /** @type {RouteList<ImpactDetail>} */ ({ details: [], lines: "", omitted: 0 }));
  const matches = routeMatcher(search);
  /** @param {Row<ImpactDetail>} row */
  const isFound = (row) => row.router === (router ?? row.router) && row.routes.some(({ as_path }) => matches(row.route, as_path));
  /** @param {ImpactDetail} row */
  const rank = (row) => (row.default_only ? 1 : { lost: 0, covered: 2, "other-path": 3 }[row.outcome]);
  const rows = [...impactsIn(worst).rows, ...rowsOf(others)].filter(isFound).sort((a, b) => rank(a) - rank(b));
  return { rows: rows.slice(0, IMPACTS_AT_ONCE), total: rows.length, unsearched: others.omitted };
}

/** As with the command, an address stands for the longest prefix that covers it. @param {SavedReport} report @param {string} text @returns {Trace} */
function savedTrace({ traces: saved, impact }, text) {
  const wanted = parseNetwork(text);
  const traces = [...Map.groupBy(ofType(saved ?? [], "hop"), (hop) => hop.prefix)];
  /** @param {string} prefix */
  const fit = (prefix) => {
    const held = parseNetwork(prefix);
    const fits = wanted && held && overlaps(wanted, held) && (held.length === wanted.length || wanted.length === wanted.width);
    return fits ? held.length : -1;
  };
  const [best] = traces.filter(([prefix]) => fit(prefix) >= 0).sort(([a], [b]) => fit(b) - fit(a));
  const isAll = saved !== null && !ofType(saved, "more").length;
  const isCertain = isAll || (best && fit(best[0]) === wanted?.length);
  const doubt = `This report had room to trace only ${counted(traces.length, "prefix")}, those of its alerts first. \`bgp-inspect trace ${text}\` traces any.`;
  return { hops: best?.[1] ?? [], doubt: isCertain ? tableDoubt(ofType(impact ?? [], "tables")[0]) : doubt };
}

/** @param {SavedReport} report @returns {Source} */
const reportSource = (report) => ({
  isLive: false,
  overview: () => report.overview,
  rules: () => report.rules,
  case: (alert) => report.cases.find((found) => found.alert === identity(alert)),
  variants: (alert) => report.variants[identity(alert)],
  routes(alert, search, wanted, isCancelled) {
    const list = embedded(`routes-${report.lists.indexOf(identity(alert))}`, { details: [], lines: "", omitted: alert.prefixes });
    return searchList(list, search, wanted, isCancelled);
  },
  impact: () => report.impact ?? [],
  searchImpact: (query) => searchSavedImpact(report.impact ?? [], query),
  trace: (prefix) => savedTrace(report, prefix),
  rpki: () => report.rpki ?? [],
});

const savedReport = embedded("report", /** @type {SavedReport | null} */ (null));
const source = savedReport ? reportSource(savedReport) : liveSource;
