// Builds elements, and brings the page in line with them. Text only ever enters the page as text nodes.

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** An element that stays on the page takes over the handlers of its newer twin. @type {WeakMap<EventTarget, Record<string, Handler>>} */
const handlers = new WeakMap();

/** @this {Element} @param {Event} event */
function handle(event) {
  handlers.get(this)?.[event.type]?.(event);
}

/** @param {Element} node @param {Record<string, Handler>} byType */
function listen(node, byType) {
  handlers.set(node, byType);
  for (const type of Object.keys(byType)) node.addEventListener(type, handle);
}

/** @param {Content} content @returns {Node[]} */
function nodesOf(content) {
  if (Array.isArray(content)) return content.flatMap(nodesOf);
  if (!content) return [];
  return [typeof content === "string" ? new Text(content) : content];
}

/** @template {Element} T @param {T} node @param {Attributes} attributes @param {Content} content */
function fill(node, attributes, content) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") listen(node, { ...handlers.get(node), [name]: value });
    else if (value !== null && value !== undefined && value !== false) node.setAttribute(name, value === true ? "" : String(value));
  }
  for (const child of nodesOf(content)) node.append(child);
  return node;
}

/** @param {string} tag @param {Attributes} attributes @param {Content[]} content */
const html = (tag, attributes = {}, ...content) => fill(document.createElement(tag), attributes, content);

/** @param {string} tag @param {Attributes} attributes @param {Content[]} content */
const svg = (tag, attributes = {}, ...content) => fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, content);

/** @param {Node} node */
function isSelected(node) {
  const selection = getSelection();
  return Boolean(selection && !selection.isCollapsed && selection.containsNode(node, true));
}

/** Replaces only what differs, so that a selection around it holds. @param {Text} node @param {string} text */
function patchText(node, text) {
  const old = node.data;
  if (old === text) return;
  const shared = Math.min(old.length, text.length);
  let head = 0;
  let tail = 0;
  while (head < shared && old[head] === text[head]) head++;
  while (head + tail < shared && old.at(-1 - tail) === text.at(-1 - tail)) tail++;
  node.replaceData(head, old.length - head - tail, text.slice(head, text.length - tail));
}

/** @param {HTMLElement | SVGElement} node @param {HTMLElement | SVGElement} model */
function patchElement(node, model) {
  // A counter stands still while it is selected, so that what is copied is what was chosen.
  if (node.classList.contains("number") && isSelected(node)) return;
  // The reader decides what is open, and the content security policy allows no `style` attribute.
  for (const name of new Set([...node.getAttributeNames(), ...model.getAttributeNames()])) {
    const value = model.getAttribute(name);
    if (name === "open" || node.getAttribute(name) === value) continue;
    if (name === "style") node.style.cssText = model.style.cssText;
    else if (value === null) node.removeAttribute(name);
    else node.setAttribute(name, value);
  }
  if (node instanceof HTMLInputElement && node.value !== node.defaultValue) node.value = node.defaultValue;
  listen(node, handlers.get(model) ?? {});
  redraw(node, [...model.childNodes]);
}

/** @param {Node} node */
const twinKey = (node) => `${node.nodeName} ${node instanceof Element ? node.getAttribute("data-key") : ""}`;

/**
 * Makes a place hold this content, and keeps each node that has a twin in it: the one with the same tag and `data-key`.
 * So the focus, the selection and what is scrolled or open all outlast an update.
 * @param {Element} place @param {Content} content
 */
function redraw(place, content) {
  const spare = Map.groupBy(place.childNodes, twinKey);
  const wanted = nodesOf(content).map((model) => {
    const twin = spare.get(twinKey(model))?.shift();
    if (twin instanceof Text) patchText(twin, model.textContent ?? "");
    else if (twin) patchElement(/** @type {HTMLElement} */ (twin), /** @type {HTMLElement} */ (model));
    return twin ?? model;
  });
  for (const node of [...spare.values()].flat()) node.remove();
  let cursor = place.firstChild;
  for (const node of wanted) {
    // A node that is moved loses the focus and the selection, so those before it move instead.
    if (node !== cursor && node.parentNode === place && (node.contains(document.activeElement) || isSelected(node))) {
      while (cursor && cursor !== node) {
        const next = cursor.nextSibling;
        cursor.remove();
        cursor = next;
      }
    }
    if (node === cursor) cursor = node.nextSibling;
    else place.insertBefore(node, cursor);
  }
}

/** Whether the reader has selected text in a row. Such a row stays when newer ones push it off its list. @param {string} list @param {string} key */
function isRowSelected(list, key) {
  const selection = getSelection();
  if (!selection || selection.isCollapsed || !isSelected(byId(list))) return false;
  return [...byId(list).children].some((row) => row.getAttribute("data-key") === key && isSelected(row));
}
