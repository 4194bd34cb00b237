// Draws the page from what is known. The modules are in four layers:
//
//   - The API: link.js asks it, watch.js keeps model.js up to date, and names.js and inquiry.js ask for what is on the screen.
//   - The radio: radio.js keeps it signed in over socket.js, voice.js is WebRTC, and lines.js and talk.js are the dispatcher's choices.
//   - The screen: panel.js, emergencies.js, overview.js, lists.js, map.js, details.js, messages.js and recordings.js.
//   - What all of those use: dom.js, redraw.js, parts.js, dialog.js and sounds.js.
import { now, timeOfDay } from './clock.js';
import { details } from './details.js';
import { dispatchEvents, h, ignoreStrayClicks, show } from './dom.js';
import { alarm, banner, emergencies, emergenciesView } from './emergencies.js';
import { drawExpiry } from './expiry.js';
import { obeyKeys, showKeys } from './keys.js';
import { narrow } from './lines.js';
import * as lists from './lists.js';
import { measureMap } from './map.js';
import { messagesView, unreadCount } from './messages.js';
import { isStale, known } from './model.js';
import { nameOf } from './names.js';
import { isolation, overview } from './overview.js';
import { panel, revealLine } from './panel.js';
import { button, levelName, state } from './parts.js';
import { radio } from './radio.js';
import { player, recordingsView } from './recordings.js';
import { redraw, redrawNow, setDrawers } from './redraw.js';
import { resetSearch } from './search.js';
import { close, subject } from './selection.js';
import { askForToken, askForUser, askToSignOut, isSignedIn, lost, startSession } from './session.js';
import { isSoundBlocked, repeat } from './sounds.js';
import { resumePlaying } from './voice.js';
import { need } from './watch.js';

/** A radio that is back within this many milliseconds has only changed its node, and makes no sound about it. */
const lostAfter = 3000;

/** @typedef {import('./watch.js').ListName} ListName */
/** @typedef {{title: string, draw: () => import('./dom.js').Child[], lists?: ListName[], isThere: () => unknown}} Page */

const hasToken = () => known.link;

/** @type {Record<string, Page>} */
const pages = {
  radio: { title: 'Radio', draw: () => [], isThere: () => radio.profile && narrow.matches },
  overview: { title: 'Overview', draw: overview, lists: ['sessions', 'aliases', 'locations', 'regroups'], isThere: hasToken },
  users: { title: 'Users', draw: lists.users, lists: ['users'], isThere: hasToken },
  groups: { title: 'Groups', draw: lists.groups, lists: ['groups', 'sessions', 'regroups'], isThere: hasToken },
  map: { title: 'Map', draw: lists.map, lists: ['aliases', 'locations'], isThere: hasToken },
  messages: { title: 'Messages', draw: messagesView, isThere: () => radio.profile },
  recordings: { title: 'Recordings', draw: recordingsView, isThere: hasToken },
  emergencies: { title: 'Emergencies', draw: emergenciesView, isThere: () => known.link || emergencies().length > 1 },
};

const pageNames = () => Object.keys(pages).filter((name) => pages[name].isThere());

const pageName = () => pageNames().find((name) => name === location.hash.slice(1)) ?? pageNames()[0];

function toggleTheme() {
  const { dataset } = document.documentElement;
  const dark = dataset.theme ? dataset.theme === 'dark' : matchMedia('(prefers-color-scheme: dark)').matches;
  dataset.theme = dark ? 'light' : 'dark';
  localStorage.setItem('theme', dataset.theme);
}

/** @param {number} emergencyCount */
function drawHeader(emergencyCount) {
  const counts = /** @type {Record<string, number>} */ ({ messages: unreadCount(), emergencies: emergencyCount });
  show(
    'nav',
    pageNames().map((name, i) =>
      h(
        'a',
        { href: `#${name}`, 'data-key': name, 'aria-current': name === pageName() && 'page', 'aria-keyshortcuts': i + 1 },
        pages[name].title,
        counts[name] > 0 && h(`span.count.${name}`, {}, counts[name]),
      ),
    ),
  );
  const who = [known.me.name.replace(/^sso:/, ''), radio.profile && nameOf(radio.profile.user.id)].filter(Boolean).join(' · ');
  const rights = known.link && (known.me.agency ? `${known.me.role} of ${known.me.agency}` : `${known.me.role}, whole system`);
  show('who', h('span', { title: who }, who), rights && h('small', { title: rights }, rights));
  const isLive = known.link ? !isStale() : !radio.trouble;
  show('link', isLive ? state('good', `Live from ${known.cluster.self || radio.profile?.node}`) : state('warn', 'Not live'));
  show(
    'tools',
    !known.link && button('Add a token', askForToken, { class: 'other-half' }),
    known.link && !radio.profile && button('Sign in to talk', askForUser, { class: 'other-half' }),
    button('Keys', showKeys, { class: 'keys' }),
    button('Light or dark', toggleTheme),
    button('Sign out', askToSignOut),
  );
}

function drawWarnings() {
  const { isKnown, trouble } = known.emergencies;
  const asOf = isKnown ? `are as of ${timeOfDay(now() - (performance.now() - known.heardAt))}` : 'are unknown';
  show(
    'stale',
    isStale() && `Not live. Calls and emergencies ${asOf}. ${trouble && `The cause: ${trouble}.`}`,
    lost.cause && ` ${known.link ? 'You cannot listen or talk' : 'This page shows only what your radio hears'}: ${lost.cause}.`,
    radio.isShutOut && ' You cannot listen or talk: your user has been disabled or deleted.',
  );
  const alone = `${radio.profile?.node} is isolated, so there may be calls and emergencies that you do not hear.`;
  show('isolation', known.link ? isolation() : radio.isIsolated && alone);
  show(
    'sound',
    isSoundBlocked() && [
      'The browser keeps this page silent, alarms included, until you click or press a key. ',
      button('Turn sound on', resumePlaying),
    ],
  );
}

function drawUrgent() {
  const all = isSignedIn() ? emergencies() : [];
  const distress = all.length > 0 ? `(${all.length}) ${levelName(all[0].level)} · ` : '';
  document.title = `${lost.watch ? 'Not watching · ' : ''}${isStale() ? 'Not live · ' : ''}${distress}Holdfast`;
  document.body.classList.toggle('stale', isStale());
  document.body.dataset.page = pageName() ?? '';
  drawHeader(all.length);
  drawWarnings();
  drawExpiry();
  show('emergencies', banner(all));
  show('radio', panel());
  revealLine();
  show('player', player());
  alarm(all);
  repeat('ringing', !radio.trouble && radio.lines.some((line) => line.phase === 'ringing'));
  const isRadioLost = radio.trouble !== '' && performance.now() - radio.lostAt > lostAfter;
  repeat('lost', isRadioLost || isStale() || lost.watch?.isSilenced === false);
}

/** @type {string | undefined} */
let drawnPage;

function drawViews() {
  const name = isSignedIn() ? pageName() : undefined;
  if (name !== drawnPage) resetSearch();
  drawnPage = name;
  const inDistress = known.emergencies.entries.length > 0;
  need([
    ...((name && pages[name].lists) || []),
    ...(inDistress ? /** @type {const} */ (['distressed', 'aliases']) : []),
    ...(subject() ? /** @type {const} */ (['sessions']) : []),
  ]);
  show('view', name && h(`div.page.${name}`, { 'data-key': name }, pages[name].draw()));
  show('details', details());
  measureMap();
}

setDrawers({ urgent: drawUrgent, views: drawViews });
dispatchEvents(redrawNow);
ignoreStrayClicks();
obeyKeys(pageNames);
for (const type of ['pointerup', 'keydown']) document.addEventListener(type, resumePlaying);
addEventListener('hashchange', () => {
  if (narrow.matches) close();
  else if (pageName() !== drawnPage) redrawNow();
});
addEventListener('resize', redraw);
setInterval(redraw, 1000);

document.documentElement.dataset.theme = localStorage.getItem('theme') ?? '';
startSession();
