// What the views are made of.
import { h } from './dom.js';
import { known } from './model.js';

/** @typedef {import('./dom.js').Child} Child */

/** @param {string} title @param {Child} note @param {...Child} buttons */
export const head = (title, note, ...buttons) => h('div.head', {}, h('h2', {}, title), h('span.quiet', {}, note), buttons);

/**
 * @param {string} title
 * @param {string} note
 * @param {string[]} columns
 * @param {Element[]} rows
 */
export function table(title, note, columns, rows) {
  const headings = h('thead', {}, h('tr', {}, columns.map((name) => h('th', { scope: 'col' }, name || h('span.unseen', {}, 'Action')))));
  return h('section.card', { 'data-key': title, 'aria-label': title }, head(title, note),
    rows.length > 0 ? h('table', {}, headings, h('tbody', {}, rows)) : h('p.empty', {}, `No ${title.toLowerCase()}.`));
}

/** @param {string} key @param {boolean} grave @param {...(Child | Child[])} cells */
export const row = (key, grave, ...cells) => h(grave ? 'tr.grave' : 'tr', { 'data-key': key }, cells.map((cell) => h('td', {}, cell)));

/** @param {number} shown @param {number} total */
export const portion = (shown, total) => (shown < total ? `the first ${shown.toLocaleString()} of ${total.toLocaleString()}` : '');

/** @param {'good' | 'warn' | ''} tone @param {string} text */
export const state = (tone, text) => h(`span.state.${tone}`, {}, text);

/** @param {string} level */
export const levelName = (level) => level.replace('-', ' ').toUpperCase();

/** @param {string | false | undefined} level */
export const tag = (level) => level && h(level === 'imminent-peril' ? 'span.tag.imminent-peril' : 'span.tag', {}, levelName(level));

/**
 * A button that asks before it changes anything. A read-only token gets none.
 * @param {string} label
 * @param {string} question
 * @param {string[]} path
 * @param {object} [patch] Without one, the request is a DELETE.
 */
export function order(label, question, path, patch) {
  return known.me.role === 'admin' && h('button', {
    'data-key': label, 'data-action': 'ask', 'data-question': question,
    'data-path': path.map(encodeURIComponent).join('/'), 'data-patch': patch && JSON.stringify(patch),
  }, label);
}
