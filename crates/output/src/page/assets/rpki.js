// Where the RPKI data comes from, and what it says of each table's routes.

/** @type {Validity[]} */
const VALIDITIES = ["invalid", "not-found", "unknown", "valid"];

/** @type {Question<RpkiTotal[]>} */
const rpkiQuestion = new Question(5000);
const rpkiRoom = new Room(10);

/** @param {RpkiSource} rpki */
const sourceLine = ({ name, vrps, aspas, updated, problem }) => html("p", { "data-key": name }, tag(problem ? "warning" : "good", problem ? "blind" : "in use"),
  ` ${name}: ${joined(", ", [problem, counted(vrps, "VRP"), counted(aspas, "ASPA"), updated && `as of ${clock(updated)} UTC`])}`);

/** @param {RpkiTotal[]} totals @param {Situation} situation */
function rpkiTable(totals, { alerts }) {
  const states = VALIDITIES.filter((state) => state !== "unknown" || totals.some((total) => total.states.unknown));
  const shown = rpkiRoom.take(totals.toSorted((a, b) => (b.states.invalid ?? 0) - (a.states.invalid ?? 0)));
  const names = new Set(alerts.map(alertName));
  const rows = shown.map((total) => {
    const alert = joined(" ", ["rpki-invalid", total.src, total.dst, scope(total)]);
    return html("tr", { "data-key": alert }, cell(joined(", ", [endsText(total), !total.complete && "not seen whole"])), states.map((state) => {
      const count = grouped(total.states[state] ?? 0);
      return cell(state === "invalid" && names.has(alert) ? linkTo(alertTerms(alert), count) : count, "number");
    }));
  });
  return [
    table("Routes by RPKI state", [heading("Routes sent"), states.map((state) => heading(state, "number"))], rows, "scroll"),
    note(`${grouped(shown.length)} of ${counted(totals.length, "table")}, those with the most invalid routes first.`,
      states.includes("unknown") && "A state is unknown where a source has no data, or the origin AS is not known."),
    rpkiRoom.button("tables", totals.length),
  ];
}

/** @param {Situation} situation */
function drawRpki(situation) {
  const sources = situation.summary.sensor?.rpki ?? [];
  const hasTables = situation.summary.routes !== null;
  const isWanted = hasTables && (sources.length > 0 || situation.isOfFiles);
  const { value: totals = [], error } = isWanted ? rpkiQuestion.ask("", tablesVersion(situation), () => source.rpki()) : {};
  byId("rpki").hidden = !sources.length && !totals.length;
  redraw(byId("rpki-body"), [
    sources.map(sourceLine),
    totals.length > 0 && rpkiTable(totals, situation),
    note(error && `The routes cannot be counted now: ${error}`, !hasTables && "Counting routes by their state needs route tables, and the sensor keeps none."),
  ]);
}
