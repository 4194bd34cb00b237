// Keeps what is known up to date. The event feed says at once what has changed, and asking again catches whatever that has missed.
import { Refusal } from './link.js';
import { keyOf, known, peopleIn, self, unknownList } from './model.js';
import { batchOf, learnName } from './names.js';
import { causeOf, learnNodes, sleep } from './nodes.js';
import { redraw, redrawViews } from './redraw.js';

/** @typedef {import('./link.js').Link} Link */
/** @typedef {import('./model.js').Emergency} Emergency */
/** @typedef {'sessions' | 'users' | 'groups' | 'aliases' | 'locations' | 'distressed' | 'regroups'} ListName */

const emergencyInterval = 1000;
/** However many events come, a list is not asked for more often than this. */
const leastInterval = 150;
const bearerInterval = 10000;
const maxActivity = 200;

/** What the users' and the groups' views ask for. */
export const paging = { search: '', after: '' };

const distressedIDs = () => batchOf(known.emergencies.entries.flatMap(peopleIn)).join(' ');

/** @type {Record<ListName, {route?: string, every: number, query: () => import('./link.js').Asking['query']}>} */
const lists = {
  sessions: { every: 2000, query: () => ({ partial: true }) },
  users: { every: 5000, query: () => ({ limit: 50, ...paging }) },
  groups: { every: 10000, query: () => ({ limit: 50, ...paging }) },
  aliases: { every: 30000, query: () => ({ limit: 1000 }) },
  locations: { every: 4000, query: () => ({ limit: 2000 }) },
  distressed: { route: 'users', every: 3000, query: () => ({ limit: 200, ids: distressedIDs() || ' ' }) },
  regroups: { every: 5000, query: () => ({}) },
};

/** @type {Map<ListName, {question: string, askedAt: number, isOutdated: boolean, isAsking: boolean}>} */
const asked = new Map();
/** @type {ListName[]} */
let needed = [];
let wakeEmergencies = () => {};

/** @param {ListName[]} names The lists that are on the screen. */
export function need(names) {
  needed = names;
  fetchLists();
}

/** @param {...ListName} names With none, it is all of them. */
export function outdate(...names) {
  for (const [name, state] of asked) state.isOutdated ||= names.length === 0 || names.includes(name);
  if (names.length === 0) wakeEmergencies();
}

/** @param {Link} link @param {(cause: string) => void} refused It is called if the token is no longer good. */
export function watch(link, refused) {
  asked.clear();
  followEmergencies(link, refused);
  followEvents(link);
  followBearer(link);
  const timer = setInterval(() => (link.isOpen ? fetchLists() : clearInterval(timer)), leastInterval);
}

/** A person's sign-on in another tab can change the role and agency of this one. @param {Link} link */
async function followBearer(link) {
  for (await sleep(bearerInterval); link.isOpen; await sleep(bearerInterval)) {
    const me = await link.ask(['whoami']).catch(() => undefined); // followEmergencies deals with a failure.
    if (me && link.isOpen) known.me = me;
  }
}

/** A large list must never hold up an emergency, so these go their own way. */
function fetchLists() {
  for (const name of known.link ? needed : []) {
    const [question, last] = [JSON.stringify(lists[name].query()), asked.get(name)];
    const waited = performance.now() - (last?.askedAt ?? 0);
    const isDue = waited > (last?.isOutdated ? lists[name].every / 4 : lists[name].every);
    if (!last || (!last.isAsking && (isDue || question !== last.question))) fetchList(name, question);
  }
}

/** @param {ListName} name @param {string} question */
async function fetchList(name, question) {
  const [link, route] = [/** @type {Link} */ (known.link), lists[name].route ?? name];
  const state = { question, askedAt: performance.now(), isOutdated: false, isAsking: true };
  asked.set(name, state);
  try {
    const answer = await link.ask([route], { query: lists[name].query() });
    if (!link.isOpen) return;
    const entries = answer[route];
    const { total = entries.length, missing_shards: missing = [], next = '' } = answer;
    known[name] = { ...unknownList(), entries, total, missing, next, isKnown: true };
    if (route === 'users' || route === 'groups') for (const entry of entries) learnName(entry);
    if (name === 'sessions') reconcileBursts(state.askedAt);
  } catch (error) {
    known[name].trouble = link.isOpen ? causeOf(error) : '';
    state.isOutdated = true;
  }
  state.isAsking = false;
  (name === 'distressed' ? redraw : redrawViews)();
}

/** An event that came after the question is newer than the answer. @param {number} askedAt */
function reconcileBursts(askedAt) {
  const talkers = new Map(known.sessions.entries.map((s) => [s.identity, s.talker]));
  for (const [identity, burst] of known.bursts) {
    if (burst.heardAt > askedAt) continue;
    const talker = talkers.get(identity);
    if (talker === undefined || (talker && talker !== burst.user)) known.bursts.delete(identity);
    else burst.hasEnded = !talker;
  }
}

/** @param {Link} link @param {(cause: string) => void} refused */
async function followEmergencies(link, refused) {
  while (link.isOpen) {
    const woken = new Promise((resolve) => (wakeEmergencies = () => resolve(undefined)));
    try {
      const [cluster, answer] = await Promise.all([link.ask(['cluster']), link.ask(['emergencies'], { query: { partial: true } })]);
      if (!link.isOpen) return;
      known.cluster = cluster;
      learnNodes(known.cluster.nodes.toSorted((a, b) => Number(b.alive) - Number(a.alive)).map((node) => node.url));
      takeEmergencies(answer.emergencies, answer.missing_shards);
      if (self()?.stepped_back)
        link.rota.turn(); // Another node knows more, if this browser can reach it.
      else link.rota.succeeded();
    } catch (error) {
      if (!link.isOpen) return;
      if (error instanceof Refusal && error.status === 401) return refused(error.message);
      known.emergencies.trouble = causeOf(error);
      if (!link.rota.turn()) continue;
    }
    redraw();
    await Promise.all([sleep(leastInterval), Promise.race([woken, sleep(emergencyInterval)])]);
  }
}

/**
 * An emergency that vanishes just as a shard stops answering may well stand, so it is kept until all shards answer again.
 * @param {Emergency[]} entries
 * @param {number[]} missing
 */
function takeEmergencies(entries, missing) {
  const before = known.emergencies;
  const hasLostShard = missing.some((shard) => !before.missing.includes(shard));
  const present = new Set(entries.map(keyOf));
  const kept = before.entries.filter((e) => missing.length > 0 && (hasLostShard || e.unconfirmed) && !present.has(keyOf(e)));
  const all = [...entries, ...kept.map((e) => ({ ...e, unconfirmed: true }))];
  known.emergencies = { ...unknownList(), entries: all, total: all.length, missing, isKnown: true };
  known.heardAt = performance.now();
}

/** @param {Link} link */
async function followEvents(link) {
  let after = '';
  while (link.isOpen) {
    await link
      .follow(['events'], { after }, ({ id, event, data }) => {
        after = id ?? after;
        if (data && !event) takeEvent(JSON.parse(data));
      })
      .catch((error) => {
        if (error instanceof Refusal && error.status === 400) after = ''; // A cluster that was restored does not know the place.
      });
    await sleep(emergencyInterval);
  }
}

/** @param {import('./model.js').AuditEvent} e */
function takeEvent(e) {
  const { kind, session = '', user = '', at } = e;
  if (/^(emergency|imminent-peril|alert)-/.test(kind)) wakeEmergencies();
  if (kind.startsWith('call-')) outdate('sessions');
  if (kind.startsWith('regroup-')) outdate('regroups');
  if (kind === 'talk-began' || (kind === 'talk-ended' && (known.bursts.get(session)?.user ?? user) === user)) {
    known.bursts.set(session, { user, at, hasEnded: kind === 'talk-ended', heardAt: performance.now() });
  }
  if (kind === 'call-ended') known.bursts.delete(session);
  if (!['talk-ended', 'call-joined', 'call-left'].includes(kind)) {
    known.activity.unshift(e);
    known.activity.length = Math.min(known.activity.length, maxActivity);
  }
  redrawViews();
}
