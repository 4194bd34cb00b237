// The search field and the paging of whichever list is shown.
import { h } from './dom.js';
import { button } from './parts.js';
import { redrawNow } from './redraw.js';
import { paging } from './watch.js';

/** What the user has typed into the view's search field. */
export let filter = '';
/** A node reads every user for a search, so it is asked only when the typing has paused for so many milliseconds. */
const typingPause = 150;
let typingTimer = 0;

export function resetSearch() {
  filter = '';
  clearTimeout(typingTimer);
  Object.assign(paging, { search: '', after: '' });
}

/** @param {string} label */
export function searchField(label) {
  /** @param {Event} _ @param {HTMLInputElement} field */
  const input = (_, field) => {
    filter = field.value.trim().toLowerCase();
    clearTimeout(typingTimer);
    typingTimer = setTimeout(() => {
      Object.assign(paging, { search: filter, after: '' });
      redrawNow();
    }, typingPause);
  };
  return h('input', { id: 'search', type: 'search', placeholder: `${label}  ( / )`, 'aria-label': label, input });
}

/** @param {import('./model.js').List<unknown>} list */
export function pager({ next }) {
  return (
    (next || paging.after) &&
    h(
      'div.foot',
      {},
      button('First page', () => (paging.after = ''), { 'aria-disabled': !paging.after && 'true' }),
      button('Next page', () => (paging.after = next || paging.after), { 'aria-disabled': !next && 'true' }),
    )
  );
}
