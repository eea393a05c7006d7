// The small parts that every section is made of.

/** On paper nothing can be opened or scrolled, so lists are drawn in full. */
const paper = { isInUse: false };

/** Each tone has a shape and a glyph of its own, so that none needs its colour. They are 22 across, about the origin. */
const SIGNS = {
  error: ["M-4.5-11h9l6.5 6.5v9l-6.5 6.5h-9l-6.5-6.5v-9z", "M0-5.5v6M0 5v.2"],
  warning: ["M0-11.5l12 21h-24z", "M0-3.5v5M0 5.7v.2"],
  good: ["M0-11a11 11 0 0 1 0 22a11 11 0 0 1 0-22z", "M-5 0l3.5 3.5l6.5-7"],
  down: ["M-9-9h18v18h-18z", "M-4-4l8 8M4-4l-8 8"],
  past: ["M0-9a9 9 0 0 1 0 18a9 9 0 0 1 0-18z", "M-4 0h8"],
  info: ["M0-11a11 11 0 0 1 0 22a11 11 0 0 1 0-22z", "M0-1v6M0-5v.2"],
  unseen: ["M0-11a11 11 0 0 1 0 22a11 11 0 0 1 0-22z", "M-3.2-3a3.2 3.2 0 1 1 4.6 2.9q-1.4.7-1.4 1.8M0 5.6v.2"],
};
/** @type {Record<Validity, Tone>} */
const VALIDITY_TONES = { valid: "good", invalid: "error", "not-found": "past", unknown: "unseen" };

/** @param {Tone} tone */
const sign = (tone) => svg("g", { class: tone }, svg("path", { class: "sign", d: SIGNS[tone][0] }), svg("path", { class: "glyph", d: SIGNS[tone][1] }));

/** @param {Tone} tone @param {string} text */
const tag = (tone, text) => html("span", { class: `tag ${tone}` }, text);

/** @param {Validity | null | undefined} state */
const rpkiTag = (state) => state && tag(VALIDITY_TONES[state], `RPKI ${state}`);

/** Backticks mark code, as in the rules' own texts. @param {string} text */
const prose = (text) => text.split("`").map((part, index) => (index % 2 ? html("code", {}, part) : part));

/** A paragraph of the sentences that apply. @param {unknown[]} sentences */
const note = (...sentences) => html("p", { class: "note" }, prose(joined(" ", sentences)));

/** @param {string} text @param {() => void} action @param {Attributes} attributes */
const button = (text, action, attributes = {}) => html("button", { type: "button", "data-key": text, click: action, ...attributes }, text);

/** @param {string} title @param {Content} content */
const disclosure = (title, content) =>
  html("details", { open: paper.isInUse, "data-key": `disclosure ${paper.isInUse}` }, html("summary", {}, title), content);

/** The attributes that make a shape work as a button, by keyboard too. @param {string} key @param {string} label @param {() => void} action */
function pressable(key, label, action) {
  /** @type {Handler} */
  const keydown = (event) => {
    if (!(event instanceof KeyboardEvent) || (event.key !== "Enter" && event.key !== " ")) return;
    event.preventDefault();
    action();
  };
  return { role: "button", tabindex: 0, "aria-label": label, "data-key": key, click: action, keydown };
}

/** @param {string} text @param {string} [kind] */
const heading = (text, kind) => html("th", { scope: "col", class: kind }, text);

/** @param {Content} content @param {string} [kind] */
const cell = (content, kind) => html("td", { class: kind }, content);

/** A table in a box that scrolls. @param {string} label @param {Content} headings @param {Content} rows */
const table = (label, headings, rows, kind = "routes") =>
  html("div", { class: kind, tabindex: 0, role: "region", "aria-label": label, "data-key": label },
    html("table", {}, html("thead", {}, html("tr", {}, headings)), html("tbody", {}, rows)));

/** How much of a long list is drawn. */
class Room {
  /** @param {number} size */
  constructor(size) {
    this.size = size;
  }

  /** @template T @param {T[]} items @param {(item: T) => boolean} isPinned */
  take(items, isPinned = () => false) {
    return items.filter((item, index) => paper.isInUse || index < this.size || isPinned(item));
  }

  /** @param {string} noun @param {number} total */
  button(noun, total) {
    const widen = () => {
      this.size *= 4;
      draw();
    };
    return total > this.size && button(`Show more ${noun}`, widen, { id: /^\w+$/.test(noun) && `more-${noun}` });
  }
}

/**
 * `25 of 40 peerings matching “x”, among 500.`
 * @param {{shown: number, found: number, total: number}} counts @param {string} noun @param {string} filter
 */
function tally({ shown, found, total }, noun, filter) {
  if (!filter.trim()) return `${grouped(shown)} of ${counted(total, noun)}.`;
  if (!found) return `No ${noun} matching “${filter.trim()}”, among ${grouped(total)}.`;
  return `${grouped(shown)} of ${counted(found, noun)} matching “${filter.trim()}”, among ${grouped(total)}.`;
}
