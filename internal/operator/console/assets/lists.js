// The views of the users, the groups, and the aliases below the map.
import { age } from './clock.js';
import { h } from './dom.js';
import { chart } from './map.js';
import { known, levelOf, peopleIn } from './model.js';
import { nameOf, short, someNames } from './names.js';
import { talker } from './overview.js';
import { coordinates, opener, order, portion, row, state, table, tag } from './parts.js';
import { patches } from './patches.js';
import { filter, pager, searchField } from './search.js';

const maxAliases = 50;

/** @param {string} user */
export function distressOf(user) {
  const emergency = known.emergencies.entries.find((e) => peopleIn(e).includes(user));
  return emergency && levelOf(emergency, user);
}

/** @param {import('./selection.js').Kind} kind @param {string} id @param {string} [level] */
const named = (kind, id, level) => [opener(kind, id), tag(level), nameOf(id) !== short(id) && h('small', {}, short(id))];

/** @param {import('./model.js').User} u */
export function disableButton({ id, disabled }) {
  if (known.me.role !== 'admin') return false; // A dispatcher may give other orders, but not this one.
  if (known.me.role !== 'admin') return false; // It is a change of provisioning.
  const asking = { method: 'PATCH', body: { disabled: !disabled } };
  return disabled
    ? order('Enable', `Let ${nameOf(id)} register again?`, ['users', id], asking)
    : order('Disable', `Disable ${nameOf(id)}? All its radios are cut off at once.`, ['users', id], asking);
}

export function users() {
  const list = known.users;
  const about = {
    title: 'Users',
    list,
    note: portion(list.entries.length, list.total),
    tools: [searchField('Search by name or ID')],
    foot: pager(list),
  };
  return [
    table(
      about,
      ['User', 'Role', 'Devices', 'Affiliated to', 'Last location', ''],
      list.entries.map((u) => {
        const devices = u.devices.map((d) => h('div', {}, state(d.reachable ? 'good' : 'warn', `${d.transport} at ${d.node}`)));
        const absent = u.disabled ? state('warn', 'Disabled') : state('', 'Not registered');
        const place = u.location ? [coordinates(u.location), h('small', {}, `${age(u.location.at)} ago`)] : '';
        const level = distressOf(u.id);
        return row(
          u.id,
          level !== undefined,
          named('user', u.id, level),
          u.role,
          devices.length > 0 ? devices : absent,
          someNames(u.affiliations, 3),
          place,
          disableButton(u),
        );
      }),
    ),
  ];
}

export function groups() {
  const list = known.groups;
  const about = {
    title: 'Groups',
    list,
    note: portion(list.entries.length, list.total),
    tools: [searchField('Search by name or ID')],
    foot: pager(list),
  };
  const callsAreWhole = known.sessions.isKnown && !known.sessions.trouble && known.sessions.missing.length === 0;
  const callsByGroup = new Map(known.sessions.entries.map((s) => [s.group, s]));
  return [
    patches(),
    table(
      about,
      ['Group', 'Type', 'Members', 'Call', 'Talking'],
      list.entries.map((g) => {
        const [call, level] = [callsByGroup.get(g.id), known.emergencies.entries.find((e) => e.group === g.id)?.level];
        const idle = g.disabled ? state('warn', 'Disabled') : state('', callsAreWhole ? 'None' : 'Unknown');
        return row(
          g.id,
          level !== undefined,
          named('group', g.id, level),
          [g.type, h('small', {}, g.codec)],
          g.members?.length ?? 0,
          call ? opener('call', call.identity, `${call.participants.length} in it`) : idle,
          call && talker(call),
        );
      }),
    ),
  ];
}

export function map() {
  const list = known.aliases;
  const shown = list.entries.filter((a) => short(a.id).toLowerCase().includes(filter)).slice(0, maxAliases);
  const about = { title: 'Aliases', list, note: portion(shown.length, list.total), tools: [searchField('Search the aliases')] };
  return [
    chart(),
    table(
      about,
      ['Alias', 'Activated by', 'Areas'],
      shown.map((a) => row(a.id, false, named('alias', a.id), someNames(a.holders) || h('span.quiet', {}, 'Nobody'), a.areas?.length ?? 0)),
    ),
  ];
}
