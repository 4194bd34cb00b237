// What the panel of details is made of.
import { h } from './dom.js';
import { numeral } from './numbers.js';
import { button, opener } from './parts.js';
import { subject } from './selection.js';

/** @typedef {import('./dom.js').Child} Child */

const pageSize = 25;

/** @type {{subject: unknown, counts: Map<string, number>}} How many entries of each list the user has asked to see. */
let shown = { subject: undefined, counts: new Map() };

/** @param {Record<string, Child | Child[]>} pairs Those with no value are left out. */
export const facts = (pairs) =>
  h(
    'dl',
    {},
    Object.entries(pairs)
      .filter(([, value]) => value || value === 0)
      .flatMap(([name, value]) => [h('dt', {}, name), h('dd', {}, value)]),
  );

/** @param {...(Child | Child[])} buttons */
export const actions = (...buttons) => h('div.actions', {}, ...buttons);

/**
 * A list of any length, of which every entry can be reached.
 * @template T
 * @param {string} title
 * @param {T[]} entries
 * @param {(entry: T) => Child | Child[]} draw
 */
export function listing(title, entries, draw, none = 'None') {
  if (shown.subject !== subject()) shown = { subject: subject(), counts: new Map() };
  const count = shown.counts.get(title) ?? pageSize;
  const more = () => shown.counts.set(title, 4 * count);
  return h(
    'section',
    { 'data-key': title, 'aria-label': title },
    h('h3', {}, title, entries.length > 0 && h('span.quiet', {}, ` ${numeral(entries.length)}`)),
    entries.length > 0
      ? h(
          'ul',
          {},
          entries.slice(0, count).map((entry) => h('li', {}, draw(entry))),
        )
      : h('p.quiet', {}, none),
    entries.length > count && button(`Show more of the ${numeral(entries.length)}`, more),
  );
}

/** @param {string} title @param {import('./selection.js').Kind} kind @param {string[]} [ids] */
export const openers = (title, kind, ids = []) => listing(title, ids, (id) => opener(kind, id));

/** What to show in place of an answer, or above an old one. @param {{answer: unknown, trouble: string}} inquiry */
export function doubt({ answer, trouble }) {
  if (trouble) return h('p.caution', {}, `${answer ? 'This may be out of date' : 'This is unknown'}: ${trouble}.`);
  return !answer && h('p.quiet', {}, 'Reading…');
}
