// Draws the page, and for a running sensor keeps it current.

const POLL = 1500;

async function refresh(last) {
  let data = last;
  try {
    data = await source.overview();
    [drawStatus, drawMap, drawAlerts, drawTimeline, drawPeerings, drawImpact].forEach((draw) => draw(data));
  } catch (error) {
    drawStatus(data, error.message);
  }
  document.body.dataset.ready = "";
  if (source.isLive) setTimeout(() => refresh(data), document.hidden ? 10 * POLL : POLL);
}

drawLegend();
refresh(null);
