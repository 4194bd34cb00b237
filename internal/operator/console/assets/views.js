import { h } from './dom.js';
import { chart } from './map.js';
import { age, known, self, short, some } from './model.js';
import { levelName, order, portion, row, state, table, tag } from './parts.js';

/** @typedef {import('./model.js').Emergency} Emergency */
/** @typedef {import('./model.js').Session} Session */

const maxCalls = 200;

/** @param {Emergency} e */
export const placeOf = (e) => (e.group ? short(e.group) : 'a private call');

/** @param {Emergency} e */
export function emergency(e) {
  const facts = [e.by && `Raised by ${short(e.by)}`, e.since && `${age(e.since)} ago`, e.alerts.length > 0 && `Alert from ${some(e.alerts)}`,
    e.reached > 0 && `${e.reached} reached`,
    !!e.cannot_hear?.length && `Cannot hear: ${some(e.cannot_hear)}`, !!e.unreached?.length && `Not reached: ${some(e.unreached)}`];
  const owner = e.group ? ['groups', e.group] : ['sessions', e.session ?? ''];
  return h(`div.emergency.${e.level}`, { 'data-key': owner[1] },
    h('span.level', {}, levelName(e.level)), h('span.where', {}, placeOf(e)),
    e.reached === 0 && h('span.nobody', {}, 'Nobody has been reached'),
    h('span.facts', {}, facts.filter(Boolean).join('  ·  ')),
    e.level !== 'alert' && order('Cancel it', `Cancel the ${e.level.replace('-', ' ')} in ${placeOf(e)}?`, [...owner, 'emergency']),
    e.group && e.alerts.length > 0 && order('Cancel alerts', `Cancel all alerts in ${placeOf(e)}?`, [...owner, 'alerts']));
}

/** @param {Session} s */
const levelOf = (s) => (s.emergency && 'emergency') || (s.imminent_peril && 'imminent-peril');

/** @param {Session} s */
const gravity = (s) => 2 * Number(s.emergency) + Number(s.imminent_peril);

/** @param {Session} s */
const talker = (s) => (s.talker ? h('span.talker', {}, short(s.talker)) : h('span.quiet', {}, 'Nobody'));

function calls() {
  const shown = known.sessions.toSorted((a, b) => gravity(b) - gravity(a) || a.group.localeCompare(b.group)).slice(0, maxCalls);
  return table('Calls', portion(shown.length, known.sessions.length), ['Call', 'Talking', 'In the call', 'Node', ''], shown.map((s) => {
    const name = s.group ? short(s.group) : some(s.participants);
    return row(s.identity, s.emergency, [h('b', { title: s.identity }, name), tag(levelOf(s)), h('small', {}, s.type)],
      talker(s), some(s.participants, 4), s.node, order('End', `End the call of ${name}?`, ['sessions', s.identity]));
  }));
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
  return table('Nodes', settled ? '' : 'shards are moving', ['Node', 'State', 'Shards (filled where it leads)', 'Calls'], nodes.map((n) =>
    row(n.name, false, [h('b', {}, n.name), h('small', {}, [n.address, n.zone].filter(Boolean).join(' · '))], nodeState(n),
      h('div.shards', {}, shards.map((shard) => seat(n.name, shard))), known.sessions.filter((s) => s.node === n.name).length)));
}

/** @param {string} label @param {number} count @param {number} [of] */
function tile(label, count, of) {
  return h(count < (of ?? 0) ? 'div.card.tile.warn' : 'div.card.tile', {}, h('span.quiet', {}, label),
    h('b', {}, count.toLocaleString(), of !== undefined && h('span.quiet', {}, ` / ${of}`)));
}

/** What the page cannot show, and why. It is empty if nothing is amiss. */
export function isolation() {
  const { cluster, missing } = known;
  const words = [
    self()?.isolated && `${cluster.self} is isolated: it serves its radios without a quorum. Provisioning cannot be read or changed.`,
    self()?.stepped_back && `${cluster.self} is cut off from the rest of the cluster, and sends its radios there.`,
    missing.length > 0 && `${missing.length} of ${cluster.shards.length} shards have no leader here, so there may be calls and emergencies that this page cannot show.`,
  ];
  return words.filter(Boolean).join(' ');
}

export function overview() {
  const { cluster, sessions } = known;
  return [
    h('div.tiles', {},
      tile('Nodes up', cluster.nodes.filter((n) => n.alive).length, cluster.nodes.length),
      tile('Shards led', cluster.shards.filter((s) => s.leader).length, cluster.shards.length),
      tile(known.missing.length > 0 ? 'Calls known here' : 'Calls', sessions.length), tile('Users in calls', new Set(sessions.flatMap((s) => s.participants)).size),
      tile(known.missing.length > 0 ? 'Emergencies known here' : 'Emergencies', known.emergencies.length)),
    h('div.split', {}, h('div.column', {}, calls(), nodes()), chart(600, 480)),
  ];
}

/** @param {{id: string, name?: string}} record @param {string | undefined} level */
const named = (record, level) => [h('b', {}, record.name ?? short(record.id)), tag(level), h('small', {}, record.id)];

export function users() {
  const { users, total } = known.users;
  return [table('Users', portion(users.length, total), ['User', 'Role', 'Devices', 'Affiliated to', 'Aliases', 'Last location', ''], users.map((u) => {
    const level = known.emergencies.find((e) => e.users.includes(u.id))?.level ?? (known.emergencies.some((e) => e.alerts.includes(u.id)) ? 'alert' : undefined);
    const devices = u.devices.map((d) => h('div', { title: d.address }, state('good', `${d.transport} at ${d.node}`)));
    const absent = u.disabled ? state('warn', 'Disabled') : state('', 'Not registered');
    const place = u.location ? [`${u.location.latitude.toFixed(4)}, ${u.location.longitude.toFixed(4)}`, h('small', {}, `${age(u.location.at)} ago`)] : '';
    return row(u.id, level !== undefined, named(u, level), u.role, devices.length > 0 ? devices : absent, some(u.affiliations), some(u.aliases), place,
      u.disabled ? order('Enable', `Let ${short(u.id)} register again?`, ['users', u.id], { disabled: false })
        : order('Disable', `Disable ${short(u.id)}? All its radios are cut off at once.`, ['users', u.id], { disabled: true }));
  }))];
}

export function groups() {
  const { groups, total } = known.groups;
  return [table('Groups', portion(groups.length, total), ['Group', 'Type', 'Members', 'Call', 'Talking'], groups.map((g) => {
    const call = known.sessions.find((s) => s.group === g.id);
    const level = known.emergencies.find((e) => e.group === g.id)?.level;
    const idle = g.disabled ? state('warn', 'Disabled') : state('', 'None');
    return row(g.id, level !== undefined, named(g, level), [g.type, h('small', {}, g.codec)], [g.members?.length ?? 0, h('small', {}, some(g.members ?? []))],
      call ? state('good', `${call.participants.length} in it`) : idle, call && talker(call));
  }))];
}

export function map() {
  const { aliases, total } = known.aliases;
  return [chart(1300, 620), table('Aliases', portion(aliases.length, total), ['Alias', 'Held by', 'Areas'], aliases.map((a) =>
    row(a.id, false, named(a, undefined), some(a.holders) || h('span.quiet', {}, 'Nobody'), some((a.areas ?? []).map((area) => area.name), 12))))];
}
