// When the page is drawn. The radio and the emergencies are drawn at once, and the large views no more often than they can afford.

/** A view is drawn at most this often, in milliseconds, and its script takes at most a tenth of the time. */
const viewInterval = 300;
const viewShare = 10;

const drawers = { urgent() {}, views() {} };
let urgentIsDue = false;
let viewsTimer = 0;
let viewsAllowedAt = 0;

/** @param {typeof drawers} given */
export function setDrawers(given) {
  Object.assign(drawers, given);
}

/** It uses no timer or animation frame, since a browser holds those back in a hidden tab, and an alarm must not wait. */
export function redrawUrgent() {
  if (urgentIsDue) return;
  urgentIsDue = true;
  queueMicrotask(() => {
    urgentIsDue = false;
    drawers.urgent();
  });
}

function drawViews() {
  clearTimeout(viewsTimer);
  viewsTimer = 0;
  const began = performance.now();
  drawers.views();
  viewsAllowedAt = began + Math.max(viewInterval, viewShare * (performance.now() - began));
}

export function redrawViews() {
  viewsTimer ||= setTimeout(drawViews, viewsAllowedAt - performance.now());
}

export function redraw() {
  redrawUrgent();
  redrawViews();
}

/** For what the user has just done. */
export function redrawNow() {
  drawers.urgent();
  drawViews();
}
