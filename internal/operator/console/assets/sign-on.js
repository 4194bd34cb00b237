// Signing on at the operators' OpenID provider. It ends in a token like any other.
import { show } from './dom.js';
import { causeOf, home, nodeURLs, sleep } from './nodes.js';

/** The provider sends the browser back to the page itself, with a code in the query. */
const redirect = `${location.origin}/`;

/** In milliseconds. A node gives up on a step after 20 s, and an end needs no provider. */
const [stepPatience, endPatience, endRetry] = [25000, 5000, 2000];

/** By this, the window of a renewal hands the provider's answer to the tab that opened it. Only pages of this origin hear it. */
const answers = new BroadcastChannel('sign-on');

class NoAnswer extends Error {}

/** @param {string} step @param {object} body @returns {Promise<Record<string, string>>} */
async function take(step, body, node = home, patience = stepPatience) {
  const asking = { method: 'POST', body: JSON.stringify(body), keepalive: true, signal: AbortSignal.timeout(patience) };
  const answer = await fetch(`${node}/console/sign-on/${step}`, asking).catch(() => undefined);
  const content = await answer?.json().catch(() => undefined);
  if (!content) throw new NoAnswer(`${node} does not answer`);
  if (!answer?.ok) throw new Error(content.error);
  return content;
}

/** @param {string | null | undefined} token */
export const isSignOn = (token) => Boolean(token?.startsWith('hft.sso:'));

export async function isSignOnOffered() {
  const { issuer } = await fetch('console/sign-on')
    .then((answer) => answer.json())
    .catch(() => ({}));
  return Boolean(issuer);
}

/** No other node can stand in here, since the provider sends the browser back to this one. */
function start() {
  return take('start', { redirect_uri: redirect }).catch((error) => {
    const other = error instanceof NoAnswer && nodeURLs()[1];
    throw other ? new Error(`${error.message}, so open ${other}/ in another tab, and sign on there`) : error;
  });
}

/** Returns the token. @param {string | null} attempt @param {string} search The query with which the provider has answered. */
async function finish(attempt, search) {
  const { code, state, error } = Object.fromEntries(new URLSearchParams(search));
  const { token } = await take('finish', { redirect_uri: redirect, attempt, code, state, error });
  return token;
}

/** Leaves the page for the provider's. */
export async function startSignOn() {
  const { url, attempt } = await start();
  sessionStorage.setItem('attempt', attempt);
  location.assign(url);
}

export const isBackFromProvider = () => new URLSearchParams(location.search).has('state');

/** Returns the token. */
export function finishSignOn() {
  const [attempt, { search }] = [sessionStorage.getItem('attempt'), location];
  sessionStorage.removeItem('attempt');
  history.replaceState(null, '', location.pathname);
  return finish(attempt, search);
}

/** Signs on in a window of its own, so that this page keeps its calls and its alarm meanwhile. It returns the token. */
export async function signOnInWindow() {
  const other = open('', '_blank', 'popup,width=520,height=700'); // A browser allows it only straight after the click.
  if (!other) throw new Error('the browser has blocked the window for it, so allow pop-ups for this page');
  other.sessionStorage.clear(); // It has a copy of this tab's credentials.
  other.sessionStorage.setItem('renewal', 'true');
  other.opener = null; // Or the provider's page could lead this one away.
  const { url, attempt, state } = await start().catch((error) => {
    other.close();
    throw error;
  });
  /** @type {Promise<string>} */
  const answered = new Promise((resolve) => {
    answers.addEventListener('message', ({ data }) => new URLSearchParams(data).get('state') === state && resolve(data));
  });
  other.location.assign(url);
  return finish(attempt, await answered);
}

/** @returns {boolean} Whether this page is in the window of a renewal, and has done its part. */
export function handBack() {
  if (!sessionStorage.getItem('renewal') || !isBackFromProvider()) return false;
  sessionStorage.removeItem('renewal');
  answers.postMessage(location.search);
  history.replaceState(null, '', location.pathname);
  show('unended', 'The console has been given the answer. You can close this window.');
  close();
  return true;
}

/** @type {Map<string, string>} What to say of each sign-on that has not ended yet. */
const unended = new Map();

/** @param {string} token @param {string} words With none, it has ended. */
function sayUnended(token, words = '') {
  if (words) unended.set(token, words);
  else unended.delete(token);
  show('unended', [...new Set(unended.values())].join(' '));
}

/**
 * Asks all nodes at once, since any may be dead or cut off, and goes on until one has ended it.
 * A named token is left alone, since others may use it.
 * @param {string | undefined} token
 * @param {string} name
 */
export async function endSignOn(token, name) {
  if (!token || !isSignOn(token)) return;
  sayUnended(token, 'Ending the sign-on…');
  for (;;) {
    try {
      await Promise.any(nodeURLs().map((node) => take('end', { token }, node, endPatience)));
      return sayUnended(token);
    } catch (error) {
      const refusal = /** @type {AggregateError} */ (error).errors.find((each) => !(each instanceof NoAnswer));
      const advice = `This page keeps trying. If you close it, ask an admin to revoke ${name}.`;
      sayUnended(token, `The sign-on has not ended yet: ${refusal ? causeOf(refusal) : 'no node answers in time'}. ${advice}`);
    }
    await sleep(endRetry);
  }
}
