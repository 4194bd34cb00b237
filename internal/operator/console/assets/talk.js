// The talk button: who holds it, and what the floor says to that.
import { byId } from './dom.js';
import { selected } from './lines.js';
import { causeOf } from './nodes.js';
import { isConnected, lineOf, onRadio, request, signal } from './radio.js';
import { redrawUrgent } from './redraw.js';
import { play } from './sounds.js';
import { announce } from './toasts.js';
import { hasMicrophone, transmit, voice } from './voice.js';

/** The last word is still on its way through the encoder when the button comes up, for about so many milliseconds. */
const tail = 120;
const refusalLife = 5000;

export const talk = {
  /** The line on which the button is held, or "". */
  key: '',
  /** Why the last press failed. */
  refusal: '',
};

/** It counts the presses, so that the answer to an earlier one is passed over. */
let presses = 0;
let [tailTimer, refusalTimer] = [0, 0];
let soundedFloor = '';
/** The microphone was opened by a click, and no finger holds it. */
let isLatched = false;

/** A press stays on the line where it began, whatever is selected meanwhile. */
export const talkLine = () => lineOf(talk.key) ?? selected();

export function isTalking() {
  const line = lineOf(talk.key);
  return isConnected() && line?.phase === 'connected' && (line.floor === 'granted' || line.floor === 'none');
}

export function press() {
  const line = selected();
  if (talk.key || !line) return;
  talk.refusal = '';
  if (!hasMicrophone()) return refuse('there is no microphone');
  if (voice.trouble) return refuse('no voice gets through to the node');
  clearTimeout(tailTimer);
  [talk.key, soundedFloor, isLatched] = [line.key, '', false];
  transmit(true);
  sendPress();
}

function sendPress() {
  const ours = ++presses;
  request('press', { line: talk.key }).catch((error) => {
    // If the node has died, the button is still held, and the next node is asked.
    if (ours === presses && talk.key && isConnected()) refuse(causeOf(error));
  });
  redrawUrgent();
}

/** @param {string} cause */
function refuse(cause) {
  [talk.key, talk.refusal] = ['', cause[0].toUpperCase() + cause.slice(1)];
  transmit(false);
  play('refused');
  announce(talk.refusal);
  clearTimeout(refusalTimer);
  refusalTimer = setTimeout(() => {
    talk.refusal = '';
    redrawUrgent();
  }, refusalLife);
  redrawUrgent();
}

export function release() {
  if (!talk.key) return;
  const wasTalking = isTalking();
  talk.key = '';
  tailTimer = setTimeout(
    () => {
      transmit(false);
      signal('release');
      if (wasTalking) play('released');
    },
    wasTalking ? tail : 0,
  );
  redrawUrgent();
}

/** For those who cannot hold a key, and for a screen reader, which only clicks. */
export function toggle() {
  if (talk.key) return release();
  press();
  isLatched = true;
}

onRadio('state', () => {
  const floor = isTalking() ? 'granted' : (lineOf(talk.key)?.floor ?? '');
  if (floor !== soundedFloor && (floor === 'granted' || floor === 'queued')) play(floor);
  soundedFloor = floor;
});
// The lines are monitored again first, since a group without a call has no line until then.
onRadio('connected', () => queueMicrotask(() => talk.key && sendPress()));
onRadio('signed-out', release);
// The page would not hear of the key's coming up.
addEventListener('blur', release);
// The next Enter would go to another button, and leave the microphone open.
addEventListener('focusout', (event) => isLatched && event.target === byId('talk') && release());
