// The inside of an open alert: its explanation on one side, and its path, routes and message on the other.

const ROUTES_AT_ONCE = 100;
/** What opens a segment, stands between its numbers, and closes it. */
const SEGMENT_MARKS = { sequence: ["", " ", ""], set: ["{", ",", "}"], "confed-sequence": ["(", " ", ")"], "confed-set": ["[", ",", "]"] };

/** @param {Segment[]} segments */
function markedPath(segments) {
  const spans = segments.map(({ type, asns, offending }) => {
    const [open, between, close] = SEGMENT_MARKS[type];
    const isWhole = offending.length === asns.length;
    const numbers = asns.map((asn, index) => [index > 0 && between, !isWhole && offending.includes(index) ? html("mark", {}, String(asn)) : String(asn)]);
    const title = `AS_${type.toUpperCase().replace("-", "_")}${offending.length ? ", at fault" : ""}`;
    return html("span", { title }, isWhole ? html("mark", {}, open, numbers, close) : [open, numbers, close]);
  });
  return html("div", { class: "path" }, spans.length ? spans : html("span", {}, "(empty)"));
}

/** @param {Case} found */
function download(found) {
  const bytes = Uint8Array.from(found.evidence.match(/../g) ?? [], (pair) => parseInt(pair, 16));
  const url = URL.createObjectURL(new Blob([bytes], { type: "application/octet-stream" }));
  html("a", { href: url, download: `${found.alert.trim().replace(/[^\w.-]+/g, "-")}.pcapng` }).click();
  setTimeout(() => URL.revokeObjectURL(url), 60000);
}

/** @param {Case} found */
const messagePart = (found) => html("div", { "data-key": "Message" },
  html("div", { class: "bar" }, html("h3", {}, "Message"), button("Download the evidence", () => download(found))),
  html("pre", { tabindex: 0 }, found.text.trimEnd()),
  found.rebuilt && note("The message was not kept. This one is rebuilt from a route that stands, so its time is not its own."));

/** @param {Alert} alert */
function examplesPart(alert) {
  const examples = [...alert.examples, ...(alert.routes ?? [])];
  return examples.length > 0 && part("Examples", html("p", { class: "mono" }, someOf(examples, alert.baseline === undefined ? alert.prefixes : 0)));
}

/** @type {Question<Rule[]>} */
const rulesQuestion = new Question();
const knownRules = () => rulesQuestion.ask("", "", () => source.rules());

/** What has been asked and typed for one open alert. */
class CaseView {
  search = "";
  wanted = ROUTES_AT_ONCE;
  /** The version of the alert that the details are of. */
  version = "";
  variantRoom = new Room(5);
  /** @type {Question<Case | undefined>} */
  message = new Question();
  /** @type {Question<Variants | undefined>} */
  variants = new Question(1000);
  /** @type {Question<FoundRoutes>} */
  routes = new Question();

  /** @param {Alert} alert @param {Situation} situation @param {number} wanted */
  routeList(alert, situation, wanted) {
    const search = this.search.trim();
    const { value, error } = this.routes.ask(search, `${this.version} ${wanted}`, (isCancelled) => source.routes(alert, search, wanted, isCancelled));
    const { rows = [], hasMore = false, omitted = 0 } = value ?? {};
    const total = !search && alert.prefixes > rows.length && ` of ${situation.isOfFiles ? "at least " : ""}${grouped(alert.prefixes)}`;
    const shown = hasMore ? `The first ${grouped(rows.length)}${total || ""}` : counted(rows.length, "route");
    const meaning = search && ` matching “${search}”${parseNetwork(search) ? ": they cover it or lie inside it" : ""}`;
    /** @type {Handler} */
    const input = (event) => change({ alert: alertName(alert), search: typedText(event) }, "search");
    const widen = () => {
      this.wanted *= 4;
      draw();
    };
    const row = rows.map(({ route, as_path, rpki, ended }) => html("tr", { class: "mono", "data-key": route },
      cell(traceLink(route, situation)), cell([joined(" · ", [as_path || "(empty)", ended && "ended"]), rpki && " ", rpkiTag(rpki)])));
    return html("div", { "data-key": "Prefixes" },
      html("div", { class: "bar" },
        html("h3", {}, alert.state === "firing" && !situation.isOfFiles ? "Prefixes with the fault now" : "Prefixes that had the fault"),
        html("input", { type: "search", placeholder: "Prefix, address or AS", "aria-label": "Search the prefixes", value: this.search, input })),
      html("div", { class: "routes prefixes", tabindex: 0, role: "region", "aria-label": "Prefixes" }, html("table", {}, html("tbody", {}, row))),
      html("div", { role: "status" }, note(
        value ? `${shown}${meaning}.` : !error && "Searching…",
        error && `The prefixes cannot be listed: ${error}`,
        omitted && `The report had no room for ${grouped(omitted)} more.`,
        !alert.exact && "Not every message was seen, so the list is uncertain.")),
      hasMore && button("Show more", widen));
  }

  /**
   * On paper, an alert that the reader has not opened `isBrief`: it has no message, and a rule is explained only once.
   * @param {Alert} alert @param {Situation} situation @param {{isBrief: boolean, isExplained: boolean, routes: number}} room
   */
  draw(alert, situation, { isBrief, isExplained, routes }) {
    const latest = JSON.stringify([alert.state, alert.first, alert.last, alert.prefixes, alert.findings, alert.examples]);
    // A long list is not fetched again behind its reader's back, and a search is not run again.
    if (!this.version || (!this.search && this.wanted === ROUTES_AT_ONCE)) this.version = latest;
    const catchUp = () => {
      this.version = latest;
      draw();
    };
    const rule = knownRules().value?.find((known) => known.rule === alert.rule);
    // Printing does not wait for a sensor's answers.
    const canAsk = hasEnds(alert) && !isBlind(alert) && !(isBrief && source.isLive);
    const message = canAsk ? this.message.ask("", this.version, () => source.case(alert)) : {};
    const variants = canAsk ? this.variants.ask("", this.version, () => source.variants(alert)) : {};
    const hasRoutes = alert.baseline === undefined && (alert.prefixes > 0 || (situation.isOfFiles && Boolean(examplesPart(alert))));
    const error = knownRules().error ?? message.error ?? variants.error;
    return [
      this.version !== latest && html("p", { class: "stale" }, "This alert has changed since it was opened. ", button("Show it as it is now", catchUp)),
      html("div", {},
        rule && isExplained && explanation(rule, situation),
        hasEnds(alert) && [effect(alert, rule), relatives(alert, situation)],
        alertTimes(alert),
        note(!isExplained && `The fix is under the first ${alert.rule} alert.`, `In the manual: \`bgp-inspect explain ${alert.rule}\``)),
      html("div", {},
        error && note(`Some details cannot be fetched: ${error}`),
        message.value?.path ? part("AS path", markedPath(message.value.path)) : alert.as_path && part("AS path", html("p", { class: "mono" }, alert.as_path)),
        variants.value && variantList(variants.value, this.variantRoom),
        hasRoutes && canAsk ? this.routeList(alert, situation, Math.max(routes, isBrief ? 0 : this.wanted)) : examplesPart(alert),
        !isBrief && (message.value ? messagePart(message.value) : rule?.reference && "value" in message && note("Its message is not kept."))),
    ];
  }
}
