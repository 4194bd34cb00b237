// The map, and what the pointer and the keys do on it.
import { h } from './dom.js';
import { fitUnlessChosen, frame, fromScreen, lookAt, pan, zoom } from './frame.js';
import { areaLayer, background, circleLayer, scaleBar, tiles, unitLayer, units } from './layers.js';
import { known } from './model.js';
import { numeral } from './numbers.js';
import { button, head } from './parts.js';
import { chosenPlace, choosePlace } from './place.js';
import { distance, worldMetres } from './projection.js';
import { redrawNow, redrawViews } from './redraw.js';
import { open } from './selection.js';

/** @typedef {import('./projection.js').Point} Point */

/** In pixels: how far a click may slip, and how near it must be to a user. */
const [slip, nearby] = [4, 12];
const [keyStep, zoomStep] = [60, 1.6];

let isDrawing = false;
/** @type {{from: Point, last: Point, hasMoved: boolean} | undefined} */
let drag;
let animationFrame = 0;

/** @param {import('./model.js').Position} at */
export function centreOn(at) {
  lookAt(at);
  location.hash = 'map';
}

function redrawSmoothly() {
  animationFrame ||= requestAnimationFrame(() => {
    animationFrame = 0;
    redrawNow();
  });
}

/** @param {MouseEvent} event @param {Element} chart */
function pixelOf(event, chart) {
  const { left, top } = chart.getBoundingClientRect();
  return { x: event.clientX - left, y: event.clientY - top };
}

/** @param {PointerEvent} event @param {Element} chart */
function pointerdown(event, chart) {
  if (event.button !== 0) return;
  chart.setPointerCapture(event.pointerId);
  drag = { from: pixelOf(event, chart), last: pixelOf(event, chart), hasMoved: false };
}

/** @param {PointerEvent} event @param {Element} chart */
function pointermove(event, chart) {
  if (!drag) return;
  const at = pixelOf(event, chart);
  drag.hasMoved ||= Math.hypot(at.x - drag.from.x, at.y - drag.from.y) > slip;
  if (!drag.hasMoved) return;
  frame.isChosen = true;
  if (!isDrawing) pan(drag.last.x - at.x, drag.last.y - at.y);
  drag.last = at;
  redrawSmoothly();
}

function draggedCircle() {
  return isDrawing && drag?.hasMoved
    ? { ...fromScreen(drag.from), metres: distance(fromScreen(drag.from), fromScreen(drag.last)) }
    : undefined;
}

/** @param {PointerEvent} event @param {Element} chart */
function pointerup(event, chart) {
  const [circle, isClick] = [draggedCircle(), drag && !drag.hasMoved];
  drag = undefined;
  if (circle) {
    isDrawing = false;
    choosePlace(circle);
  } else if (isClick) {
    const at = pixelOf(event, chart);
    const away = (/** @type {Point} */ unit) => Math.hypot(unit.x - at.x, unit.y - at.y);
    const [nearest] = units()
      .visible.filter((unit) => away(unit) < nearby)
      .sort((a, b) => away(a) - away(b));
    frame.isChosen = true; // Or the map would jump as the details open beside it.
    if (nearest) open({ kind: 'user', id: nearest.user });
    else choosePlace({ ...fromScreen(at), metres: 0 });
  }
}

/** The keyboard's way to a place or a circle: it is at the middle of the map. @param {HTMLElement} from */
function chooseMiddle(from) {
  const middle = fromScreen({ x: frame.width / 2, y: frame.height / 2 });
  const metres = ((Math.min(frame.width, frame.height) / 4) * worldMetres(middle.latitude)) / frame.scale;
  [isDrawing, frame.isChosen] = [false, true];
  choosePlace({ ...middle, metres: Number(metres.toPrecision(2)) }, from);
}

/** @type {Record<string, (chart: HTMLElement) => void>} */
const keys = {
  ArrowLeft: () => pan(-keyStep, 0),
  ArrowRight: () => pan(keyStep, 0),
  ArrowUp: () => pan(0, -keyStep),
  ArrowDown: () => pan(0, keyStep),
  '+': () => zoom(zoomStep),
  '=': () => zoom(zoomStep),
  '-': () => zoom(1 / zoomStep),
  Enter: chooseMiddle,
};

/** @param {KeyboardEvent} event @param {HTMLElement} chart */
function keydown(event, chart) {
  if (!Object.hasOwn(keys, event.key) || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  keys[event.key](chart);
}

document.addEventListener(
  'wheel',
  (event) => {
    const chart = event.target instanceof Element && event.target.closest('.chart svg');
    if (!chart) return;
    event.preventDefault();
    zoom(event.deltaY < 0 ? 1.2 : 1 / 1.2, pixelOf(event, chart));
    redrawSmoothly();
  },
  { passive: false },
);

const resizing = new ResizeObserver(
  ([
    {
      contentRect: { width, height },
    },
  ]) => {
    if (width === 0) return;
    Object.assign(frame, { width: Math.round(width), height: Math.round(height) });
    redrawSmoothly();
  },
);
/** @type {Element | null} */
let measured = null;

/** It is called after each drawing, since that may have made a new element. */
export function measureMap() {
  const canvas = document.querySelector('.chart .canvas');
  if (canvas === measured) return;
  resizing.disconnect();
  if (canvas) resizing.observe(canvas);
  measured = canvas;
  redrawViews();
}

/** What the map leaves out. @param {ReturnType<typeof units>} drawn */
function limits({ hidden, hiddenInDistress }) {
  const { locations, aliases } = known;
  const isEmpty = locations.isKnown && locations.total === 0 && !aliases.entries.some((alias) => alias.areas?.length);
  return [
    isDrawing && 'Drag from the middle of the circle to its edge',
    locations.trouble && `the locations are unknown: ${locations.trouble}`,
    !locations.trouble && isEmpty && 'no user has reported a location',
    locations.entries.length < locations.total &&
      `the latest ${numeral(locations.entries.length)} of ${numeral(locations.total)} locations, and all in distress`,
    aliases.entries.length < aliases.total && `the areas of ${numeral(aliases.entries.length)} of ${numeral(aliases.total)} aliases`,
    hidden > 0 && `${numeral(hidden)} out of sight${hiddenInDistress > 0 ? `, ${hiddenInDistress} of them in distress` : ''}`,
  ]
    .filter(Boolean)
    .join(' · ');
}

export function chart() {
  fitUnlessChosen();
  const [drawn, circle] = [units(), draggedCircle() ?? chosenPlace()];
  const note = limits(drawn);
  /** @param {MouseEvent} event @param {HTMLElement} element */
  const beginCircle = (event, element) => (event.detail === 0 ? chooseMiddle(element) : (isDrawing = !isDrawing));
  const label =
    'Map. The arrow keys move it, plus and minus zoom, and Enter chooses the place at its middle. The Users view lists the locations.';
  return h(
    isDrawing ? 'section.card.chart.drawing' : 'section.card.chart',
    { 'data-key': 'map', 'aria-label': 'Map' },
    head(
      'Map',
      '',
      button('Draw a circle', beginCircle, { 'aria-pressed': String(isDrawing) }),
      button('+', () => zoom(zoomStep), { 'aria-label': 'Zoom in' }),
      button('−', () => zoom(1 / zoomStep), { 'aria-label': 'Zoom out' }),
      button('Fit', () => (frame.isChosen = false)),
    ),
    h(
      'div.canvas',
      {},
      h(
        'svg',
        {
          tabindex: 0,
          role: 'application',
          'aria-label': label,
          keydown,
          pointerdown,
          pointermove,
          pointerup,
          pointercancel: () => (drag = undefined),
        },
        background(),
        areaLayer(),
        circle && circleLayer(circle),
        unitLayer(drawn.visible),
        scaleBar(),
        h('path.middle', { d: `M${frame.width / 2 - 10} ${frame.height / 2}h20m-10-10v20` }),
      ),
      note && h('p.map-note', {}, note),
      tiles.attribution && h('span.attribution', {}, tiles.attribution),
    ),
  );
}
