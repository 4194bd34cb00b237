// The emergencies: the banner above every view, the whole list, and the alarm.
import { age, now } from './clock.js';
import { h } from './dom.js';
import { dial, selected, tune } from './lines.js';
import { centreOn } from './map.js';
import { mayDispatch, isStale, keyOf, known, levelOf, peopleIn, positionOf } from './model.js';
import { nameOf, someNames } from './names.js';
import { numeral } from './numbers.js';
import { absence, button, coordinates, head, levelName, opener, order, report } from './parts.js';
import { areaAt } from './projection.js';
import { lineOf, onRadio, ownGroup, radio, request } from './radio.js';
import { isRepeating, repeat } from './sounds.js';
import { announce } from './toasts.js';
import { outdate } from './watch.js';

/** @typedef {import('./model.js').Emergency} Emergency */

const peopleInBanner = 3;

/** @type {Map<string, Emergency>} What the radio has been told by MESSAGE, by group and level. */
const noticed = new Map();
/** @type {Set<string>} The raises that this position has silenced for itself, and those that it has announced. */
let silenced = new Set();
/** @type {Set<string>} */
let announced = new Set();

onRadio('notice', ({ kind, on, from, group }) => {
  const [where, isAlert] = [group.id || from.id, kind === 'alert'];
  const key = `${where} ${isAlert ? from.id : kind}`;
  const raised = { group: where, level: kind, users: isAlert ? [] : [from.id], alerts: isAlert ? [from.id] : [] };
  if (on) noticed.set(key, { ...raised, raised_at: { [from.id]: new Date(now()).toISOString() } });
  else noticed.delete(key);
});
onRadio('state', () => {
  // A line's own call is told of the end of its emergency, and no MESSAGE is.
  for (const [key, e] of noticed) {
    const line = lineOf(keyOf(e));
    if (e.level !== 'alert' && line?.phase === 'connected' && line.level !== e.level) noticed.delete(key);
  }
});
onRadio('signed-out', () => noticed.clear());

/** The emergencies that the user's own radio knows of. */
function heardByRadio() {
  /** @type {Map<string, Emergency>} */
  const byGroup = new Map();
  const ofLines = radio.lines
    .filter((line) => line.level)
    .map(
      (line) =>
        /** @type {Emergency} */ ({ group: line.key, level: line.level, users: line.raised_by.id ? [line.raised_by.id] : [], alerts: [] }),
    );
  for (const e of [...ofLines, ...noticed.values()]) {
    const other = byGroup.get(keyOf(e)) ?? { ...e, users: [], alerts: [] };
    byGroup.set(keyOf(e), {
      ...other,
      level: other.level === 'alert' ? e.level : other.level,
      raised_at: { ...other.raised_at, ...e.raised_at },
      users: [...other.users, ...e.users],
      alerts: [...other.alerts, ...e.alerts],
    });
  }
  return [...byGroup.values()];
}

/** @param {Emergency} e */
const raisedAt = (e) => Math.max(0, ...[e.since, ...Object.values(e.raised_at ?? {})].map((time) => Date.parse(time ?? '') || 0));

/** It differs after each new raise. @param {Emergency} e */
const raiseOf = (e) => `${keyOf(e)} ${e.level} ${e.revision ?? `${peopleIn(e)} ${raisedAt(e)}`}`;

/** Those that nobody has acknowledged come first, and among equals the newest. */
export function emergencies() {
  const listed = known.emergencies.entries;
  const isWhole = known.link && !isStale() && known.emergencies.missing.length === 0;
  const unlisted = isWhole ? [] : heardByRadio().filter((e) => !listed.some((other) => other.group === e.group));
  const ranked = [...listed, ...unlisted].map((e) => ({ e, isSeen: Number(!!e.acknowledged), at: raisedAt(e) }));
  return ranked.sort((a, b) => a.isSeen - b.isSeen || b.at - a.at).map(({ e }) => e);
}

/** A user's own emergency makes no sound, which could give its sender away. @param {Emergency} e */
function sounds(e) {
  const isOwn = peopleIn(e).length === 1 && peopleIn(e)[0] === radio.profile?.user.id;
  return !e.acknowledged && !silenced.has(raiseOf(e)) && !isOwn;
}

/** @param {Emergency} e */
export const placeOf = (e) => (e.group ? nameOf(e.group) : 'a private call');

/** Sounds the alarm, and tells a screen reader of each new raise. @param {Emergency[]} all */
export function alarm(all) {
  const raises = new Set(all.map(raiseOf));
  const fresh = all.filter((e) => !announced.has(raiseOf(e)));
  if (fresh.length > 0) {
    const more = fresh.length > 1 ? ` There are ${fresh.length - 1} more.` : '';
    announce(`${levelName(fresh[0].level)} in ${placeOf(fresh[0])}, from ${someNames(peopleIn(fresh[0])) || 'a member'}.${more}`);
  }
  [announced, silenced] = [raises, new Set([...silenced].filter((raise) => raises.has(raise)))];
  repeat('alarm', all.some(sounds));
  document.body.classList.toggle('sounding', isRepeating('alarm'));
}

/** @param {Emergency} e */
const routeOf = (e) => (e.group ? ['groups', e.group] : ['sessions', e.session ?? '']);

/** @param {Emergency} e */
const canAcknowledge = (e) => mayDispatch() && e.revision !== undefined && !e.unconfirmed && !isStale();

/** @param {Emergency} e */
function acknowledge(e) {
  if (!canAcknowledge(e)) return silenced.add(raiseOf(e));
  const query = { revision: e.revision, user: radio.profile?.user.id };
  const link = /** @type {import('./link.js').Link} */ (known.link);
  return report('Acknowledging', link.ask([...routeOf(e), 'acknowledgement'], { method: 'POST', query }).finally(outdate));
}

export function acknowledgeFirst() {
  const first = emergencies().find(sounds);
  if (first) acknowledge(first);
}

/** @param {Emergency} e @param {string} user */
export function person(e, user) {
  const at = positionOf(e, user);
  const since = e.raised_at?.[user] ?? (user === e.by ? e.since : undefined);
  const showOnMap = () => at && centreOn(at);
  return h(
    'span',
    {},
    h('b', {}, known.link ? opener('user', user) : nameOf(user)),
    levelOf(e, user) !== e.level && ' (alert)',
    at
      ? [' at ', h('button.link', { 'data-key': 'place', click: showOnMap }, areaAt(at) ?? coordinates(at))]
      : known.link && ', place unknown',
    since && `, ${age(since)} ago`,
  );
}

/** @param {Emergency} e */
function reach(e) {
  if (e.unconfirmed) return h('span.flag', {}, 'Its shard does not answer, so this is as last known');
  return (
    e.reached !== undefined && [
      e.reached === 0 ? h('span.flag', {}, 'Nobody has been reached') : h('span', {}, `${numeral(e.reached)} reached`),
      !!e.unreached?.length && h('span', {}, `Not reached: ${someNames(e.unreached, 3)}`),
      !!e.cannot_hear?.length && h('span', {}, `Cannot hear: ${someNames(e.cannot_hear, 2)}`),
    ]
  );
}

/** Each is for the revision that is on the screen, and so can never end a later emergency. @param {Emergency} e */
export function cancelButtons(e) {
  const asking = { method: 'DELETE', query: { revision: e.revision } };
  const whose = `in ${placeOf(e)}, from ${someNames(peopleIn(e))}?`;
  return e.reached === undefined
    ? []
    : [
        e.level !== 'alert' && order('Cancel it', `Cancel the ${e.level.replace('-', ' ')} ${whose}`, [...routeOf(e), 'emergency'], asking),
        e.group && e.alerts.length > 0 && order('Cancel alerts', `Cancel all alerts ${whose}`, [...routeOf(e), 'alerts'], asking),
      ];
}

/** @param {Emergency} e */
export function acknowledgement(e) {
  const seen = e.acknowledged;
  if (seen) return h('span.seen', {}, `Acknowledged by ${seen.user ? nameOf(seen.user) : seen.operator}, ${age(seen.at)} ago`);
  if (canAcknowledge(e)) return button('Acknowledge', () => acknowledge(e), { class: 'strong' });
  return sounds(e)
    ? button('Silence here', () => acknowledge(e), { class: 'strong' })
    : known.link && h('span.seen', {}, 'Not acknowledged');
}

/** What a dispatcher can do about the alert that it has sent to a circle. @param {Emergency} e */
function ownAlertButtons({ group = '', alerts }) {
  const isOwn = group.startsWith('sip:adhoc-') && alerts.includes(radio.profile?.user.id ?? '');
  return !isOwn
    ? []
    : [
        !lineOf(group) && button('Call them', () => report('Calling', dial('call-alerted', { to: group }))),
        !mayDispatch() && button('End my alert', () => report('Ending the alert', request('cancel-alert', { to: group }))),
      ];
}

/** @param {Emergency} e */
function strip(e) {
  const [key, people] = [keyOf(e), peopleIn(e)];
  const canTune = (ownGroup(key) || lineOf(key)) && selected()?.key !== key;
  return h(
    `div.emergency.${e.level}${e.acknowledged ? '.acknowledged' : ''}`,
    { 'data-key': key, role: 'group', 'aria-label': placeOf(e) },
    h('div.what', {}, h('span.level', {}, levelName(e.level)), h('span.where', {}, placeOf(e))),
    h(
      'div.facts',
      {},
      h(
        'ul.people',
        {},
        people.slice(0, peopleInBanner).map((user) => h('li', { 'data-key': user }, person(e, user))),
        people.length > peopleInBanner && h('li', {}, opener('emergency', key, `and ${people.length - peopleInBanner} more`)),
      ),
      h('div.reach', {}, e.text && h('b', { dir: 'auto' }, e.text), reach(e)),
    ),
    h(
      'div.orders',
      {},
      acknowledgement(e),
      canTune && button('Select', () => tune(key)),
      ownAlertButtons(e),
      e.reached !== undefined && h('span.more', {}, opener('emergency', key, 'Details')),
      cancelButtons(e),
    ),
  );
}

/** The banner leaves most of the screen to work in, and counts what does not fit. @param {Emergency[]} all */
export function banner(all) {
  const rowHeight = innerWidth < 1100 ? 200 : 70;
  const shown = all.slice(0, Math.max(1, Math.floor((0.27 * innerHeight) / rowHeight)));
  const rest = all.slice(shown.length);
  const waiting = rest.filter((e) => !e.acknowledged).length;
  // A radio is not told of acknowledgements, so without a token they are unknown.
  const seen = known.link ? `, ${waiting === 0 ? 'all' : `${waiting} not`} acknowledged` : '';
  return [
    ...shown.map(strip),
    rest.length > 0 && h('a.rest', { href: '#emergencies' }, `${rest.length} more${seen}. Show all ${all.length}`),
  ];
}

export function emergenciesView() {
  const all = emergencies();
  const list = known.link ? known.emergencies : { isKnown: true, trouble: radio.trouble };
  const watched = known.me.agency ? `emergencies for ${known.me.agency}` : 'emergencies';
  return [
    h(
      'section.card',
      { 'aria-label': 'All emergencies' },
      head('Emergencies', known.link && 'the newest that nobody has acknowledged first'),
      all.length > 0 ? all.map(strip) : h('p.empty', {}, absence(known.link ? watched : 'emergencies in your groups', list)),
    ),
  ];
}
