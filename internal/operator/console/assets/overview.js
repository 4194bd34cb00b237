// The overview: some counts, the calls, the nodes, the map, and what has just happened.
import { age, timeOfDay } from './clock.js';
import { h } from './dom.js';
import { chart } from './map.js';
import { isStale, known, self } from './model.js';
import { nameOf, short, someNames } from './names.js';
import { numeral } from './numbers.js';
import { head, opener, portion, row, state, table, tag } from './parts.js';
import { patches } from './patches.js';
import { filter, searchField } from './search.js';

/** @typedef {import('./model.js').Session} Session */

const [maxCalls, maxEvents] = [50, 12];

/** @param {Session} s */
const gravity = (s) => 2 * Number(s.emergency) + Number(s.imminent_peril);

/** @param {Session} s */
export const callName = (s) => (s.group ? nameOf(s.group) : someNames(s.participants));

/** The event feed is ahead of the list, and remembers a burst that was over before the list could show it. @param {Session} s */
export function talker(s) {
  const burst = known.bursts.get(s.identity);
  const user = burst ? !burst.hasEnded && burst.user : s.talker;
  if (user) return h('span.talker', {}, nameOf(user));
  return h('span.quiet', {}, burst ? `${nameOf(burst.user)}, ${age(burst.at)} ago` : 'Nobody');
}

/** @param {Session} s */
const matches = (s) =>
  !filter ||
  (s.group && nameOf(s.group).toLowerCase().includes(filter)) ||
  [s.group, ...s.participants].some((id) => short(id).toLowerCase().includes(filter));

function calls() {
  const list = known.sessions;
  const order = (/** @type {Session} */ s) => s.group || s.identity;
  const shown = list.entries
    .filter(matches)
    .sort((a, b) => gravity(b) - gravity(a) || (order(a) < order(b) ? -1 : 1))
    .slice(0, maxCalls);
  const about = { title: 'Calls', list, note: portion(shown.length, list.total), tools: [searchField('Search the calls')] };
  return table(
    about,
    ['Call', 'Talking', 'In the call', 'Node'],
    shown.map((s) =>
      row(
        s.identity,
        s.emergency,
        [
          opener('call', s.identity, callName(s)),
          tag((s.emergency && 'emergency') || (s.imminent_peril && 'imminent-peril')),
          h('small', {}, s.type, s.stale && ', stale'),
        ],
        talker(s),
        someNames(s.participants, 2),
        s.node,
      ),
    ),
  );
}

/** @param {import('./model.js').Member} node */
function nodeState(node) {
  if (!node.alive) return state('warn', 'Down');
  if (node.isolated) return state('warn', 'Isolated');
  if (node.stepped_back) return state('warn', 'Stepped back');
  if (node.removing) return state('', 'Being removed');
  return node.drained ? state('', 'Drained') : state('good', 'Up');
}

/** @param {string} node @param {import('./model.js').Shard} shard */
function seat(node, shard) {
  if (shard.leader === node) return h('span.shard.leads', { title: `Leads shard ${shard.id}` }, h('span.unseen', {}, 'leads '), shard.id);
  return shard.replicas.includes(node) ? h('span.shard.copy', { title: `Holds a copy of shard ${shard.id}` }, shard.id) : h('span.shard');
}

function nodes() {
  const { nodes, shards, settled } = known.cluster;
  const about = { title: 'Nodes', list: { isKnown: true, trouble: '' }, note: settled ? '' : 'shards are moving' };
  return table(
    about,
    ['Node', 'State', 'Shards (filled where it leads)', 'Calls'],
    nodes.map((n) =>
      row(
        n.name,
        false,
        [h('b', {}, n.name), h('small', {}, [n.address, n.zone].filter(Boolean).join(' · '))],
        nodeState(n),
        h(
          'div.shards',
          {},
          shards.map((shard) => seat(n.name, shard)),
        ),
        known.sessions.isKnown ? known.sessions.entries.filter((s) => s.node === n.name).length : '?',
      ),
    ),
  );
}

/** @param {string} label @param {string} value @param {boolean} isAmiss */
const tile = (label, value, isAmiss) =>
  h(isAmiss ? 'div.card.tile.warn' : 'div.card.tile', {}, h('span.quiet', {}, label), h('b', {}, value));

/** @param {string} label @param {number} count @param {number} of */
const share = (label, count, of) => tile(label, isStale() ? 'Unknown' : `${count} / ${of}`, isStale() || count < of);

/** A count that may be too low says so, and is never 0. @param {string} label @param {import('./model.js').List<unknown>} list */
function count(label, list, value = list.total) {
  const isWhole = list.isKnown && !list.trouble && list.missing.length === 0 && !isStale();
  const words = isWhole ? numeral(value) : `At least ${numeral(value)}`;
  return tile(label, isWhole || (value > 0 && !isStale()) ? words : 'Unknown', !isWhole);
}

/** What the page cannot show, and why. It is empty if nothing is amiss. */
export function isolation() {
  const {
    cluster,
    emergencies: { missing },
  } = known;
  return [
    self()?.isolated && `${cluster.self} is isolated: it serves its radios without a quorum. Provisioning cannot be read or changed.`,
    self()?.stepped_back && `${cluster.self} is cut off from the rest of the cluster, and sends its radios there.`,
    missing.length > 0 &&
      `${missing.length} of ${cluster.shards.length} shards have no leader here, so there may be calls and emergencies that are not shown.`,
  ]
    .filter(Boolean)
    .join(' ');
}

/** @type {Record<string, string>} The other kinds of event are spelled out as they are. */
const eventWords = {
  'talk-began': 'talked',
  'call-started': 'started a call',
  'call-ended': 'The call ended',
  refused: 'was refused',
  'emergency-raised': 'raised an emergency',
  'imminent-peril-raised': 'raised an imminent peril',
  'alert-raised': 'raised an alert',
  'emergency-cancelled': 'cancelled the emergency',
  'imminent-peril-cancelled': 'cancelled the imminent peril',
  'alert-cancelled': 'cancelled an alert',
  'emergency-acknowledged': 'acknowledged the emergency',
  'emergency-refused': 'had an emergency refused',
  'message-sent': 'sent a text',
  'status-sent': 'sent a status',
  'floor-revoked': 'cut a talker off',
  provisioned: 'changed the provisioning',
  listened: 'played a recording',
};

/** @param {import('./model.js').AuditEvent} e */
function happening(e) {
  const isGrave = /^(emergency|imminent-peril|alert)-(raised|refused)/.test(e.kind);
  const [isAnybodys, spelled] = [e.user || e.operator, e.kind.replaceAll('-', ' ')];
  return h(
    isGrave ? 'li.grave' : 'li',
    { 'data-key': e.id },
    h('time.quiet', {}, timeOfDay(e.at)),
    h(
      'span',
      {},
      e.user ? opener('user', e.user) : e.operator,
      isAnybodys || e.kind === 'call-ended' ? ` ${eventWords[e.kind] ?? `· ${spelled}`}` : spelled,
      e.group && [' in ', opener('group', e.group)],
      e.kind === 'refused' && h('span.quiet', {}, ` ${e.detail}`),
    ),
  );
}

function activity() {
  return h(
    'section.card',
    { 'data-key': 'activity', 'aria-label': 'Activity' },
    head('Activity', 'as it happens'),
    known.activity.length > 0
      ? h('ul.activity', {}, known.activity.slice(0, maxEvents).map(happening))
      : h('p.empty', {}, 'No event has come since this page was opened.'),
  );
}

export function overview() {
  const { cluster, sessions, emergencies } = known;
  return [
    h(
      'div.tiles',
      {},
      count(known.me.agency ? `Emergencies for ${known.me.agency}` : 'Emergencies', emergencies),
      count('Calls', sessions),
      count('Users in calls', sessions, new Set(sessions.entries.flatMap((s) => s.participants)).size),
      share('Nodes up', cluster.nodes.filter((n) => n.alive).length, cluster.nodes.length),
      share('Shards led', cluster.shards.filter((s) => s.leader).length, cluster.shards.length),
    ),
    h('div.split', {}, h('div.column', {}, patches(), calls(), nodes()), h('div.column', {}, chart(), activity())),
  ];
}
