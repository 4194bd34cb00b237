// Which part of the world the map shows.
import { known, peopleIn, positionOf } from './model.js';
import { positionIn, project, unproject } from './projection.js';

/** @typedef {import('./projection.js').Point} Point */
/** @typedef {Point & {scale: number}} View Its middle, and the world's width in pixels. */

const scales = { least: 256, most: 256 * 2 ** 20, ofOnePlace: 256 * 2 ** 14 };

/** The size is that of the element, so that a unit is a pixel and labels keep their size. */
export const frame = { x: 0.5, y: 0.5, scale: scales.least, width: 600, height: 400, isChosen: false };

/** @param {import('./model.js').Position} at */
export function toScreen(at) {
  const { x, y } = project(at);
  return { x: frame.width / 2 + (x - frame.x) * frame.scale, y: frame.height / 2 + (y - frame.y) * frame.scale };
}

/** @param {Point} pixel */
export const fromScreen = ({ x, y }) =>
  unproject({ x: frame.x + (x - frame.width / 2) / frame.scale, y: frame.y + (y - frame.height / 2) / frame.scale });

/** @param {number} right @param {number} down In pixels. */
export function pan(right, down) {
  const within = (/** @type {number} */ value) => Math.max(0, Math.min(1, value));
  Object.assign(frame, { x: within(frame.x + right / frame.scale), y: within(frame.y + down / frame.scale), isChosen: true });
}

/** @param {number} factor @param {Point} about The pixel that stays where it is. */
export function zoom(factor, about = { x: frame.width / 2, y: frame.height / 2 }) {
  const [right, down] = [about.x - frame.width / 2, about.y - frame.height / 2];
  pan(right, down);
  frame.scale = Math.max(scales.least, Math.min(scales.most, frame.scale * factor));
  pan(-right, -down);
}

/** @param {import('./model.js').Position} at */
export function lookAt(at) {
  Object.assign(frame, project(at), { scale: Math.max(frame.scale, scales.ofOnePlace), isChosen: true });
}

/** @param {number[]} values */
const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

/** Leaves out the few that are far from the rest, which would shrink all else to a dot. @param {Point[]} points */
function withoutOutliers(points) {
  const middle = { x: median(points.map((p) => p.x)), y: median(points.map((p) => p.y)) };
  const away = (/** @type {Point} */ p) => Math.hypot(p.x - middle.x, p.y - middle.y);
  const limit = Math.max(10 * median(points.map(away)), 1 / 2000);
  return points.filter((p) => away(p) <= limit);
}

/** A receiver with no fix often reports this. @param {import('./model.js').Position} at */
const isNullIsland = (at) => at.latitude === 0 && at.longitude === 0;

/** @type {{of: unknown[], points: Point[]}} The points to fit, and the lists that they come from. */
let usual = { of: [], points: [] };

function usualPoints() {
  const [aliases, locations] = [known.aliases.entries, known.locations.entries];
  if (usual.of[0] === aliases && usual.of[1] === locations) return usual.points;
  const shapes = aliases.flatMap((alias) => [...(alias.areas ?? []).map((area) => area.geometry), alias.allowed_area ?? []].flat());
  const corners = shapes.flatMap((shape) => shape.coordinates.flat(2)).map((pair) => project(positionIn(pair)));
  usual = { of: [aliases, locations], points: [...corners, ...withoutOutliers(locations.filter((at) => !isNullIsland(at)).map(project))] };
  return usual.points;
}

/** Until it is moved, the map fits the areas, most users, and everyone in distress. */
export function fitUnlessChosen() {
  if (frame.isChosen) return;
  const distress = known.emergencies.entries.flatMap((e) => peopleIn(e).flatMap((user) => positionOf(e, user) ?? []));
  const points = [...usualPoints(), ...distress.filter((at) => !isNullIsland(at)).map(project)];
  if (points.length === 0) return;
  let [west, north, east, south] = [1, 1, 0, 0];
  for (const { x, y } of points)
    [west, north, east, south] = [Math.min(west, x), Math.min(north, y), Math.max(east, x), Math.max(south, y)];
  const scale = 0.8 * Math.min(frame.width / (east - west), frame.height / (south - north));
  Object.assign(frame, {
    x: (west + east) / 2,
    y: (north + south) / 2,
    scale: Math.max(scales.least, Math.min(scales.ofOnePlace * 4, scale)),
  });
}
