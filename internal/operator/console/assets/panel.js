// The radio on the screen: a card for each line, and the talk button below them.
import { ask } from './dialog.js';
import { byId, h, valueIn } from './dom.js';
import { takesSpace } from './keys.js';
import * as lines from './lines.js';
import { nameOf, short } from './names.js';
import { button, field, head, opener, report, tag } from './parts.js';
import { patchButton, undoButton } from './patches.js';
import { isConnected, radio, request } from './radio.js';
import { replayButton } from './recordings.js';
import { redrawUrgent } from './redraw.js';
import { known } from './model.js';
import { isTalking, press, release, talk, talkLine, toggle } from './talk.js';
import { hasMicrophone, openMicrophone, voice } from './voice.js';

/** @typedef {import('./radio.js').Line} Line */

/** The emergency button must be pressed twice within this many milliseconds, so that a slip raises none. */
const armedTime = 4000;

let armedFor = '';
let armedTimer = 0;
let revealedKey = '';

/** @param {Line} line */
function activity(line) {
  if (!isConnected()) return h('span.warn', {}, 'Unknown');
  if (line.patched_to) return h('span.quiet', {}, `Patched into ${nameOf(line.patched_to.id)}`);
  if (line.phase === 'ringing') return h('span.warn', {}, 'Is calling you');
  if (line.phase === 'calling') return h('span.quiet', {}, line.private ? 'Calling…' : 'Connecting…');
  if (line.trouble) return h('span.warn', {}, line.trouble);
  if (line.floor === 'granted') return h('span.talker', {}, 'You');
  if (line.floor === 'taken' || line.floor === 'queued') return h('span.talker', {}, line.talker.id ? nameOf(line.talker.id) : 'Somebody');
  return h('span.quiet', {}, line.monitored ? 'Quiet' : 'Connected');
}

/** @param {Line} line */
function controls(line) {
  const [key, name] = [line.key, nameOf(line.key)];
  const hangUp = (/** @type {string} */ label) => button(label, () => report(name, request('hang-up', { line: key })));
  if (line.patched_to) return [undoButton(line.patched_to.id), replayButton(key)];
  if (line.phase === 'ringing') return [button('Answer', () => lines.answer(key), { class: 'primary' }), hangUp('Decline')];
  return [
    h('input', {
      type: 'range',
      min: 0,
      max: 100,
      step: 5,
      value: 100 * lines.volumeOf(key),
      'aria-label': `Volume of ${name}`,
      input: (_, slider) => lines.changeVolume(key, slider.value / 100),
    }),
    button('Mute', () => lines.toggleMute(key), { 'aria-pressed': String(lines.isMuted(key)), 'aria-label': `Mute ${name}` }),
    line.monitored ? replayButton(key) : hangUp(line.private ? 'Hang up' : 'Leave'),
  ];
}

/** @param {Line} line */
function card(line) {
  const isSelected = line === lines.selected();
  const classes = [
    'li.line',
    line.level,
    isSelected && 'selected',
    !line.monitored && 'call',
    line.regroup && 'patch',
    line.floor === 'taken' && 'busy',
  ];
  return h(
    classes.filter(Boolean).join('.'),
    { 'data-key': line.key },
    h(
      'button.face',
      { 'aria-pressed': String(isSelected), click: () => lines.select(line.key) },
      h('b', {}, nameOf(line.key)),
      h('span.activity-of-line', {}, activity(line), tag(line.level)),
    ),
    h('div.controls', {}, controls(line)),
  );
}

function chooseGroups() {
  const choice = (/** @type {import('./radio.js').OwnGroup} */ g) =>
    h(
      'label.choice',
      {},
      h('input', { type: 'checkbox', name: 'group', value: g.id, checked: lines.monitored().includes(g.id) && '' }),
      nameOf(g.id),
    );
  ask({
    title: 'Which groups do you monitor?',
    yes: 'Monitor them',
    fields: () => [
      h('p.quiet', {}, `Choose up to ${lines.maxMonitored} of your groups.`),
      h('div.choices', {}, radio.profile?.groups.map(choice)),
    ],
    async act(form) {
      const groups = new FormData(form).getAll('group').map(String);
      if (groups.length > lines.maxMonitored) throw new Error(`you have chosen ${groups.length}, and can monitor ${lines.maxMonitored}`);
      lines.monitor(groups);
    },
  });
}

/** @param {string} user */
export const callUser = (user) => report(`Calling ${nameOf(user)}`, lines.dial('call', { to: user }));

function askWhomToCall() {
  ask({
    title: 'Whom do you want to call?',
    yes: 'Call',
    fields: () => [field('A user, an alias, or tel: and a number', h('input', { name: 'to', required: '', autocapitalize: 'none' }))],
    act: async (form) => void callUser(valueIn(form, 'to').trim()),
  });
}

/** @param {Line} line */
function floorState(line) {
  const talker = line.talker.id ? nameOf(line.talker.id) : 'Somebody';
  if (!isConnected()) return ['refused', 'No connection'];
  if (voice.trouble && !talk.refusal) return ['refused', 'No voice gets through'];
  if (isTalking()) return ['granted', 'You are talking'];
  if (talk.key) return ['waiting', line.floor === 'queued' ? `Queued behind ${talker}` : 'Asking for the floor…'];
  if (talk.refusal) return ['refused', talk.refusal];
  if (line.floor === 'taken') return ['taken', `${talker} is talking`];
  return line.trouble ? ['refused', line.trouble] : ['idle', line.phase === 'calling' ? 'Connecting…' : 'The floor is free'];
}

/** @param {Line} line */
function emergencyButton(line) {
  const [key, isArmed, stands] = [line.key, armedFor === line.key, line.level === 'emergency'];
  const isOwn = stands && line.raised_by.id === radio.profile?.user.id;
  const click = () => {
    clearTimeout(armedTimer);
    armedFor = isArmed ? '' : key;
    if (isArmed) report(isOwn ? 'Cancelling the emergency' : 'The emergency', request('emergency', { line: key, on: !isOwn }));
    armedTimer = setTimeout(() => {
      armedFor = '';
      redrawUrgent();
    }, armedTime);
  };
  const labels = isOwn ? ['Cancel my emergency', 'Press again to cancel'] : ['Emergency', 'Press again to raise it'];
  return h(isArmed ? 'button.sos.armed' : 'button.sos', { id: 'sos', click, 'aria-live': 'assertive' }, labels[Number(isArmed)]);
}

/** @param {PointerEvent} event @param {Element} element */
function hold(event, element) {
  if (event.button !== 0) return;
  element.setPointerCapture(event.pointerId);
  press();
}

/** @param {Line} line */
function talkBar(line) {
  const [tone, words] = floorState(line);
  const isTaken = line.floor === 'taken' && isConnected();
  const label = isTaken && radio.profile?.preempts && !line.level && !talk.key ? 'Hold to pre-empt' : 'Hold to talk';
  const cutOff = () => report('Cutting off', request('cut-off', { line: line.key }));
  return h(
    `div.talk-bar.${tone}`,
    { 'data-key': 'talk' },
    h(
      'div.selected-line',
      {},
      h(
        'b',
        {},
        known.link && (line.private || line.monitored) ? opener(line.private ? 'user' : 'group', line.key) : nameOf(line.key),
        tag(line.level),
      ),
      h('span', { id: 'floor' }, words),
    ),
    h(
      'button.talk',
      {
        id: 'talk',
        'aria-pressed': String(talk.key !== ''),
        'aria-keyshortcuts': 'Space',
        'aria-describedby': 'floor',
        pointerdown: hold,
        pointerup: release,
        pointercancel: release,
        contextmenu: (event) => event.preventDefault(),
        click: (event) => event.detail === 0 && toggle(),
      },
      h('span', {}, isTalking() ? 'Talking' : label),
      h('kbd', { 'aria-hidden': 'true' }, takesSpace(document.activeElement) ? 'Escape, then Space' : 'Space'),
    ),
    h('div.beside', {}, button('Cut off talker', cutOff, { class: 'cut-off', disabled: !isTaken && '' }), emergencyButton(line)),
  );
}

function troubles() {
  const { narrowband, codec } = radio.profile ?? {};
  const lacksLibrary = narrowband && radio.lines.some((line) => line.trouble.endsWith('(488)'));
  return h(
    'div.troubles',
    { role: 'alert', 'data-key': 'troubles' },
    radio.trouble && h('p.caution', { 'data-key': 'node' }, 'The radio has lost its node, and is turning to another.'),
    voice.trouble && h('p.caution', { 'data-key': 'voice' }, voice.trouble),
    lacksLibrary && h('p.caution', { 'data-key': 'codec' }, `This node can only use ${codec}: ${narrowband}.`),
    !hasMicrophone() &&
      voice.microphoneTrouble &&
      h(
        'p.caution',
        { 'data-key': 'microphone' },
        `${voice.microphoneTrouble} You can still listen. `,
        button('Try again', openMicrophone),
      ),
  );
}

/** The phone's way to choose its one group. */
function groupPicker() {
  const chosen = talkLine()?.key;
  const option = (/** @type {{id: string}} */ { id }) => h('option', { value: id, selected: id === chosen && '' }, nameOf(id));
  const calls = radio.lines.filter((line) => !line.monitored || line.regroup).map((line) => ({ id: line.key }));
  return h(
    'label.picker',
    { 'data-key': `picker ${chosen}` },
    'Group',
    h('select', { change: (_, list) => lines.tune(list.value) }, [...calls, ...(radio.profile?.groups ?? [])].map(option)),
  );
}

/** The lines may not all fit, so their list scrolls to a call that begins to ring, or else to a newly selected line. */
export function revealLine() {
  const key = (radio.lines.find((line) => line.phase === 'ringing') ?? lines.selected())?.key ?? '';
  if (key === revealedKey) return;
  revealedKey = key;
  const element = byId('radio').querySelector(`.line[data-key="${CSS.escape(key)}"]`);
  element?.scrollIntoView({ block: 'nearest' });
}

export function panel() {
  const { profile } = radio;
  if (!profile) return [];
  const line = talkLine();
  const nothing =
    profile.groups.length > 0 ? 'You monitor no group. Choose some with Groups.' : `${short(profile.user.id)} is in no group.`;
  return [
    head(
      'Radio',
      voice.isConnected ? `${profile.codec} through ${profile.node}` : 'no voice yet',
      button('Groups', chooseGroups),
      button('Call', askWhomToCall),
      patchButton(),
    ),
    troubles(),
    groupPicker(),
    radio.lines.length > 0 ? h('ul.lines', { 'aria-label': 'Lines' }, lines.orderedLines().map(card)) : h('p.empty', {}, nothing),
    line && talkBar(line),
  ];
}
