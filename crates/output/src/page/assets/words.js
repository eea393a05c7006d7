// Numbers, times and records in words.
"use strict";

/** @param {number} number */
const grouped = (number) => number.toLocaleString("en-US");

/** @param {number} number @param {string} noun */
const counted = (number, noun) => `${grouped(number)} ${number === 1 ? noun : noun + (noun.endsWith("x") ? "es" : "s")}`;

/** Joins the parts that have something to say. @param {string} between @param {unknown[]} parts */
const joined = (between, parts) => parts.filter(Boolean).join(between);

/** @param {string[]} examples @param {number} total */
const someOf = (examples, total) => examples.join(", ") + (total > examples.length ? ` and ${grouped(total - examples.length)} more` : "");

/** @param {string} text @param {number} length */
const shortened = (text, length) => (text.length > length ? `${text.slice(0, length >> 1)}…${text.slice(1 - ((length + 1) >> 1))}` : text);

/** @param {Time} time */
const clock = (time) => time.slice(0, 19).replace("T", " ");

/** @param {Time} time */
const epochSeconds = (time) => Date.parse(time) / 1000;

/** The two largest units, as in `2h 5m`. @param {number} seconds */
function age(seconds) {
  const counts = [seconds / 86400, (seconds / 3600) % 24, (seconds / 60) % 60, seconds % 60].map(Math.floor);
  const first = seconds < 1 ? 3 : counts.findIndex(Boolean);
  return counts.map((count, unit) => `${count}${"dhms"[unit]}`).slice(first, first + 2).join(" ");
}

/** @param {Ends} ends */
const namedScope = (ends) => joined(" ", [
  ends.interface && `interface ${ends.interface}`,
  ends.vlans && `VLAN ${ends.vlans.join(".")}`,
  ends.vni !== undefined && `VNI ${ends.vni}`,
  ends.vrf && `VRF ${ends.vrf}`,
]);

/** The same as the `scope` label of the metrics. @param {Ends} ends */
const scope = (ends) => joined(" ", [namedScope(ends), ends.link && `link ${ends.link}`]);

/** The same for both directions of a peering. @param {Ends} ends */
const placeOf = (ends) => joined(" ", [...[ends.src, ends.dst].sort(), scope(ends)]);

/** @param {SensorAlert} alert */
const sensorPart = (alert) => alert.interface ?? alert.sink ?? alert.feed ?? "";

/** What the API knows an alert by. @param {Alert} alert */
const identity = (alert) => `${alert.rule} ${alert.src === undefined ? sensorPart(alert) : `${alert.src} ${alert.dst} ${scope(alert)}`}`;

/** What the page's address knows an alert by. @param {Alert} alert */
const alertName = (alert) => identity(alert).trimEnd();

/** @param {{prefix: string | null, route?: string, route_distinguisher?: string}} record */
const routeName = (record) => joined(" rd ", [record.prefix ?? record.route, record.route_distinguisher]);

/** @param {Ends} ends */
function endsText(ends, arrow = "→") {
  /** @param {"src" | "dst"} side */
  const end = (side) => {
    const about = joined(", ", [ends[`${side}_name`], ends[`${side}_as`] && `AS${ends[`${side}_as`]}`]);
    return about ? `${ends[side]} (${about})` : ends[side];
  };
  return joined(", ", [ends.view === "loc-rib" ? `the Loc-RIB of ${end("dst")}` : `${end("src")} ${arrow} ${end("dst")}`, namedScope(ends)]);
}

/** Only as much of two ends as tells them from others. @param {Ends} ends */
const briefEnds = (ends, arrow = "→") =>
  endsText(ends.link ? ends : { ...ends, src_name: undefined, dst_name: undefined, src_as: null, dst_as: null }, arrow);
