// The list of alerts. Each opens to its explanation, its path, its routes, its message and its evidence.

const ALERTS_AT_ONCE = 25;
const ROUTES_AT_ONCE = 100;
const VENDORS = { junos: "Junos", ios: "IOS", ios_xr: "IOS XR", nx_os: "NX-OS", eos: "EOS" };
const RESOLUTIONS = {
  fixed: "the fault is gone", "session-end": "its session ended", silence: "a silence covers it, and the fault still stands",
  configuration: "it is no fault under the new settings", timeout: "it has not been seen again",
  settled: "the count has held, and is taken to be the usual one",
};

const alertList = { rows: new Map(), room: ALERTS_AT_ONCE, alerts: [], omitted: 0 };

/** The rules' own texts mark code with backticks. */
const prose = (text) => text.split("`").map((part, index) => (index % 2 ? html("code", {}, part) : part));
const part = (title, ...content) => html("div", {}, html("h3", {}, title), content);

function explanation(rule) {
  const paragraph = (title, text) => text && part(title, html("p", {}, prose(text)));
  const untried = Object.entries(rule.untried_fixes ?? {}).map(([vendor, fix]) => html("p", {}, html("b", {}, `${VENDORS[vendor]}: `), prose(fix)));
  const fixes = rule.frr && part("Fix", [["FRR", rule.frr], ["BIRD", rule.bird]].map(([name, fix]) => html("p", {}, html("b", {}, `${name}: `), prose(fix))),
    untried.length > 0 && html("details", {}, html("summary", {}, "Other routers (not tried on a device)"), untried));
  return [paragraph("What is wrong", [rule.what, rule.why].filter(Boolean).join(" ")), paragraph("Usual cause", rule.cause), fixes, paragraph("False alarm?", rule.false_alarm)];
}

function markedPath(segments) {
  const segment = ({ type, asns, offending }) => {
    const [open, comma, close] = { sequence: ["", " ", ""], set: ["{", ",", "}"], "confed-sequence": ["(", " ", ")"], "confed-set": ["[", ",", "]"] }[type];
    const isWhole = offending.length === asns.length;
    const numbers = asns.map((asn, index) => [index ? comma : "", !isWhole && offending.includes(index) ? html("mark", {}, String(asn)) : String(asn)]);
    const title = `AS_${type.toUpperCase().replace("-", "_")}${offending.length ? ", at fault" : ""}`;
    return html("span", { title }, isWhole ? html("mark", {}, open, numbers, close) : [open, numbers, close]);
  };
  return html("div", { class: "path" }, segments.length ? segments.map(segment) : html("span", {}, "(empty)"));
}

function download(found) {
  const bytes = Uint8Array.from(found.evidence.match(/../g), (pair) => parseInt(pair, 16));
  const url = URL.createObjectURL(new Blob([bytes], { type: "application/octet-stream" }));
  html("a", { href: url, download: `${found.alert.trim().replace(/[^\w.-]+/g, "-")}.pcapng` }).click();
  setTimeout(() => URL.revokeObjectURL(url), 60000);
}

/** Only a hundred rows are added at a time, and a newer search ends the one before it. */
function routeList(alert) {
  const [rows, note, more] = [html("tbody"), html("p", { class: "note", role: "status" }), html("button", { type: "button", hidden: "" }, "Show more")];
  let [turn, search, from] = [0, "", undefined];
  async function load(isNew) {
    const mine = ++turn;
    if (isNew) [from] = [undefined, rows.replaceChildren()];
    const wanted = rows.children.length + ROUTES_AT_ONCE;
    note.textContent = "Searching…";
    try {
      let page;
      do {
        page = await source.routes(alert, search, from);
        if (mine !== turn) return;
        fill(rows, {}, [page.rows.map(([route, path]) => html("tr", { class: "mono" }, cell(route), cell(path || "(empty)")))]);
        from = page.from;
      } while (from !== undefined && rows.children.length < wanted);
      const shown = from === undefined ? counted(rows.children.length, "route") : `The first ${grouped(rows.children.length)}`;
      const doubt = [page.omitted && `The report had no room for ${grouped(page.omitted)} more.`, !alert.exact && "Not every message was seen, so the list is uncertain."];
      note.textContent = [`${shown}${search && ` that match “${search}”`}.`, ...doubt].filter(Boolean).join(" ");
    } catch (error) {
      note.textContent = `They cannot be listed: ${error.message}`;
    }
    more.hidden = from === undefined;
  }
  const input = (event) => {
    search = event.target.value.trim().toLowerCase().replace(/^as\s*(?=\d+$)/, "");
    load(true);
  };
  more.addEventListener("click", () => load(false));
  load(true);
  const title = html("h3", {}, alert.state === "firing" && !alertList.isOfFiles ? "Prefixes with the fault now" : "Prefixes that had the fault");
  const box = html("input", { type: "search", placeholder: "Prefix, address or AS", "aria-label": "Search the prefixes", input });
  return html("div", {}, html("div", { class: "bar" }, title, box),
    html("div", { class: "routes", tabindex: 0, role: "region", "aria-label": "Prefixes" }, html("table", {}, rows)), note, more);
}

function occurrenceList({ count, times }) {
  const line = ({ first, resolved }) => html("tr", { class: "mono" }, cell(clock(first)), cell(resolved ? clock(resolved) : "still stands"));
  return [
    html("p", {}, `It came ${grouped(count)} times, first at ${clock(times[0].first)} UTC.`, count > times.length && ` ${grouped(count - times.length)} in the middle are not listed.`),
    html("div", { class: "routes", tabindex: 0, role: "region", "aria-label": "Each time" }, table(["From", "Until"].map((title) => heading(title)), times.map(line))),
  ];
}

async function fillCase(body, alert) {
  const [rules, found] = await Promise.all([source.rules(), alert.src && !isBlind(alert) ? source.case(alert) : undefined]);
  const rule = rules.find((known) => known.rule === alert.rule);
  const facts = [
    `First ${clock(alert.first)}, last ${clock(alert.last)} UTC.`,
    alert.resolved && `Resolved ${clock(alert.resolved)}, as ${RESOLUTIONS[alert.resolved_by]}.`,
    alert.reference && `The receiver's action: ${alert.action} (${alert.reference}).`,
    alert.view && `Seen in ${alert.view}, from ${alert.feed}.`,
    alert.unseen && "Its session can no longer be seen, so this is what stood when it last was.",
    alert.derived_from && `It is only passed on, and came in on ${endsText(alert.derived_from[0])}.`,
  ];
  const hasRoutes = alert.prefixes > 0 || (alert.examples.length > 0 && !source.isLive && alertList.isOfFiles);
  const right = [
    found?.path && part("AS path", markedPath(found.path)),
    hasRoutes ? routeList(alert) : alert.examples.length > 0 && part("Examples", html("p", { class: "mono" }, alert.examples.join(", "))),
    found?.text && html("div", {},
      html("div", { class: "bar" }, html("h3", {}, "Message"), html("button", { type: "button", click: () => download(found) }, "Download the evidence")),
      html("pre", { tabindex: 0 }, found.text.trimEnd()),
      found.rebuilt && html("p", { class: "note" }, "The message was not kept. This one is rebuilt from a route that stands, so its time is not its own.")),
    rule?.reference && !found?.text && html("p", { class: "note" }, "Its message is not kept."),
  ];
  body.replaceChildren();
  fill(body, {}, [html("div", {}, rule && explanation(rule), part("When", html("p", {}, facts.filter(Boolean).join(" ")), alert.occurrences && occurrenceList(alert.occurrences))), html("div", {}, right)]);
}

function alertRow(key) {
  const row = { summary: html("summary"), body: html("div", { class: "case" }), filledFor: null };
  // What is open follows its alert, but one that is in use is not pulled from under its reader.
  for (const use of ["pointerdown", "focusin", "wheel"]) row.body.addEventListener(use, () => (row.isInUse = true), { passive: true });
  const again = () => {
    row.filledFor = null;
    row.summary.focus({ preventScroll: true });
    row.fill();
  };
  const stale = html("p", { class: "stale" }, "This alert has changed since it was opened. ", html("button", { type: "button", click: again }, "Show it as it is now"));
  row.fill = () => {
    const { state, first, last, prefixes, findings, examples } = row.alert;
    const version = JSON.stringify([state, first, last, prefixes, findings, examples]);
    if (!row.node.open || row.filledFor === version) return;
    if (row.filledFor && row.isInUse) return void (stale.isConnected || row.body.prepend(stale));
    Object.assign(row, { filledFor: version, isInUse: false });
    fillCase(row.body, row.alert).catch((error) => {
      row.filledFor = null;
      row.body.textContent = `The details cannot be fetched: ${error.message}`;
    });
  };
  const toggle = () => (row.node.open ? row.fill() : (row.filledFor = null));
  row.node = html("details", { toggle }, row.summary, row.body);
  alertList.rows.set(key, row);
  return row;
}

function showAlerts() {
  const { rows, alerts, room, omitted } = alertList;
  const shown = new Map(alerts.map((alert) => [identity(alert), alert]).filter(([key], index) => index < room || rows.get(key)?.node.open || key === alertList.wanted));
  for (const [key, row] of rows) {
    if (shown.has(key)) continue;
    row.node.remove();
    drawn.delete(row.summary);
    rows.delete(key);
  }
  [...shown].forEach(([key, alert], index) => {
    const row = Object.assign(rows.get(key) ?? alertRow(key), { alert });
    const isPast = alert.state !== "firing";
    row.node.className = `alert ${isPast && !alertList.isOfFiles ? "past" : alert.severity}`;
    row.node.dataset.state = alert.state;
    const label = !isPast || alertList.isOfFiles ? alert.severity : alert.resolved_by === "silence" ? "silenced" : "resolved";
    const size = isPast ? `ended ${clock(alert.resolved).slice(11)}` : alert.prefixes ? `${counted(alert.prefixes, "prefix")}${alertList.isOfFiles ? " at the end" : ""}` : "";
    const who = alert.src ? endsText(alert, alert.rule === "session-down" ? "↔" : "→") : (alert.interface ?? alert.sink ?? alert.feed ?? "");
    redraw(row.summary, [label, size, who, alert.message], () => [
      html("span", { class: "tag" }, label), html("span", { class: "who" }, html("b", {}, alert.rule), " ", who),
      html("span", { class: "size soft" }, size), html("span", { class: "what" }, alert.message),
    ]);
    const place = byId("alert-list");
    if (place.children[index] !== row.node) place.insertBefore(row.node, place.children[index] ?? null);
    row.fill();
  });
  byId("more-alerts").hidden = alerts.length <= room;
  const rest = omitted ? `${grouped(omitted)} more are not on this page: \`bgp-inspect ${alertList.isOfFiles ? "scan" : "alerts --all"}\` lists them.` : "";
  byId("alert-note").textContent = alerts.length ? rest : "None.";
}

function drawAlerts(data) {
  Object.assign(alertList, { alerts: data.alerts, omitted: data.omitted.alerts, isOfFiles: data.files.length > 0 });
  showAlerts();
}

function openAlert(alert) {
  alertList.wanted = identity(alert);
  showAlerts();
  const row = alertList.rows.get(alertList.wanted);
  if (!row) return;
  row.node.open = true;
  row.summary.focus({ preventScroll: true });
  row.node.scrollIntoView({ block: "start" });
}

byId("more-alerts").addEventListener("click", () => {
  alertList.room += 4 * ALERTS_AT_ONCE;
  showAlerts();
});
