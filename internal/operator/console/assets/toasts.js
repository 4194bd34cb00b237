// Short news, which goes away by itself. A screen reader reads each as it comes.
import { byId, h } from './dom.js';

const maxToasts = 3;

/** @param {string} id @param {Element} item @param {number} life In milliseconds. */
function add(id, item, life) {
  const region = byId(id);
  region.append(item);
  if (region.childElementCount > maxToasts) region.firstElementChild?.remove();
  setTimeout(() => item.remove(), life);
}

/** @param {string} text */
export const tell = (text) => add('toasts', h('p.toast', {}, text), 6000);

/** @param {string} text */
export const warn = (text) => add('toasts', h('p.toast.warn', {}, text), 12000);

/** For a screen reader alone, which breaks off what it is reading. @param {string} text */
export const announce = (text) => add('announcer', h('p', {}, text), 20000);
