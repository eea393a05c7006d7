// What every part of the page uses. Text only ever enters the page as text nodes.
"use strict";

const byId = (id) => document.getElementById(id);

/** @param {Element} node @param {Object} attributes @param {Array} children */
function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes ?? {})) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (value !== null && value !== undefined && value !== false) node.setAttribute(name, value);
  }
  for (const child of children.flat(3)) {
    if (child !== null && child !== undefined && child !== false) node.append(child);
  }
  return node;
}

const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** The attributes that make a shape work as a button, by keyboard too. */
function pressable(key, label, action) {
  const keydown = (event) => {
    if (event.key !== "Enter" && event.key !== " ") return;
    event.preventDefault();
    action();
  };
  return { role: "button", tabindex: 0, "aria-label": label, "data-key": key, click: action, keydown };
}

const drawn = new Map();

/** Draws into a place only if `inputs` have changed, and gives the focus back to what had it. */
function redraw(place, inputs, draw) {
  const signature = JSON.stringify(inputs);
  if (drawn.get(place) === signature) return;
  drawn.set(place, signature);
  const key = place.contains(document.activeElement) && document.activeElement.dataset.key;
  place.replaceChildren();
  fill(place, {}, [draw()]);
  if (key) [...place.querySelectorAll("[data-key]")].find((node) => node.dataset.key === key)?.focus({ preventScroll: true });
}

const grouped = (number) => number.toLocaleString("en-US");
const counted = (number, noun) => `${grouped(number)} ${number === 1 ? noun : noun + (noun.endsWith("x") ? "es" : "s")}`;
const clock = (time) => time.slice(0, 19).replace("T", " ");
const shortened = (text, length) => (text.length > length ? `${text.slice(0, length >> 1)}…${text.slice(1 - ((length + 1) >> 1))}` : text);
const isBlind = (alert) => alert.rule.startsWith("blind-");
/** Anyone can try to connect, so a peering that has only done that is no outage. */
const isBroken = (state) => state === "down" || state === "stalled";
const isStranger = (peering) => peering.state === "failing" && !peering.flaps;

function age(seconds) {
  const units = [[86400, "d"], [3600, "h"], [60, "m"], [1, "s"]];
  const first = Math.min(units.findIndex(([size]) => seconds >= size) >>> 0, 3);
  const part = ([size, name], index) => `${Math.floor((index ? seconds % units[first][0] : seconds) / size)}${name}`;
  return units.slice(first, first + 2).map(part).join(" ");
}

/** The same as the `scope` label of the metrics. */
function scope(ends) {
  const parts = [
    ends.interface && `interface ${ends.interface}`,
    ends.vlans && `VLAN ${ends.vlans.join(".")}`,
    ends.vni !== undefined && `VNI ${ends.vni}`,
    ends.vrf && `VRF ${ends.vrf}`,
  ];
  return parts.filter(Boolean).join(" ");
}

/** The same for both directions of a peering. */
const placeOf = (ends) => `${[ends.src, ends.dst].sort().join(" ")} ${scope(ends)}`;

/** What the API knows an alert by. */
const identity = (alert) =>
  `${alert.rule} ${alert.src ? `${alert.src} ${alert.dst} ${scope(alert)}` : (alert.interface ?? alert.sink ?? alert.feed ?? "")}`;

function endsText(ends, arrow = "→") {
  const end = (side) => {
    const about = [ends[`${side}_name`], ends[`${side}_as`] && `AS${ends[`${side}_as`]}`].filter(Boolean).join(", ");
    return about ? `${ends[side]} (${about})` : ends[side];
  };
  return [`${end("src")} ${arrow} ${end("dst")}`, scope(ends)].filter(Boolean).join(", ");
}

/** Each tone has a shape of its own, so that none needs its colour. It is 22 across, about the origin. */
function sign(tone) {
  const [shape, glyph] = {
    error: ["M-4.5-11h9l6.5 6.5v9l-6.5 6.5h-9l-6.5-6.5v-9z", "M0-5.5v6M0 5v.2"],
    warning: ["M0-11.5l12 21h-24z", "M0-3.5v5M0 5.7v.2"],
    good: ["M0-11a11 11 0 0 1 0 22a11 11 0 0 1 0-22z", "M-5 0l3.5 3.5l6.5-7"],
    down: ["M-9-9h18v18h-18z", "M-4-4l8 8M4-4l-8 8"],
    past: ["M0-9a9 9 0 0 1 0 18a9 9 0 0 1 0-18z", "M-4 0h8"],
    info: ["M0-11a11 11 0 0 1 0 22a11 11 0 0 1 0-22z", "M0-1v6M0-5v.2"],
  }[tone];
  return svg("g", { class: tone === "down" ? "error" : tone }, svg("path", { class: "sign", d: shape }), svg("path", { class: "glyph", d: glyph }));
}

const table = (titles, rows) => html("table", {}, html("thead", {}, html("tr", {}, titles)), html("tbody", {}, rows));
const heading = (text, kind) => html("th", { scope: "col", class: kind }, text);
const cell = (content, kind) => html("td", { class: kind }, content);
