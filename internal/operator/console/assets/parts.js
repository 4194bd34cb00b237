// What the views are made of.
import { ask } from './dialog.js';
import { h } from './dom.js';
import { mayDispatch, known } from './model.js';
import { nameOf } from './names.js';
import { causeOf } from './nodes.js';
import { numeral } from './numbers.js';
import { redraw } from './redraw.js';
import { open } from './selection.js';
import { warn } from './toasts.js';
import { outdate } from './watch.js';

/** @typedef {import('./dom.js').Child} Child */
/** @typedef {Pick<import('./model.js').List<unknown>, 'isKnown' | 'trouble'> & {missing?: number[]}} Knowledge */

/** @param {string} title @param {Child} note @param {...Child} tools */
export const head = (title, note, ...tools) => h('div.head', {}, h('h2', {}, title), h('span.quiet', {}, note), tools);

/** What an empty list means. It never says "none" for "unknown". @param {string} what @param {Knowledge} list */
export function absence(what, { isKnown, trouble, missing = [] }) {
  if (trouble) return `The ${what} are unknown: ${trouble}.`;
  if (!isKnown) return `Reading the ${what}…`;
  return missing.length > 0 ? `No ${what} are known here. There may be some elsewhere.` : `No ${what}.`;
}

/**
 * @param {{title: string, list: Knowledge, note?: string, tools?: Child[], foot?: Child}} about
 * @param {string[]} columns
 * @param {Child[]} rows
 */
export function table({ title, list, note, tools = [], foot }, columns, rows) {
  const headings = h(
    'thead',
    {},
    h(
      'tr',
      {},
      columns.map((name) => h('th', { scope: 'col' }, name || h('span.unseen', {}, 'Actions'))),
    ),
  );
  return h(
    'section.card',
    { 'data-key': title, 'aria-label': title },
    head(title, note, ...tools),
    rows.length > 0 && list.trouble && h('p.caution', {}, `This may be out of date: ${list.trouble}.`),
    rows.length > 0
      ? h('div.scroll', {}, h('table', {}, headings, h('tbody', {}, rows)))
      : h('p.empty', {}, absence(title.toLowerCase(), list)),
    foot,
  );
}

/** @param {string} key @param {boolean} grave @param {...(Child | Child[])} cells */
export const row = (key, grave, ...cells) =>
  h(
    grave ? 'tr.grave' : 'tr',
    { 'data-key': key },
    cells.map((cell) => h('td', {}, cell)),
  );

/** @param {number} shown @param {number} total */
export const portion = (shown, total) => (shown < total ? `${numeral(shown)} of ${numeral(total)}` : '');

/** @param {'good' | 'warn' | ''} tone @param {string} text */
export const state = (tone, text) => h(`span.state.${tone}`, {}, text);

/** @param {string} level */
export const levelName = (level) => level.replace('-', ' ').toUpperCase();

/** @param {string | false | undefined} level */
export const tag = (level) => level && h(`span.tag.${level}`, {}, levelName(level));

/** @param {string} label @param {import('./dom.js').Handler} click @param {import('./dom.js').Attributes} attributes */
export const button = (label, click, attributes = {}) => h('button', { type: 'button', 'data-key': label, click, ...attributes }, label);

/** A name that opens its details. @param {import('./selection.js').Kind} kind @param {string} id */
export function opener(kind, id, label = nameOf(id)) {
  return h('button.link', { type: 'button', 'data-key': id, click: (_, element) => open({ kind, id }, element) }, label);
}

/** @param {string} label @param {Child} control */
export const field = (label, control) => h('label', { 'data-key': label }, label, control);

/** Says so if something fails that nobody waits for. @param {string} what @param {Promise<unknown>} attempt */
export function report(what, attempt) {
  return attempt.catch((error) => warn(`${what}: ${causeOf(error)}.`)).finally(redraw);
}

/**
 * A button that asks before it changes anything. A read-only token gets none.
 * @param {string} label
 * @param {string} question
 * @param {string[]} path
 * @param {import('./link.js').Asking} asking
 */
export function order(label, question, path, asking = { method: 'DELETE' }) {
  const act = async () => {
    await known.link?.ask(path, asking);
    outdate();
  };
  return mayDispatch() && button(label, () => ask({ title: question, yes: 'Yes', act }), { 'aria-haspopup': 'dialog' });
}

/** @param {import('./model.js').Position} at */
export const coordinates = (at) => `${at.latitude.toFixed(4)}, ${at.longitude.toFixed(4)}`;
