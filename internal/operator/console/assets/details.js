// The panel beside the view, which has all that is known of one user, group, call, alias, emergency or place.
import { age, timeOfDay } from './clock.js';
import { h } from './dom.js';
import { acknowledgement, cancelButtons, person, placeOf } from './emergencies.js';
import { actions, doubt, facts, listing, openers } from './facts.js';
import { inquire } from './inquiry.js';
import { tune } from './lines.js';
import { disableButton, distressOf } from './lists.js';
import { centreOn } from './map.js';
import { textButton } from './messages.js';
import { keyOf, known, peopleIn } from './model.js';
import { nameOf } from './names.js';
import { callName } from './overview.js';
import { callUser } from './panel.js';
import { button, coordinates, levelName, opener, order, state, tag } from './parts.js';
import { placeDetails } from './place.js';
import { ownGroup, radio } from './radio.js';
import { replayButton } from './recordings.js';
import { canGoBack, close, goBack, subject } from './selection.js';

/** @typedef {{title: string, note?: string, body: import('./dom.js').Child[]}} Details */

/** @param {string} id */
const callButton = (id) => radio.profile && radio.profile.user.id !== id && button('Call', () => callUser(id), { class: 'primary' });

/**
 * An agency meets others' users in common groups and emergencies, but may not read their records.
 * @param {string} id @returns {Details}
 */
function user(id) {
  if (!known.me.agency) return visibleUser(id);
  const found = inquire(['users'], { ids: id, brief: true });
  if (found.answer?.users.length > 0) return visibleUser(id);
  const outside = h('p.quiet', {}, `This user is not of the agency ${known.me.agency}, so its details are not shown.`);
  return {
    title: nameOf(id),
    note: id,
    body: [tag(distressOf(id)), actions(callButton(id), textButton(id)), doubt(found) || outside],
  };
}

/** @param {string} id @returns {Details} */
function visibleUser(id) {
  const [inquiry, refusals] = [inquire(['users', id]), inquire(['users', id, 'refusals'], { limit: 100 })];
  const /** @type {import('./model.js').User | undefined} */ u = inquiry.answer;
  const at = u?.location;
  const calls = known.sessions.entries.filter((s) => s.participants.includes(id));
  const device = (/** @type {import('./model.js').Device} */ d) => [
    state(d.reachable ? 'good' : 'warn', `${d.transport} at ${d.node}${d.reachable ? '' : ', unreachable'}`),
    h('small', {}, d.address),
  ];
  const refusal = (/** @type {import('./model.js').AuditEvent} */ r) => [
    r.detail,
    h('small', {}, timeOfDay(r.at), r.target && ` · to ${nameOf(r.target)}`),
  ];
  return {
    title: nameOf(id),
    note: id,
    body: [
      tag(distressOf(id)),
      actions(callButton(id), textButton(id), u && disableButton(u)),
      doubt(inquiry),
      ...(u
        ? [
            facts({
              Role: u.role,
              State: u.disabled && state('warn', 'Disabled'),
              'Public identity': u.public_identity !== id && u.public_identity,
              Location: at ? [h('button.link', { click: () => centreOn(at) }, coordinates(at)), `, ${age(at.at)} ago`] : 'None reported',
            }),
            listing('Devices', u.devices, device, 'Not registered'),
            listing('Calls', calls, (s) => opener('call', s.identity, callName(s)), known.sessions.isKnown ? 'None' : 'Unknown'),
            listing('Groups', u.groups, (g) => [opener('group', g), u.affiliations.includes(g) && h('span.quiet', {}, ' affiliated')]),
            openers('Aliases', 'alias', u.aliases),
          ]
        : []),
      doubt(refusals) ||
        listing('Refusals in the last hour', refusals.answer.refusals, refusal, refusals.answer.complete ? 'None' : 'None is known here'),
    ],
  };
}

/** @param {string} id @returns {Details} */
function group(id) {
  const inquiry = inquire(['groups', id]);
  const /** @type {import('./model.js').Group | undefined} */ g = inquiry.answer;
  const [call, emergency] = [known.sessions.entries.find((s) => s.group === id), known.emergencies.entries.find((e) => e.group === id)];
  const affiliated = new Set(g?.affiliated);
  return {
    title: nameOf(id),
    note: id,
    body: [
      actions(ownGroup(id) && button('Listen and talk', () => tune(id), { class: 'primary' }), textButton(id), replayButton(id)),
      doubt(inquiry),
      facts({
        Emergency: emergency && opener('emergency', id, levelName(emergency.level)),
        Type: g?.type,
        Codec: g?.codec,
        State: g?.disabled && state('warn', 'Disabled'),
        Call: call && opener('call', call.identity, `${call.participants.length} in it`),
      }),
      g &&
        listing('Members', g.members ?? [], (member) => [
          opener('user', member),
          affiliated.has(member) && h('span.quiet', {}, ' affiliated'),
        ]),
    ],
  };
}

/** @param {{user: string, codec: string, encrypted: boolean, reachable: boolean, packets: number, lost: number, jitter_ms: number}} leg */
function legOf(leg) {
  const figures = [leg.codec, leg.encrypted && 'encrypted', `${leg.packets} packets`, `${leg.lost} lost`, `jitter ${leg.jitter_ms} ms`];
  return [
    opener('user', leg.user),
    !leg.reachable && h('span.warn', {}, ' cannot hear'),
    h('small', {}, figures.filter(Boolean).join(' · ')),
  ];
}

/** @param {string} id @returns {Details} */
function call(id) {
  const inquiry = inquire(['sessions', id]);
  const s = inquiry.answer ?? known.sessions.entries.find((each) => each.identity === id);
  return {
    title: s ? `The call of ${callName(s)}` : 'A call',
    note: id,
    body: [
      doubt(inquiry),
      ...(s
        ? [
            actions(order('End', `End the call of ${callName(s)}?`, ['sessions', id])),
            facts({
              Type: s.type,
              Group: s.group && opener('group', s.group),
              Node: s.node,
              Talking: s.talker && opener('user', s.talker),
            }),
            s.legs ? listing('In the call', s.legs, legOf) : openers('In the call', 'user', s.participants),
          ]
        : []),
    ],
  };
}

/** @param {string} id @returns {Details} */
function alias(id) {
  const inquiry = inquire(['aliases', id]);
  const /** @type {import('./model.js').Alias | undefined} */ a = inquiry.answer;
  return {
    title: nameOf(id),
    note: id,
    body: [
      actions(callButton(id)),
      doubt(inquiry),
      ...(a
        ? [
            openers('Held by', 'user', a.holders),
            openers('May activate it', 'user', a.users),
            listing('Areas', a.areas ?? [], (area) => [area.name, h('small', {}, (area.users ?? []).map(nameOf).join(', '))]),
            h('p.quiet', {}, 'Click on the map to see whom a call from there would reach.'),
          ]
        : []),
    ],
  };
}

/** @param {string} key @returns {Details} */
function emergency(key) {
  const e = known.emergencies.entries.find((each) => keyOf(each) === key);
  if (!e) return { title: 'An emergency', body: [h('p.quiet', {}, 'It has ended.')] };
  return {
    title: `${levelName(e.level)} in ${placeOf(e)}`,
    body: [
      actions(acknowledgement(e), cancelButtons(e), e.group && replayButton(e.group)),
      facts({ Group: e.group && opener('group', e.group), Call: e.session && opener('call', e.session, 'Its call'), Reached: e.reached }),
      listing('In distress', peopleIn(e), (each) => person(e, each)),
      openers('Not reached', 'user', e.unreached),
      openers('Told, but cannot hear', 'user', e.cannot_hear),
    ],
  };
}

const drawers = { user, group, call, alias, emergency, place: placeDetails };

export function details() {
  const shown = subject();
  if (!shown) return [];
  const /** @type {Details} */ { title, note, body } = drawers[shown.kind](shown.id);
  return [
    h(
      'div.head',
      {},
      canGoBack() && button('Back', goBack),
      h('h2', { tabindex: -1 }, title),
      button('Close', close, { 'aria-keyshortcuts': 'Escape' }),
    ),
    h('div.body', { 'data-key': `${shown.kind} ${shown.id}` }, note && h('p.quiet', {}, note), body),
  ];
}
