// Signing on at the operators' OpenID provider. It ends in a token like any other.

/** The provider sends the browser back to the page itself, with a code in the query. */
const redirect = `${location.origin}/`;

/** @param {string} step @param {object} body @returns {Promise<Record<string, string>>} */
async function take(step, body) {
  const answer = await fetch(`console/sign-on/${step}`, { method: 'POST', body: JSON.stringify(body), keepalive: true });
  const content = await answer.json();
  if (!answer.ok) throw new Error(content.error);
  return content;
}

export async function isSignOnOffered() {
  const { issuer } = await fetch('console/sign-on')
    .then((answer) => answer.json())
    .catch(() => ({}));
  return Boolean(issuer);
}

/** Leaves the page for the provider's. */
export async function startSignOn() {
  const { url, attempt } = await take('start', { redirect_uri: redirect });
  sessionStorage.setItem('attempt', attempt);
  location.assign(url);
}

export const isBackFromProvider = () => new URLSearchParams(location.search).has('state');

/** Returns the token. */
export async function finishSignOn() {
  const query = new URLSearchParams(location.search);
  const attempt = sessionStorage.getItem('attempt');
  sessionStorage.removeItem('attempt');
  history.replaceState(null, '', location.pathname);
  if (attempt && query.has('error')) throw new Error(`the provider answered ${query.get('error')}`);
  const { token } = await take('finish', { redirect_uri: redirect, attempt, code: query.get('code'), state: query.get('state') });
  return token;
}

/** A named token is left alone, since others may use it. @param {string | null} token */
export function endSignOn(token) {
  if (token?.startsWith('hft.sso:')) take('end', { token }).catch(() => undefined); // It then lasts until it expires.
}
