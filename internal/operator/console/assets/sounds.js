// The page's own sounds. They are computed, so there is nothing to load.
import { redrawUrgent } from './redraw.js';

/** @typedef {[hertz: number, seconds: number][]} Tune A pitch of 0 is a rest. */

/** @satisfies {Record<string, Tune>} */
const tunes = {
  granted: [
    [880, 0.05],
    [1320, 0.07],
  ],
  queued: [
    [660, 0.06],
    [0, 0.05],
    [660, 0.06],
  ],
  refused: [
    [330, 0.18],
    [0, 0.04],
    [250, 0.28],
  ],
  released: [[660, 0.04]],
  message: [
    [990, 0.08],
    [0, 0.04],
    [1320, 0.12],
  ],
  alarm: [
    [950, 0.3],
    [700, 0.3],
    [950, 0.3],
    [700, 0.3],
    [0, 0.8],
  ],
  ringing: [
    [520, 0.35],
    [0, 0.15],
    [520, 0.35],
    [0, 1.9],
  ],
  expiring: [
    [780, 0.2],
    [0, 0.1],
    [780, 0.2],
    [0, 0.1],
    [590, 0.4],
  ],
  lost: [
    [440, 0.15],
    [330, 0.15],
    [220, 0.25],
    [0, 9],
  ],
};

const loudness = 0.22;
/** A note rises and falls over this many seconds, or it would click. */
const fade = 0.006;

const context = new AudioContext();
context.addEventListener('statechange', redrawUrgent);

/** @type {Map<keyof tunes, AudioBufferSourceNode>} */
const repeating = new Map();

/** @param {Tune} tune */
function render(tune) {
  const rate = context.sampleRate;
  const buffer = context.createBuffer(1, Math.ceil(rate * tune.reduce((sum, [, seconds]) => sum + seconds, 0)), rate);
  const samples = buffer.getChannelData(0);
  let start = 0;
  for (const [hertz, seconds] of tune) {
    for (let i = 0; hertz > 0 && i < seconds * rate; i++) {
      const time = i / rate;
      samples[start + i] = loudness * Math.min(1, time / fade, (seconds - time) / fade) * Math.sin(2 * Math.PI * hertz * time);
    }
    start += Math.floor(seconds * rate);
  }
  return buffer;
}

/** @type {Map<Tune, AudioBuffer>} */
const rendered = new Map();

/** @param {Tune} tune */
function sourceOf(tune) {
  if (!rendered.has(tune)) rendered.set(tune, render(tune));
  const source = new AudioBufferSourceNode(context, { buffer: rendered.get(tune) });
  source.connect(context.destination);
  return source;
}

/** @param {keyof tunes} name */
export function play(name) {
  if (!isSoundBlocked()) sourceOf(tunes[name]).start();
}

/** The audio thread repeats it, so it goes on in a hidden tab. @param {keyof tunes} name @param {boolean} isWanted */
export function repeat(name, isWanted) {
  if (isWanted === repeating.has(name)) return;
  if (isWanted) {
    const source = Object.assign(sourceOf(tunes[name]), { loop: true });
    repeating.set(name, source);
    source.start();
  } else {
    repeating.get(name)?.stop();
    repeating.delete(name);
  }
}

/** @param {keyof tunes} name */
export const isRepeating = (name) => repeating.has(name);

/** A browser plays nothing until its user has pressed a key, has clicked, or has allowed the microphone. */
export const isSoundBlocked = () => context.state !== 'running';

export function allowSound() {
  if (isSoundBlocked()) context.resume();
}
