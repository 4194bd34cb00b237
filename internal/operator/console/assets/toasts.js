// Short news, which goes away by itself. A screen reader reads each as it comes.
import { build, byId, h } from './dom.js';

const maxToasts = 3;

/** @param {string} id @param {import('./dom.js').View} view @param {number} life In milliseconds. */
function add(id, view, life) {
  const [region, item] = [byId(id), build(view)];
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
