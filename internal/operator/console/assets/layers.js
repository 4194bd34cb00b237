// What the map is drawn from, bottom to top.
import { age } from './clock.js';
import { h } from './dom.js';
import { frame, fromScreen, toScreen } from './frame.js';
import { known, peopleIn, positionOf } from './model.js';
import { nameOf, short } from './names.js';
import { lengthOf, positionIn, worldMetres } from './projection.js';
import { redraw } from './redraw.js';

/** With more than this, names would hide each other. */
const maxLabels = 60;
const [tileSize, deepestTiles] = [256, 19];

/** The operator's tile server, if there is one. */
export const tiles = { url: '', attribution: '' };
fetch('console/tiles.json')
  .then((answer) => answer.json())
  .then(
    (given) => {
      Object.assign(tiles, given);
      redraw();
    },
    () => {},
  ); // The map needs no background.

/** @param {number} value */
const round = (value) => Math.round(10 * value) / 10;

/** @param {import('./projection.js').Point} pixel */
const isInSight = ({ x, y }) => x >= 0 && x <= frame.width && y >= 0 && y <= frame.height;

function tileLayer() {
  const z = Math.min(deepestTiles, Math.round(Math.log2(frame.scale / tileSize)));
  const [count, size] = [2 ** z, frame.scale / 2 ** z];
  const [left, top] = [frame.x * frame.scale - frame.width / 2, frame.y * frame.scale - frame.height / 2];
  const range = (/** @type {number} */ from, /** @type {number} */ length) =>
    Array.from({ length: Math.ceil(length / size) + 1 }, (_, i) => Math.floor(from / size) + i).filter((n) => n >= 0 && n < count);
  return h(
    'g.tiles',
    {},
    range(left, frame.width).flatMap((x) =>
      range(top, frame.height).map((y) =>
        h('image', {
          'data-key': `${z}/${x}/${y}`,
          href: tiles.url.replace('{z}', `${z}`).replace('{x}', `${x}`).replace('{y}', `${y}`),
          x: round(x * size - left),
          y: round(y * size - top),
          width: size + 0.5,
          height: size + 0.5,
        }),
      ),
    ),
  );
}

/** The least of 1, 2 or 5 times a power of ten that is at least so much. @param {number} least */
function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * ([1, 2, 5].find((n) => n * power >= least) ?? 10);
}

function gridLayer() {
  const middle = fromScreen({ x: frame.width / 2, y: frame.height / 2 });
  const step = roundStep((360 * 130) / frame.scale);
  const around = (/** @type {number} */ degrees, /** @type {number} */ limit) =>
    Array.from({ length: 41 }, (_, i) => Number(((Math.round(degrees / step) + i - 20) * step).toFixed(6))).filter(
      (d) => Math.abs(d) <= limit,
    );
  const meridians = around(middle.longitude, 180).map((d) => ({ d, x: round(toScreen({ ...middle, longitude: d }).x) }));
  const parallels = around(middle.latitude, 85).map((d) => ({ d, y: round(toScreen({ ...middle, latitude: d }).y) }));
  return h(
    'g.grid',
    {},
    meridians
      .filter(({ x }) => isInSight({ x, y: 0 }))
      .flatMap(({ d, x }) => [h('line', { x1: x, x2: x, y1: 0, y2: frame.height }), h('text', { x: x + 5, y: 15 }, `${d}°`)]),
    parallels
      .filter(({ y }) => isInSight({ x: 0, y }))
      .flatMap(({ d, y }) => [h('line', { y1: y, y2: y, x1: 0, x2: frame.width }), y > 40 && h('text', { x: 6, y: y - 5 }, `${d}°`)]),
  );
}

export const background = () => (tiles.url ? tileLayer() : gridLayer());

/** @param {import('./model.js').Shape} shape */
function outline(shape) {
  const rings = shape.coordinates.flat().map((ring) => ring.map((pair) => toScreen(positionIn(pair))));
  let [left, top, right, bottom] = [Infinity, Infinity, -Infinity, -Infinity];
  for (const { x, y } of rings.flat())
    [left, top, right, bottom] = [Math.min(left, x), Math.min(top, y), Math.max(right, x), Math.max(bottom, y)];
  if (right < 0 || bottom < 0 || left > frame.width || top > frame.height) return undefined;
  const steps = (/** @type {typeof rings[0]} */ ring) =>
    ring.map(({ x, y }) => `${Math.round(x)} ${Math.round(y)}`).filter((p, i, all) => p !== all[i - 1]);
  return {
    d: rings.map((ring) => `M${steps(ring).join('L')}Z`).join(''),
    width: right - left,
    x: (left + right) / 2,
    y: top + (bottom - top) / 4,
  };
}

/** @type {{key: string, of: unknown, layer: import('./dom.js').View}} Areas can have many corners, and seldom change. */
let drawnAreas = { key: '', of: undefined, layer: h('g') };

export function areaLayer() {
  const [key, aliases] = [JSON.stringify(frame), known.aliases.entries];
  if (drawnAreas.key !== key || drawnAreas.of !== aliases) {
    const areas = aliases.flatMap((alias) =>
      (alias.areas ?? []).flatMap(({ name, geometry }) => {
        const drawn = outline(geometry);
        return drawn ? [{ ...drawn, name }] : [];
      }),
    );
    const allowed = aliases.map((alias) => alias.allowed_area && outline(alias.allowed_area)?.d).join('');
    const labels = areas
      .filter((area) => area.width > 60)
      .slice(0, maxLabels)
      .map(({ x, y, name }) => h('text', { x: round(x), y: round(y) }, name));
    drawnAreas = {
      key,
      of: aliases,
      layer: h(
        'g.area',
        {},
        h('path.allowed', { d: allowed }),
        areas.map(({ d }) => h('path', { d })),
        labels,
      ),
    };
  }
  return drawnAreas.layer;
}

/** Everyone who is in sight, with a pixel. Those in distress come from the emergencies, and so are there whatever the limit. */
export function units() {
  const distress = new Map(known.emergencies.entries.flatMap((e) => peopleIn(e).map((user) => [user, positionOf(e, user)])));
  /** @param {import('./model.js').Sighting} sighting */
  const unitOf = (sighting) => {
    const { x, y } = toScreen(sighting);
    return { x, y, user: sighting.user, at: sighting.at, fresh: sighting.fresh, inDistress: distress.has(sighting.user) };
  };
  const calm = known.locations.entries.filter((l) => !distress.get(l.user)).map(unitOf);
  const urgent = [...distress].flatMap(([user, at]) => (at ? [unitOf({ at: '', fresh: true, ...at, user })] : []));
  const all = [...calm, ...urgent];
  const visible = all.filter(isInSight);
  return { visible, hidden: all.length - visible.length, hiddenInDistress: all.filter((u) => u.inDistress && !isInSight(u)).length };
}

/** @param {ReturnType<typeof units>['visible']} visible */
export function unitLayer(visible) {
  const talking = new Set([...known.bursts.values()].filter((burst) => !burst.hasEnded).map((burst) => burst.user));
  const isCrowded = visible.length > maxLabels;
  // A crowd is a few paths of dots, since thousands of elements would be slow to draw.
  const dots = (/** @type {string} */ kind, /** @type {(unit: typeof visible[0]) => boolean} */ isOfKind) =>
    h(`path.crowd.${kind}`, {
      d: visible
        .filter((u) => !u.inDistress && isOfKind(u))
        .map((u) => `M${Math.round(u.x)} ${Math.round(u.y)}h0`)
        .join(''),
    });
  const single = (/** @type {typeof visible[0]} */ u) =>
    h(
      ['g.unit', !u.fresh && 'old', talking.has(u.user) && 'talking', u.inDistress && 'distress'].filter(Boolean).join('.'),
      { 'data-key': u.user, transform: `translate(${round(u.x)} ${round(u.y)})` },
      h('title', {}, short(u.user), u.at && `, ${age(u.at)} ago`),
      h('circle', { r: 6 }),
      h('text', { x: 11, y: 5 }, nameOf(u.user)),
    );
  return h(
    'g',
    { 'data-key': 'units' },
    isCrowded && [dots('old', (u) => !u.fresh), dots('', (u) => u.fresh), dots('talking', (u) => talking.has(u.user))],
    visible.filter((u) => !isCrowded || u.inDistress).map(single),
  );
}

/** @param {import('./model.js').Position & {metres: number}} circle */
export function circleLayer(circle) {
  const { x, y } = toScreen(circle);
  const r = (circle.metres * frame.scale) / worldMetres(circle.latitude);
  return h(
    'g.chosen',
    { 'data-key': 'chosen', transform: `translate(${round(x)} ${round(y)})` },
    h('circle', { r: round(r) }),
    h('path', { d: 'M-7 0H7M0-7V7' }),
    r > 0 && h('text', { y: round(-r - 7) }, lengthOf(circle.metres)),
  );
}

export function scaleBar() {
  const metresToPixel = worldMetres(fromScreen({ x: 0, y: frame.height / 2 }).latitude) / frame.scale;
  const metres = roundStep(60 * metresToPixel);
  return h(
    'g.scale',
    { 'data-key': 'scale', transform: `translate(12 ${frame.height - 12})` },
    h('path', { d: `M0-5V0H${round(metres / metresToPixel)}V-5` }),
    h('text', { x: 4, y: -7 }, lengthOf(metres)),
  );
}
