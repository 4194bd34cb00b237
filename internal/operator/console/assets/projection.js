// The Web Mercator projection, which map tiles use, and what else the map must compute.
import { known } from './model.js';

/** @typedef {import('./model.js').Position} Position */
/** @typedef {{x: number, y: number}} Point The world is a square from 0 to 1, from the north-west. */

/** In metres. */
export const equator = 2 * Math.PI * 6371008.8;
/** The latitude at which the square ends. */
const lastLatitude = 85.05;
const radians = Math.PI / 180;

/** @param {Position} at @returns {Point} */
export function project({ latitude, longitude }) {
  const limited = Math.max(-lastLatitude, Math.min(lastLatitude, latitude));
  return { x: longitude / 360 + 0.5, y: 0.5 - Math.asinh(Math.tan(limited * radians)) / (2 * Math.PI) };
}

/** @param {Point} point @returns {Position} */
export function unproject({ x, y }) {
  return { latitude: Math.atan(Math.sinh((0.5 - y) * 2 * Math.PI)) / radians, longitude: (x - Math.floor(x) - 0.5) * 360 };
}

/** GeoJSON has the longitude first. @param {number[]} pair */
export const positionIn = ([longitude, latitude]) => ({ latitude, longitude });

/** How many metres the world's width stands for at a latitude. @param {number} latitude */
export const worldMetres = (latitude) => equator * Math.cos(latitude * radians);

/** In metres, by the haversine formula. @param {Position} a @param {Position} b */
export function distance(a, b) {
  const half = (/** @type {number} */ degrees) => Math.sin((degrees * radians) / 2) ** 2;
  const chord =
    half(b.latitude - a.latitude) + Math.cos(a.latitude * radians) * Math.cos(b.latitude * radians) * half(b.longitude - a.longitude);
  return (equator / Math.PI) * Math.asin(Math.sqrt(Math.min(1, chord)));
}

/** By the even-odd rule. @param {import('./model.js').Shape} shape @param {Position} at */
export function contains(shape, { latitude, longitude }) {
  const crossings = (/** @type {number[][]} */ ring) =>
    ring.filter(([x1, y1], i) => {
      const [x2, y2] = ring[(i + 1) % ring.length];
      return y1 > latitude !== y2 > latitude && longitude < x1 + ((latitude - y1) / (y2 - y1)) * (x2 - x1);
    }).length;
  return shape.coordinates.some((polygon) => polygon.reduce((sum, ring) => sum + crossings(ring), 0) % 2 === 1);
}

/** @type {WeakMap<object, Map<string, string | undefined>>} The banner asks for the same few places at every drawing. */
const areasFound = new WeakMap();

/** The name of an alias's area that a position is in. @param {Position} at */
export function areaAt(at) {
  const [aliases, key] = [known.aliases.entries, `${at.latitude} ${at.longitude}`];
  const found = areasFound.get(aliases) ?? new Map();
  areasFound.set(aliases, found);
  if (!found.has(key)) {
    found.set(
      key,
      aliases.flatMap((alias) => alias.areas ?? []).find((area) => !area.name.startsWith('#') && contains(area.geometry, at))?.name,
    );
  }
  return found.get(key);
}

/** @param {number} metres */
export const lengthOf = (metres) => (metres < 1000 ? `${Math.round(metres)} m` : `${Number((metres / 1000).toPrecision(3))} km`);
