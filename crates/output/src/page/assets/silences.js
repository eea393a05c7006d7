// The silences in force.

const silenceRoom = new Room(25);

/** @param {Situation} situation */
function drawSilences({ silences, summary }) {
  byId("silences").hidden = !silences.length && !summary.silenced_alerts;
  const shown = silenceRoom.take(silences);
  const rows = shown.map(({ id, rule, peer, prefix, until, reason }) => html("tr", { "data-key": id },
    cell(id, "mono"), cell(rule ?? "any"), cell(peer ?? "any"), cell(prefix ?? "any"), cell(until ? clock(until) : "no end"), cell(reason, "long")));
  redraw(byId("silence-body"), [
    table("Silences", ["Id", "Rule", "Peer", "Prefix", "Until (UTC)", "Reason"].map((title) => heading(title)), rows, "scroll"),
    note(`${grouped(shown.length)} of ${counted(silences.length, "silence")}.`,
      summary.silenced_alerts && `But for them, ${counted(summary.silenced_alerts, "more alert")} would fire. A silenced fault still stands, and is not on the map.`),
    silenceRoom.button("silences", silences.length),
  ]);
}
