// A chart of alias areas and last locations. It has no base map, so it needs nothing from outside.
import { h } from './dom.js';
import { age, known, short, some } from './model.js';
import { head } from './parts.js';

/** With more than this, names would hide each other. They still show under the pointer. */
const maxLabels = 60;

/** @typedef {{longitude: number, latitude: number, scale: number}} Frame The middle, and the units to a degree of latitude. */

/** @type {Frame | undefined} Until it is moved, the chart fits all that it has. */
let chosen;
/** @type {Frame} */
let drawn = { longitude: 0, latitude: 0, scale: 1 };

/** @param {number} latitude */
const squeeze = (latitude) => Math.max(0.05, Math.cos((latitude * Math.PI) / 180));

/** Moves the chart by so many units, and magnifies it. @param {number} right @param {number} down @param {number} factor */
export function move(right, down, factor) {
  const { longitude, latitude, scale } = chosen ?? drawn;
  chosen = {
    longitude: longitude + right / scale / squeeze(latitude), latitude: Math.min(90, Math.max(-90, latitude - down / scale)),
    scale: Math.min(2e6, Math.max(2, scale * factor)),
  };
}

export function fit() {
  chosen = undefined;
}

/** @param {number[][]} points */
function bounds(points) {
  let [west, south, east, north] = [180, 90, -180, -90];
  for (const [x, y] of points) [west, south, east, north] = [Math.min(west, x), Math.min(south, y), Math.max(east, x), Math.max(north, y)];
  return { west, south, east, north };
}

/** @param {number[][]} points @param {number} width @param {number} height @returns {Frame} */
function frameOf(points, width, height) {
  const { west, south, east, north } = bounds(points);
  const latitude = (south + north) / 2;
  const scale = 0.82 * Math.min(width / Math.max(0.01, (east - west) * squeeze(latitude)), height / Math.max(0.01, north - south));
  return { longitude: (west + east) / 2, latitude, scale };
}

/** Round numbers of degrees, about 130 units apart. @param {number} middle @param {number} scale @param {number} units */
function ticks(middle, scale, units) {
  const power = 10 ** Math.floor(Math.log10(130 / scale));
  const step = power * ([1, 2, 5].find((n) => n * power * scale >= 110) ?? 10);
  const count = Math.ceil(units / scale / step);
  return Array.from({ length: 2 * count + 1 }, (_, i) => Number(((Math.round(middle / step) + i - count) * step).toFixed(6)));
}

/** @param {number} width @param {number} height */
export function chart(width, height) {
  const areas = known.aliases.aliases.flatMap((alias) => [
    ...(alias.allowed_area ? [{ alias, name: '', users: [], geometry: alias.allowed_area }] : []),
    ...(alias.areas ?? []).map((area) => ({ alias, users: [], ...area })),
  ]);
  const { locations, total } = known.locations;
  const points = [...areas.flatMap((area) => area.geometry.coordinates.flat(2)), ...locations.map((l) => [l.longitude, l.latitude])];
  if (points.length === 0) return h('section.card.chart', {}, head('Map', ''), h('p.empty', {}, 'No alias has an area, and no user has reported a location.'));

  const { longitude, latitude, scale } = (drawn = chosen ?? frameOf(points, width, height));
  const x = (/** @type {number} */ degrees) => Math.round(10 * (width / 2 + (degrees - longitude) * scale * squeeze(latitude))) / 10;
  const y = (/** @type {number} */ degrees) => Math.round(10 * (height / 2 - (degrees - latitude) * scale)) / 10;
  const grid = h('g.grid', {},
    ticks(longitude, scale * squeeze(latitude), width).flatMap((d) => [h('line', { x1: x(d), x2: x(d), y1: -height, y2: 2 * height }), h('text', { x: x(d) + 5, y: height - 6 }, `${d}°`)]),
    ticks(latitude, scale, height).flatMap((d) => [h('line', { y1: y(d), y2: y(d), x1: -width, x2: 2 * width }), h('text', { x: 6, y: y(d) - 5 }, `${d}°`)]));

  const outlines = areas.map(({ alias, name, users, geometry }) => {
    const rings = geometry.coordinates.flat();
    const { west, east, north, south } = bounds(rings[0]);
    return h(name ? 'g.area' : 'g.area.allowed', {},
      h('title', {}, `${short(alias.id)}: ${name ? `${name}, for ${some(users) || 'nobody'}` : 'its allowed area'}`),
      h('path', { d: rings.map((ring) => `M${ring.map(([east, north]) => `${x(east)} ${y(north)}`).join('L')}Z`).join('') }),
      name && x(east) - x(west) > 60 && h('text', { x: x((west + east) / 2), y: y(north - (north - south) / 4) }, name));
  });

  const distress = new Set(known.emergencies.flatMap((e) => [...e.users, ...e.alerts]));
  const talking = new Set(known.sessions.map((s) => s.talker));
  const inSight = locations.filter((l) => Math.abs(x(l.longitude) - width / 2) < width && Math.abs(y(l.latitude) - height / 2) < height);
  const units = inSight.toSorted((a, b) => Number(distress.has(a.user)) - Number(distress.has(b.user)) || a.user.localeCompare(b.user)).map((l) =>
    h(['g.unit', l.fresh ? '' : 'old', talking.has(l.user) ? 'talking' : '', distress.has(l.user) ? 'distress' : ''].join('.'),
      { 'data-key': l.user, transform: `translate(${x(l.longitude)} ${y(l.latitude)})` },
      h('title', {}, `${short(l.user)}, ${age(l.at)} ago`), h('circle', { r: 5.5 }),
      (inSight.length <= maxLabels || distress.has(l.user)) && h('text', { x: 10, y: 4.5 }, short(l.user))));

  const button = (/** @type {string} */ action, /** @type {string} */ label, /** @type {string} */ text) => h('button', { 'data-action': action, 'aria-label': label }, text);
  return h('section.card.chart', {},
    head('Map', locations.length < total ? `the latest ${locations.length} of ${total} locations` : 'alias areas and last locations',
      button('zoom-in', 'Zoom in', '+'), button('zoom-out', 'Zoom out', '−'), button('fit', 'Fit all', 'Fit')),
    h('svg', { viewBox: `0 0 ${width} ${height}`, tabindex: 0, role: 'img', 'aria-label': 'Map. The arrow keys move it, and plus and minus zoom. The Users view lists the locations.' },
      grid, h('g', {}, outlines), h('g', {}, units)));
}
