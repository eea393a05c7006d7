// Draws the page, and for a running sensor keeps it current.

const POLL = 1500;

/** The latest answer, and why there has been none since. @type {{overview?: Overview, situation?: Situation, failure: string}} */
const latest = { failure: "" };
const boxes = [...document.querySelectorAll("input")];

function drawNavigation() {
  const sections = [...document.querySelectorAll("section")].filter((section) => !section.hidden);
  redraw(byId("sections"), sections.map(({ id, dataset }) => linkTo({ [id]: term(id) }, dataset.name)));
}

/** Brings the whole page in line with the latest answers and with the address. */
function draw() {
  const { situation, failure } = latest;
  for (const box of boxes) {
    if (box.value !== term(box.name)) box.value = term(box.name);
  }
  if (situation || failure) drawStatus(situation, failure);
  if (!situation) return;
  // The rules are fetched before they are needed, as printing does not wait.
  knownRules();
  drawMap(situation, drawTrace(situation));
  for (const drawSection of [drawAlerts, drawTimeline, drawPeerings, drawRpki, drawImpact, drawSilences, drawSummary]) drawSection(situation);
  drawNavigation();
  if (isArriving) reveal();
}

async function refresh() {
  isArriving &&= !latest.overview;
  try {
    latest.overview = await source.overview();
    latest.failure = "";
  } catch (error) {
    latest.failure = errorText(error) || "no answer";
  }
  if (source.isLive) setTimeout(refresh, document.hidden ? 10 * POLL : POLL);
  latest.situation = latest.overview && situationOf(latest.overview, latest.failure);
  draw();
  document.body.dataset.ready = "";
}

/** Back, Forward, or an address that was typed. */
function followAddress() {
  typedTerm = "";
  for (const name of openAlerts.keys()) {
    if (name !== term("alert").trim()) openAlerts.delete(name);
  }
  draw();
  reveal();
}

const printMedium = matchMedia("print");
let isPrinting = false;

/** While a browser prints, it can say for a moment that the medium is the screen. @param {Event} [event] */
function followMedium(event) {
  if (event?.type.endsWith("print")) isPrinting = event.type === "beforeprint";
  const isPaper = isPrinting || printMedium.matches;
  if (isPaper === paper.isInUse) return;
  paper.isInUse = isPaper;
  draw();
}

// After a reload the lists may be shorter than they were, so the address says where to scroll to.
if (location.hash) history.scrollRestoration = "manual";
boxes.forEach(bindBox);
for (const type of ["pointerdown", "keydown", "wheel", "beforeprint"]) addEventListener(type, () => (isArriving = false), { capture: true, once: true });
addEventListener("hashchange", followAddress);
addEventListener("resize", () => latest.situation && drawTimeline(latest.situation));
addEventListener("beforeprint", followMedium);
addEventListener("afterprint", followMedium);
narrowScreen.addEventListener("change", draw);
printMedium.addEventListener("change", followMedium);
followMedium();
refresh();
