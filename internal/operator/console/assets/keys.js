// The keys of the whole page. Only the space bar and Escape work in a field or a dialog.
import { ask, isAsking } from './dialog.js';
import { byId, h } from './dom.js';
import { acknowledgeFirst } from './emergencies.js';
import { answer, selectNext, selected } from './lines.js';
import { known } from './model.js';
import { report } from './parts.js';
import { radio } from './radio.js';
import { replay } from './recordings.js';
import { redrawNow } from './redraw.js';
import { close, subject } from './selection.js';
import { isSignedIn } from './session.js';
import { press, release } from './talk.js';

const explanations = {
  Space: 'Hold it to talk on the selected line. Enter on the talk button opens the microphone until the next Enter',
  '[ and ]': 'Select the line before, or the next',
  A: 'Answer the call that is ringing',
  K: 'Acknowledge the first emergency that sounds',
  R: 'Replay the last bursts of the selected group',
  '1 to 7': 'Go to a view',
  '/': 'Search',
  Escape: 'Close the microphone, and leave a field, the details or a dialog',
  'Arrows, + and −': 'Move and zoom the map. Enter chooses the place at its middle',
  '?': 'Show these keys',
};

export function showKeys() {
  const entries = Object.entries(explanations).flatMap(([keys, meaning]) => [h('dt', {}, h('kbd', {}, keys)), h('dd', {}, meaning)]);
  const toggle = h('input', {
    type: 'checkbox',
    checked: lettersWork() && '',
    change: (_, box) => localStorage.setItem('letters', box.checked),
  });
  ask({ title: 'Keys', fields: () => [h('dl', {}, entries), h('label.choice', {}, toggle, 'Letters and digits work as keys')] });
}

/** Speech input types letters by accident, so they can be turned off (WCAG 2.1.4). */
const lettersWork = () => localStorage.getItem('letters') !== 'false';

/** @type {Record<string, () => unknown>} */
const commands = {
  '[': () => selectNext(-1),
  ']': () => selectNext(1),
  '/': () => byId('search')?.focus(),
  '?': showKeys,
  k: acknowledgeFirst,
  a: () =>
    radio.lines
      .filter((line) => line.phase === 'ringing')
      .slice(0, 1)
      .map((line) => answer(line.key)),
  r: () => known.me.listen && selected()?.monitored && report('Replaying', replay(selected()?.key ?? '')),
};

/** @param {EventTarget | null} target */
const takesTyping = (target) => target instanceof HTMLSelectElement || (target instanceof HTMLInputElement && target.type !== 'range');

/** No text begins with a space, so an empty field leaves the space bar for talking. @param {EventTarget | null} target */
export function takesSpace(target) {
  const isEmpty = target instanceof HTMLInputElement && ['text', 'search'].includes(target.type) && target.value === '';
  return takesTyping(target) && !isEmpty;
}

/** @param {KeyboardEvent} event */
function escape(event) {
  release();
  if (isAsking()) return; // The browser closes the dialog.
  if (takesTyping(event.target)) {
    event.preventDefault(); // Or a search field would be emptied.
    byId('view').focus();
    redrawNow();
  } else if (subject()) close();
}

/** @param {() => string[]} views The names of those that the digits go to. */
export function obeyKeys(views) {
  let isSpaceHeld = false;
  document.addEventListener('keydown', (event) => {
    const key = event.key.toLowerCase();
    // AltGr, which some layouts need for the brackets, shows as Ctrl and Alt.
    const isModified = (event.ctrlKey || event.metaKey || event.altKey) && !event.getModifierState('AltGraph');
    if (!isSignedIn() || isModified) return;
    // Each repeat would be a click, and two of those raise an emergency.
    if (key === 'enter' && event.repeat) return event.preventDefault();
    if (key === 'escape') return escape(event);
    if (key === ' ' && radio.profile && !takesSpace(event.target)) {
      event.preventDefault();
      isSpaceHeld = true;
      return event.repeat || press();
    }
    if (isAsking() || takesTyping(event.target)) return;
    const view = views()[Number(key) - 1];
    if (!lettersWork() || event.repeat || !(view || Object.hasOwn(commands, key))) return;
    event.preventDefault();
    if (view) location.hash = view;
    else commands[key]();
    redrawNow();
  });
  document.addEventListener('keyup', (event) => {
    if (event.key !== ' ' || !isSpaceHeld) return;
    event.preventDefault(); // Or a button that has the focus would be clicked.
    isSpaceHeld = false;
    release();
  });
}
