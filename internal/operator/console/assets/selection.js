// What the panel of details shows, and what it showed before.
import { byId } from './dom.js';
import { redrawNow } from './redraw.js';

/** @typedef {'user' | 'group' | 'call' | 'alias' | 'emergency' | 'place'} Kind */
/** @typedef {{kind: Kind, id: string}} Subject */

const maxTrail = 20;

/** @type {Subject[]} */
let trail = [];
/** @type {HTMLElement | undefined} It gets the focus back. */
let origin;

export const subject = () => trail.at(-1);

export const canGoBack = () => trail.length > 1;

/** @param {Subject} next @param {HTMLElement} [from] The button that asks. Without one, the focus stays where it is. */
export function open(next, from) {
  const isWithin = from !== undefined && byId('details').contains(from);
  trail = [...(isWithin ? trail.slice(-maxTrail) : []), next];
  if (!isWithin) origin = from;
  redrawNow();
  if (from) byId('details').querySelector('h2')?.focus();
}

export function goBack() {
  trail.pop();
  redrawNow();
  byId('details').querySelector('h2')?.focus();
}

export function close() {
  const hadFocus = byId('details').contains(document.activeElement);
  trail = [];
  redrawNow();
  if (hadFocus) (origin?.isConnected ? origin : byId('view')).focus();
}
