// Where the records come from: the sensor's API, or the page itself in a report.

const embedded = (id) => byId(id) && JSON.parse(byId(id).textContent);

async function api(path, query = {}) {
  // The address may hold a user's credentials, with which `fetch` refuses to work.
  const url = new URL(`api/v1/${path}?${new URLSearchParams(query)}`, location.origin + location.pathname);
  const response = await fetch(url, { signal: AbortSignal.timeout(path === "overview" ? 8000 : 30000) });
  if (!response.ok) throw new Error((await response.text()).trim() || `the sensor answered ${response.status}`);
  return response.json();
}

/** The prefixes that cover an address, written as the sensor writes them. */
function covers(address) {
  const octets = /^\d+(\.\d+){3}$/.test(address) && address.split(".").map(Number);
  const canonical = (text) => URL.canParse(`http://[${text}]`) && new URL(`http://[${text}]`).hostname.slice(1, -1);
  let parts = octets;
  if (!octets) {
    if (!address.includes(":") || !canonical(address)) return new Set();
    const [head, tail = []] = canonical(address).split("::").map((half) => half.split(":").filter(Boolean));
    parts = [...head, ...Array(8 - head.length - tail.length).fill("0"), ...tail].map((part) => parseInt(part, 16));
  }
  const size = octets ? 8 : 16;
  const cut = (length) => parts.map((part, index) => part & -(2 ** Math.max(0, Math.min(size, (index + 1) * size - length))));
  const write = (kept) => (octets ? kept.join(".") : canonical(kept.map((part) => part.toString(16)).join(":")));
  return new Set(Array.from({ length: parts.length * size + 1 }, (_, length) => `${write(cut(length))}/${length}`));
}

const liveSource = {
  isLive: true,
  overview: () => api("overview"),
  rules: () => (liveSource.known ??= api("rules").catch((error) => ((liveSource.known = null), Promise.reject(error)))),
  case: async (alert) => (await api("case", { alert: identity(alert) }))[0],
  impact: () => api("impact"),
  /** Some of an alert's routes that match, and where to go on from if there may be more. */
  async routes(alert, search, from) {
    const records = await api("violations", { alert: identity(alert), search, ...(from && { from }) });
    const row = (found) => [[found.prefix ?? found.route, found.route_distinguisher].filter(Boolean).join(" rd "), found.as_path];
    return { rows: records.filter((found) => found.type === "violation").map(row), from: records.find((found) => found.type === "more")?.from };
  },
};

function reportSource(report) {
  const lists = new Map();
  const LINES = 20000;
  return {
    isLive: false,
    overview: async () => report.overview,
    rules: async () => report.rules,
    case: async (alert) => report.cases.find((found) => found.alert === identity(alert)),
    impact: async () => report.impact,
    // A list is lines of a route, a tab and a path's number. It is searched a slice at a time, so the page stays alive.
    async routes(alert, search, from = 0) {
      const number = report.lists.indexOf(identity(alert));
      if (!lists.has(number)) lists.set(number, embedded(`routes-${number}`) ?? { paths: [], lines: "", omitted: alert.prefixes });
      await new Promise((resolve) => setTimeout(resolve));
      const [{ paths, lines, omitted }, covering, rows] = [lists.get(number), covers(search), []];
      for (let read = 0; from < lines.length && read < LINES && rows.length < 100; read++) {
        const end = lines.indexOf("\n", from);
        const [route, path] = lines.slice(from, end).split("\t");
        if (route.includes(search) || paths[path].includes(search) || covering.has(route.split(" ")[0])) rows.push([route, paths[path]]);
        from = end + 1;
      }
      return { rows, omitted, from: from < lines.length ? from : undefined };
    },
  };
}

const source = byId("report") ? reportSource(embedded("report")) : liveSource;
