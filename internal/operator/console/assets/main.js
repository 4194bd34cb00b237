// Keeps what is known up to date, draws it, and obeys the keyboard and the pointer.
import { byId, h, show } from './dom.js';
import { Link, Refusal } from './link.js';
import { fit, move } from './map.js';
import { empty, known, self, short, some } from './model.js';
import { levelName, state } from './parts.js';
import * as views from './views.js';

const interval = 1000;
/** After this long with no whole answer, the page says that it is not live. */
const staleAfter = 3500;

const search = /** @type {HTMLInputElement} */ (byId('search'));
const tokenField = /** @type {HTMLInputElement} */ (byId('token'));
const dialog = /** @type {HTMLDialogElement} */ (byId('confirm'));

/** @typedef {'users' | 'groups' | 'aliases' | 'locations'} List */

/** @type {Record<List, {limit: number, every: number}>} */
const lists = { users: { limit: 200, every: 2000 }, groups: { limit: 200, every: 5000 }, aliases: { limit: 200, every: 10000 }, locations: { limit: 2000, every: 3000 } };

/** @type {Record<string, {title: string, draw: () => Element[], needs: List[], searches?: boolean}>} */
const pages = {
  overview: { title: 'Overview', draw: views.overview, needs: ['aliases', 'locations'] },
  users: { title: 'Users', draw: views.users, needs: ['users'], searches: true },
  groups: { title: 'Groups', draw: views.groups, needs: ['groups'], searches: true },
  map: { title: 'Map', draw: views.map, needs: ['aliases', 'locations'] },
};
const page = () => (Object.hasOwn(pages, location.hash.slice(1)) ? pages[location.hash.slice(1)] : pages.overview);

/** @type {Link | undefined} */
let link;
let heardAt = 0;
let trouble = '';
/** @type {Map<List, number>} */
const fetchedAt = new Map();
/** @type {DOMStringMap} The order that the dialog asks about. */
let pending = {};

function draw() {
  const { cluster, emergencies, me } = known;
  const stale = link !== undefined && Date.now() - heardAt > staleAfter;
  document.title = `${stale ? 'Not live · ' : ''}${emergencies.length > 0 ? `(${emergencies.length}) ${levelName(emergencies[0].level)} · ` : ''}Holdfast`;
  document.body.classList.toggle('stale', stale);
  search.hidden = !page().searches;
  show('nav', Object.entries(pages).map(([name, each], i) =>
    h('a', { href: `#${name}`, 'aria-current': each === page() && 'page', 'aria-keyshortcuts': i + 1 }, each.title)));
  show('link', h('span.quiet', {}, `${me.name} · ${cluster.domain}`), stale ? state('warn', 'Not live') : state('good', `Live from ${cluster.self}`));
  show('stale', stale && `Not live. Calls and emergencies are as of ${new Date(heardAt).toLocaleTimeString()}. ${trouble}`);
  show('isolation', views.isolation());
  show('emergencies', emergencies.map(views.emergency));
  show('announcer', emergencies.map((e) => `${levelName(e.level)} in ${views.placeOf(e)}, from ${e.by ? short(e.by) : some(e.alerts)}. `));
  show('view', page().draw());
}

/** A large list must never hold up an emergency, so these go their own way. */
function fetchLists() {
  for (const list of page().needs) {
    const [via, began] = [link, Date.now()];
    if (!via || began - (fetchedAt.get(list) ?? 0) < lists[list].every) continue;
    fetchedAt.set(list, began);
    const query = new URLSearchParams({ limit: String(lists[list].limit) });
    if (page().searches) query.set('search', search.value.trim());
    via.ask(`${list}?${query}`).then((answer) => {
      if (via !== link || (fetchedAt.get(list) ?? 0) > began) return;
      known[list] = answer;
      draw();
    }, () => fetchedAt.delete(list));
  }
}

function refreshLists() {
  fetchedAt.clear();
  fetchLists();
  draw();
}

/** @param {Link} via */
async function follow(via) {
  for (let failures = 0; via === link;) {
    try {
      const cluster = await via.ask('cluster');
      via.learn((known.cluster = cluster).nodes);
      const [calls, distress] = await Promise.all([via.ask('sessions?partial=true'), via.ask('emergencies?partial=true')]);
      if (via !== link) return;
      Object.assign(known, { sessions: calls.sessions, emergencies: distress.emergencies, missing: [...new Set([...calls.missing_shards, ...distress.missing_shards])] });
      if (self()?.stepped_back) via.turn(); // Another node knows more, if this browser can reach it.
      [heardAt, trouble, failures] = [Date.now(), '', 0];
      fetchLists();
    } catch (error) {
      if (via !== link) return;
      if (error instanceof Refusal && error.status === 401) return signOut(error.message);
      trouble = `The cause: ${causeOf(error)}.`;
      via.turn();
      if (++failures <= known.cluster.nodes.length) continue;
    }
    draw();
    await new Promise((resolve) => setTimeout(resolve, interval));
  }
}

/** @param {unknown} error */
const causeOf = (error) => (error instanceof Error ? error.message : String(error));

/** @param {string} token */
async function signIn(token) {
  const via = new Link(token);
  try {
    [known.me, known.cluster] = await Promise.all([via.ask('whoami'), via.ask('cluster')]);
  } catch (error) {
    return signOut(error instanceof Refusal && error.status === 401 && !token.startsWith('hft.') ? 'that is not a token of this cluster' : causeOf(error));
  }
  sessionStorage.setItem('token', token);
  [link, heardAt, tokenField.value] = [via, Date.now(), ''];
  [byId('sign-in').hidden, byId('console').hidden] = [true, false];
  refreshLists();
  await follow(via);
}

function signOut(cause = '') {
  link = undefined;
  sessionStorage.removeItem('token');
  Object.assign(known, empty());
  dialog.close();
  draw();
  [byId('sign-in').hidden, byId('console').hidden] = [false, true];
  show('refusal', cause && `Not signed in: ${cause}.`);
  tokenField.focus();
}

/** @type {Record<string, (button: HTMLElement) => unknown>} */
const actions = {
  'sign-out': () => signOut(),
  'zoom-in': () => move(0, 0, 1.6),
  'zoom-out': () => move(0, 0, 1 / 1.6),
  fit,
  theme() {
    const { dataset } = document.documentElement;
    const dark = dataset.theme ? dataset.theme === 'dark' : matchMedia('(prefers-color-scheme: dark)').matches;
    localStorage.setItem('theme', (dataset.theme = dark ? 'light' : 'dark'));
  },
  ask(button) {
    pending = { ...button.dataset };
    show('question', pending.question);
    show('failure');
    dialog.showModal();
  },
  dismiss: () => dialog.close(),
  async proceed() {
    try {
      await link?.ask(pending.path ?? '', pending.patch ? 'PATCH' : 'DELETE', pending.patch);
      dialog.close();
      refreshLists();
    } catch (error) {
      show('failure', `It failed: ${causeOf(error)}.`);
    }
  },
};

/** @type {Record<string, [number, number, number]>} */
const mapKeys = { ArrowLeft: [-60, 0, 1], ArrowRight: [60, 0, 1], ArrowUp: [0, -60, 1], ArrowDown: [0, 60, 1], '+': [0, 0, 1.6], '=': [0, 0, 1.6], '-': [0, 0, 1 / 1.6] };

document.addEventListener('click', ({ target }) => {
  if (target instanceof HTMLElement && target.dataset.action) {
    actions[target.dataset.action](target);
    draw();
  }
});
document.addEventListener('keydown', (event) => {
  const { key, target } = event;
  if (!link || dialog.open || target instanceof HTMLInputElement || event.ctrlKey || event.metaKey || event.altKey) return;
  const named = Object.keys(pages)[Number(key) - 1];
  if (named) location.hash = named;
  else if (key === '/' && !search.hidden) search.focus();
  else if (target instanceof SVGElement && key in mapKeys) move(...mapKeys[key]);
  else return;
  event.preventDefault();
  draw();
});
document.addEventListener('pointermove', ({ target, buttons, movementX, movementY }) => {
  const scale = buttons === 1 && target instanceof SVGElement && target.closest('svg')?.getScreenCTM()?.a;
  if (scale) {
    move(-movementX / scale, -movementY / scale, 1);
    draw();
  }
});
byId('sign-in').addEventListener('submit', (event) => {
  event.preventDefault();
  signIn(tokenField.value.trim());
});
search.addEventListener('input', refreshLists);
addEventListener('hashchange', () => {
  search.value = '';
  refreshLists();
});
setInterval(() => link && Date.now() - heardAt > staleAfter && draw(), interval);

document.documentElement.dataset.theme = localStorage.getItem('theme') ?? '';
const remembered = sessionStorage.getItem('token');
if (remembered) signIn(remembered);
else signOut();
