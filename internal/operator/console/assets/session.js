// Signing in and out. A token lets the page watch, and a user's password lets it listen and talk.
import { now } from './clock.js';
import { ask, closeDialog, isAsking } from './dialog.js';
import { byId, h, show, valueIn } from './dom.js';
import { emergencies } from './emergencies.js';
import { forgetInquiries } from './inquiry.js';
import { Link, Refusal } from './link.js';
import { empty, known } from './model.js';
import { forgetNames } from './names.js';
import { causeOf, sleep } from './nodes.js';
import { field } from './parts.js';
import { radio, signInRadio, signOutRadio } from './radio.js';
import { forgetRecordings } from './recordings.js';
import { redrawNow } from './redraw.js';
import { close } from './selection.js';
import {
  endSignOn,
  finishSignOn,
  handBack,
  isBackFromProvider,
  isSignOn,
  isSignOnOffered,
  signOnInWindow,
  startSignOn,
} from './sign-on.js';
import { FinalRefusal } from './socket.js';
import { tell, warn } from './toasts.js';
import { watch } from './watch.js';

/** @typedef {{token: string, user: string, password: string}} Credentials Those that are not given are "". */

const names = /** @type {const} */ (['token', 'user', 'password']);

const input = (/** @type {string} */ name) => /** @type {HTMLInputElement} */ (byId(name));

/** @param {(name: string) => string | null} read */
const credentialsFrom = (read) => /** @type {Credentials} */ (Object.fromEntries(names.map((name) => [name, read(name) ?? ''])));

/** In milliseconds. */
const radioRetry = 2000;

let isSigningIn = false;

export const isSignedIn = () => !byId('console').hidden;

/** Tries each node, since the page's own may have died. @param {string} token */
async function openLink(token) {
  const link = new Link(token);
  for (;;) {
    try {
      const [me, cluster] = await Promise.all([link.ask(['whoami']), link.ask(['cluster'])]);
      if (known.link) retireLink(me);
      Object.assign(known, { link, me, cluster, heardAt: performance.now() });
      lost.watch = undefined;
      sessionStorage.setItem('token', token);
      return watch(link, (cause) => loseOne(closeLink, radio.profile, cause));
    } catch (error) {
      const isRefused = error instanceof Refusal && error.status === 401;
      if (isRefused && !token.startsWith('hft.')) throw new Error('that is not a token of this cluster');
      if (isRefused || link.rota.turn()) throw error;
    }
  }
}

/** What is on the screen stays, unless the new token may see something else. @param {typeof known.me} next */
function retireLink(next) {
  endSignOn(known.link?.token, known.me.name);
  known.link?.close();
  if (next.name !== known.me.name || next.agency !== known.me.agency) closeLink();
}

function closeLink() {
  known.link?.close();
  sessionStorage.removeItem('token');
  Object.assign(known, empty(), { cluster: { ...empty().cluster, domain: known.cluster.domain } });
  forgetInquiries();
  forgetRecordings();
  close();
}

/** @param {import('./radio.js').Login} login */
async function openRadio({ user, password }) {
  await signInRadio({ user, password }, (cause) => loseOne(closeRadio, known.link, cause));
  sessionStorage.setItem('user', user);
  sessionStorage.setItem('password', password);
}

function closeRadio() {
  signOutRadio();
  sessionStorage.removeItem('user');
  sessionStorage.removeItem('password');
}

/**
 * A token that expires must not cut off the dispatcher's voice, nor a new password hide the emergencies.
 * @param {() => void} closeIt
 * @param {unknown} other The half that is left, if there is one.
 * @param {string} cause
 */
function loseOne(closeIt, other, cause) {
  if (closeIt === closeLink || !other) loseWatch(known.link?.token);
  if (!other) return signOut(cause);
  closeIt();
  lost.cause = cause;
  warn(`${closeIt === closeLink ? 'The token is refused' : 'The radio is signed out'}: ${cause}.`);
  redrawNow();
}

/** @param {string | undefined} token */
function loseWatch(token) {
  lost.watch = { at: now(), standing: emergencies().length, wasSignOn: isSignOn(token), isSilenced: false };
}

export const lost = {
  /** Why one half of the sign-in has ended. The page goes on saying so until it is back. */
  cause: '',
  /** @type {{at: number, standing: number, wasSignOn: boolean, isSilenced: boolean} | undefined} Since when emergencies go unseen. */
  watch: undefined,
};

/** @param {Credentials} given */
async function signIn({ token, user, password }) {
  if (isSigningIn) return;
  if (!token && !user) return signOut('give a token, or a user and its password');
  isSigningIn = true;
  show('refusal', 'Signing in…');
  const isTyped = !byId('sign-in').hidden;
  // After a reload, the emergencies must not wait for a radio that is still looking for a node.
  const halves = [token && openLink(token).then(() => isTyped || reveal()), user && openRadio({ user, password })];
  const failure = (await Promise.allSettled(halves)).find((outcome) => outcome.status === 'rejected');
  isSigningIn = false;
  if (token && !known.link && !isTyped) loseWatch(token); // Nobody may be looking at a page that was reloaded.
  if (failure && (isTyped || !(known.link || radio.profile))) return signOut(causeOf(failure.reason));
  lost.cause = failure ? causeOf(failure.reason) : '';
  if (!token) lost.watch = undefined;
  reveal();
  if (failure && known.link && !(failure.reason instanceof FinalRefusal)) keepTryingRadio({ user, password }, known.link);
}

/**
 * For a page that was loaded while no node could serve its user.
 * @param {import('./radio.js').Login} login
 * @param {Link} link It tries for as long as this is open.
 */
async function keepTryingRadio(login, link) {
  for (await sleep(radioRetry); link.isOpen && !radio.profile; await sleep(radioRetry)) {
    try {
      if (!isAsking()) await openRadio(login).then(() => (lost.cause = '')); // The dialog may be signing another user in.
    } catch (error) {
      if (error instanceof FinalRefusal) return;
    }
  }
}

function reveal() {
  [input('token').value, input('password').value] = ['', ''];
  [byId('sign-in').hidden, byId('console').hidden] = [true, false];
  redrawNow();
}

export function signOut(cause = '') {
  closeRadio();
  closeLink();
  forgetNames();
  closeDialog();
  [byId('sign-in').hidden, byId('console').hidden, lost.cause] = [false, true, ''];
  redrawNow();
  show('refusal', cause && `Not signed in: ${cause}.`);
  input(input('user').value || matchMedia('(pointer: coarse)').matches ? 'user' : 'token').focus();
}

export function askToSignOut() {
  ask({
    title: 'Sign out? This page will then play no call and sound no alarm.',
    yes: 'Yes',
    async act() {
      endSignOn(known.link?.token, known.me.name);
      lost.watch = undefined;
      signOut();
    },
  });
}

/** Takes a new sign-on in place of one that is about to end, or has ended. */
export async function renew() {
  try {
    const token = await signOnInWindow();
    const wasLost = !known.link;
    if (!isSignedIn() && !lost.watch) return endSignOn(token, 'your sign-on'); // The person has signed out meanwhile.
    await openLink(token);
    if (wasLost) lost.cause = '';
    reveal();
    tell('The sign-on is renewed.');
  } catch (error) {
    if (isSignedIn()) ask({ title: `The sign-on was not renewed: ${causeOf(error)}.` });
    else signOut(causeOf(error));
  }
}

const secret = (/** @type {string} */ name) => h('input', { name, type: 'password', required: '' });

export function askForToken() {
  ask({
    title: 'Sign in to watch the system',
    yes: 'Sign in',
    fields: () => [field('Token', secret('token'))],
    async act(form) {
      const wasLost = !known.link;
      await openLink(valueIn(form, 'token').trim());
      if (wasLost) lost.cause = '';
    },
  });
}

export function askForUser() {
  const user = () => field('User', h('input', { name: 'user', required: '', autocomplete: 'username', autocapitalize: 'none' }));
  ask({
    title: 'Sign in to listen and talk',
    yes: 'Sign in',
    fields: () => [user(), field('Password', secret('password'))],
    async act(form) {
      await openRadio({ user: valueIn(form, 'user').trim(), password: valueIn(form, 'password') });
      lost.cause = '';
    },
  });
}

/** A link can carry credentials after its #, which a browser never sends. They are taken out of the address at once. */
export function startSession() {
  byId('sign-in').addEventListener('submit', (event) => {
    event.preventDefault();
    signIn(credentialsFrom((name) => (name === 'password' ? input(name).value : input(name).value.trim())));
  });
  const refuse = (/** @type {unknown} */ error) => signOut(causeOf(error));
  byId('sign-on').addEventListener('click', () => startSignOn().catch(refuse));
  isSignOnOffered().then((isOffered) => byId('sign-on').toggleAttribute('hidden', !isOffered));
  const hasCredentials = () => names.some((name) => new URLSearchParams(location.hash.slice(1)).has(name));
  addEventListener('hashchange', () => hasCredentials() && location.reload());
  const source = hasCredentials() ? new URLSearchParams(location.hash.slice(1)) : undefined;
  const given = credentialsFrom((name) => (source ? source.get(name) : sessionStorage.getItem(name)));
  if (source) history.replaceState(null, '', location.pathname);
  for (const name of source ? names : []) sessionStorage.removeItem(name);
  if (handBack()) signOut();
  else if (isBackFromProvider()) finishSignOn().then((token) => signIn({ ...given, token }), refuse);
  else if (given.token || given.user) signIn(given);
  else signOut();
}
