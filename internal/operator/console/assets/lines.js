// Which groups the dispatcher monitors, how loud each is, and which line is selected. The browser remembers that for each user.
import { nameOf } from './names.js';
import { report } from './parts.js';
import { lineOf, onRadio, ownGroup, radio, request } from './radio.js';
import { announce } from './toasts.js';
import { setVolume } from './voice.js';

/** @typedef {{monitored: string[], selected: string, volumes: Record<string, number>, muted: string[]}} Choices */

export const maxMonitored = 20;
const monitoredAtFirst = 16;

/** On a phone's screen, the page is a simple radio with one group. */
export const narrow = matchMedia('(width < 760px)');

/** @type {Choices} */
let choices = { monitored: [], selected: '', volumes: {}, muted: [] };
let owner = '';
/** The call that is selected in place of the chosen group, for as long as it lasts. */
let selectedCall = '';
/** @type {Set<string>} */
let ringing = new Set();
/** @type {Set<string>} Those of the last state. */
let keys = new Set();

/** @returns {Choices} */
function firstChoices() {
  const groups = radio.profile?.groups ?? [];
  const affiliated = groups.filter((g) => g.affiliated);
  const monitored = (affiliated.length > 0 ? affiliated : groups.slice(0, 1))
    .slice(0, narrow.matches ? 1 : monitoredAtFirst)
    .map((g) => g.id);
  return { monitored, selected: monitored[0] ?? '', volumes: {}, muted: [] };
}

function save() {
  localStorage.setItem(owner, JSON.stringify(choices));
  applyVolumes();
}

function applyVolumes() {
  // An emergency is never muted, nor turned down below a half.
  for (const { slot, key, level } of radio.lines) setVolume(slot, Math.max(isMuted(key) ? 0 : volumeOf(key), level ? 0.5 : 0));
}

const sendMonitored = () => report('Monitoring', request('monitor', { ids: choices.monitored }));

onRadio('connected', () => {
  const key = `position ${radio.profile?.user.id}`;
  if (owner !== key) choices = JSON.parse(localStorage.getItem(key) ?? 'null') ?? firstChoices();
  owner = key;
  choices.monitored = choices.monitored.filter(ownGroup);
  sendMonitored();
});
onRadio('signed-out', () => (owner = ''));
onRadio('state', () => {
  applyVolumes();
  const now = radio.lines.filter((line) => line.phase === 'ringing').map((line) => line.key);
  for (const key of now) if (!ringing.has(key)) announce(`${nameOf(key)} is calling. Press A to answer.`);
  ringing = new Set(now);
  if (keys.has(selectedCall) && !lineOf(selectedCall)) selectedCall = ''; // The reply to a call can overtake its line.
  keys = new Set(radio.lines.map((line) => line.key));
});

export const monitored = () => choices.monitored;

/** @param {string[]} groups */
export function monitor(groups) {
  choices.monitored = groups;
  save();
  return sendMonitored();
}

/** Calls come first, since they are few and pass. */
export function orderedLines() {
  const place = (/** @type {import('./radio.js').Line} */ line) => choices.monitored.indexOf(line.key);
  return radio.lines.toSorted((a, b) => place(a) - place(b) || a.slot - b.slot);
}

/** The line that the talk button is for. A group that is patched talks on the line of its patch. */
export function selected() {
  const line = lineOf(selectedCall) ?? lineOf(choices.selected) ?? orderedLines().find((each) => each.monitored);
  return lineOf(line?.patched_to?.id ?? '') ?? line;
}

/** @param {string} key */
export function select(key) {
  selectedCall = choices.monitored.includes(key) ? '' : key;
  if (!selectedCall) choices.selected = key;
  save();
}

/** Selects a group, and monitors it if need be. @param {string} group */
export function tune(group) {
  if (ownGroup(group) && !choices.monitored.includes(group))
    monitor(narrow.matches ? [group] : [...choices.monitored, group].slice(-maxMonitored));
  select(group);
}

/** @param {number} step */
export function selectNext(step) {
  const lines = orderedLines().filter((line) => !line.patched_to);
  const next = lines.at((lines.findIndex((line) => line === selected()) + step) % lines.length);
  if (!next) return;
  select(next.key);
  announce(`${nameOf(next.key)} is selected.`);
}

/** @param {string} key */
export const volumeOf = (key) => choices.volumes[key] ?? 1;

/** @param {string} key @param {number} volume */
export function changeVolume(key, volume) {
  choices.volumes[key] = volume;
  save();
}

/** @param {string} key */
export const isMuted = (key) => choices.muted.includes(key);

/** @param {string} key */
export function toggleMute(key) {
  choices.muted = isMuted(key) ? choices.muted.filter((other) => other !== key) : [...choices.muted, key];
  save();
}

/** Makes a call, and selects it. @param {string} type @param {object} fields */
export async function dial(type, fields) {
  const key = await request(type, fields);
  if (key) select(key);
}

/** @param {string} key */
export function answer(key) {
  select(key);
  return report('Answering', request('answer', { line: key }));
}
