// Replaying a group's last bursts, and searching the recordings.
import { dateAndTime, timeOfDay } from './clock.js';
import { h, valueIn } from './dom.js';
import { known } from './model.js';
import { nameOf } from './names.js';
import { causeOf } from './nodes.js';
import { button, field, opener, report, row, table, tag } from './parts.js';
import { redraw } from './redraw.js';

/**
 * @typedef {{id: string, group: string, talker: string, peer?: string, start: string, duration_ms: number, emergency: boolean}} Recording
 */

const replayedBursts = 3;
const pageSize = 50;
/** A search may wait twice for a node that hangs. */
const searchPatience = 10000;

/** @type {{recording: Recording, stop: AbortController} | undefined} */
let playing;

const emptySearch = () => ({
  /** @type {Record<string, string | boolean | undefined>} */
  query: {},
  /** @type {Recording[]} */
  entries: [],
  before: '',
  isKnown: false,
  isStarted: false,
  trouble: '',
  /** @type {string[]} */
  missingNodes: [],
});
let search = emptySearch();

export function forgetRecordings() {
  playing?.stop.abort();
  search = emptySearch();
}

/** @param {Recording[]} recordings */
async function play(recordings) {
  playing?.stop.abort();
  const stop = new AbortController();
  try {
    for (const recording of recordings) {
      playing = { recording, stop };
      redraw();
      await playFile(await known.link?.download(['recordings', recording.id, 'audio'], stop.signal), stop.signal);
    }
  } catch (error) {
    if (!stop.signal.aborted) throw error;
  } finally {
    if (playing?.stop === stop) playing = undefined;
  }
}

/** @param {Blob | undefined} file @param {AbortSignal} signal */
async function playFile(file, signal) {
  const audio = new Audio(URL.createObjectURL(file ?? new Blob()));
  try {
    await new Promise((resolve, reject) => {
      audio.addEventListener('ended', resolve);
      signal.addEventListener('abort', reject);
      audio.play().catch(reject);
    });
  } finally {
    audio.pause();
    URL.revokeObjectURL(audio.src);
  }
}

/** @param {Recording} a @param {Recording} b */
const byTime = (a, b) => Date.parse(a.start) - Date.parse(b.start);

/** @param {string} group */
export async function replay(group) {
  const answer = await known.link?.ask(['recordings'], { query: { group, limit: replayedBursts }, patience: searchPatience });
  if (answer.recordings.length === 0) {
    throw new Error(
      answer.missing_nodes.length > 0
        ? `no recording was found, but ${answer.missing_nodes.join(' and ')} did not answer`
        : 'nothing of it is recorded; see the setting "record"',
    );
  }
  await play(answer.recordings.toSorted(byTime));
}

/** @param {string} group */
export function replayButton(group) {
  return (
    known.me.listen &&
    button('Replay', () => report(`Replaying ${nameOf(group)}`, replay(group)), { 'aria-label': `Replay ${nameOf(group)}` })
  );
}

export function player() {
  if (!playing) return [];
  const {
    recording: { talker, group, start },
    stop,
  } = playing;
  return [
    h('span.talker', {}, `Replaying ${nameOf(talker)}${group ? ` in ${nameOf(group)}` : ''}, from ${timeOfDay(start)}`),
    button('Stop', () => stop.abort()),
  ];
}

/** @param {typeof search.query} query @param {string} before */
async function find(query, before = '') {
  const ours = (search = { ...emptySearch(), query, isStarted: true });
  try {
    const answer = await known.link?.ask(['recordings'], { query: { ...query, before, limit: pageSize }, patience: searchPatience });
    Object.assign(ours, {
      entries: answer.recordings.toSorted(byTime).reverse(),
      before: answer.before ?? '',
      missingNodes: answer.missing_nodes,
      isKnown: true,
    });
  } catch (error) {
    ours.trouble = causeOf(error);
  }
  redraw();
}

/** @param {Event} _ @param {HTMLFormElement} form */
function submit(_, form) {
  const time = (/** @type {string} */ name) => valueIn(form, name) && new Date(valueIn(form, name)).toISOString();
  const emergency = valueIn(form, 'emergency');
  find({ group: valueIn(form, 'group').trim(), user: valueIn(form, 'user').trim(), from: time('from'), to: time('to'), emergency });
}

export function recordingsView() {
  if (!search.isStarted) find({});
  const { entries, before, missingNodes, query } = search;
  const trouble = search.trouble || (missingNodes.length > 0 ? `${missingNodes.join(' and ')} did not answer` : '');
  const form = h(
    'form.card.filters',
    { submit, role: 'search', 'aria-label': 'Search the recordings' },
    field('Group ID', h('input', { name: 'group', autocapitalize: 'none' })),
    field('User ID', h('input', { name: 'user', autocapitalize: 'none' })),
    field('From', h('input', { name: 'from', type: 'datetime-local' })),
    field('To', h('input', { name: 'to', type: 'datetime-local' })),
    field('Kind', h('select', { name: 'emergency' }, h('option', { value: '' }, 'Any'), h('option', { value: 'true' }, 'Emergencies'))),
    h('button.primary', {}, 'Search'),
  );
  const note = known.me.listen ? 'the latest first' : 'to play them, sign in with a token that was made with --listen';
  const foot =
    before &&
    h(
      'div.foot',
      {},
      button('Earlier', () => find(query, before)),
    );
  return [
    form,
    table(
      { title: 'Recordings', list: { ...search, trouble }, note, foot },
      ['Time', 'Talker', 'To', 'Length', ''],
      entries.map((r) =>
        row(
          r.id,
          r.emergency,
          dateAndTime(r.start),
          [opener('user', r.talker), tag(r.emergency && 'emergency')],
          r.group ? opener('group', r.group) : r.peer && opener('user', r.peer),
          `${(r.duration_ms / 1000).toFixed(1)}\u00a0s`,
          known.me.listen && button('Play', () => report('Playing', play([r]))),
        ),
      ),
    ),
  ];
}
