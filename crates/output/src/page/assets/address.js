// The page's address holds what is open, chosen and typed, so that a link, Back and a reload all lead to the same view.

/** The section that each term is about. The first term of an address says where to scroll to. @type {Record<string, string>} */
const SECTIONS = {
  map: "map", trace: "map",
  alerts: "alerts", alert: "alerts", search: "alerts",
  timeline: "timeline", period: "timeline", burst: "timeline",
  peerings: "peerings", peering: "peerings", router: "peerings", stack: "peerings", sort: "peerings",
  rpki: "rpki", impact: "impact", silences: "silences", summary: "summary",
};

/** The term that is being typed. All its keystrokes are one step of the history. */
let typedTerm = "";
/** Until the reader does something, the page keeps to the place that its address names, while late answers fill it. */
let isArriving = true;

const addressTerms = () => new URLSearchParams(location.hash.slice(1));

/** @param {string} name */
const term = (name) => addressTerms().get(name) ?? "";

/** `#alert=as-set+192.0.2.1+192.0.2.2`. Only the first term may be empty. @param {AddressTerms} terms */
function hashOf(terms) {
  /** @param {string} value */
  const encode = (value) => encodeURIComponent(value).replaceAll("%20", "+").replaceAll("%3A", ":").replaceAll("%2F", "/");
  const present = Object.entries(terms).filter(([, value], index) => value || (index === 0 && value !== null));
  return `#${present.map(([name, value]) => (value ? `${name}=${encode(value)}` : name)).join("&")}`;
}

/** Puts these terms before the others, and draws the page where it is. @param {AddressTerms} changes */
function change(changes, typed = "") {
  const hash = hashOf({ ...changes, ...Object.fromEntries([...addressTerms()].filter(([name]) => !(name in changes))) });
  if (typed && typed === typedTerm) history.replaceState(null, "", hash);
  else if (hash !== location.hash) history.pushState(null, "", hash);
  typedTerm = typed;
  isArriving = false;
  draw();
}

/** Scrolls to what the address names first. */
function reveal() {
  const [name] = addressTerms().keys();
  if (!Object.hasOwn(SECTIONS, name)) return;
  const row = name === "alert" ? alertElement(term(name)) : undefined;
  const place = row ?? byId(SECTIONS[name]);
  (row?.querySelector("summary") ?? place).focus({ preventScroll: true });
  place.scrollIntoView();
  if (name === "peering") byId("peering-rows").querySelector("[aria-current]")?.scrollIntoView({ block: "center", inline: "start" });
}

/** Changes the address, and goes there. @param {AddressTerms} changes */
function visit(changes) {
  change(changes);
  reveal();
}

/** A link to these terms alone. A plain click keeps the rest of the address. @param {AddressTerms} terms @param {Content} content */
function linkTo(terms, content) {
  /** @type {Handler} */
  const click = (event) => {
    if (event instanceof MouseEvent && (event.ctrlKey || event.metaKey || event.shiftKey)) return;
    event.preventDefault();
    event.stopPropagation();
    visit(terms);
  };
  return html("a", { href: hashOf(terms), click, draggable: "false" }, content);
}

/** @param {string} name */
const alertTerms = (name) => ({ alert: name, search: null });

/** @param {Alert} alert @param {Content} content */
const alertLink = (alert, content) => linkTo(alertTerms(alertName(alert)), content);

/** The terms that choose these peerings, in place of any that were chosen. @param {AddressTerms} terms */
const peeringTerms = (terms) => ({ ...terms, peerings: null, peering: null, router: null, stack: null, ...terms });

/** @param {Event} event */
const typedText = (event) => /** @type {HTMLInputElement} */ (event.target).value;

/** Ties a box to the term that its `name` gives. @param {HTMLInputElement} box */
function bindBox(box) {
  const cleared = box.name === "peerings" ? peeringTerms({ peerings: null }) : {};
  box.addEventListener("input", () => change({ ...cleared, [box.name]: box.value }, box.name));
}
