// The end of a token or a sign-on: the warning before it, and the alarm after it. The page must never go blind in silence.
import { now, timeOfDay } from './clock.js';
import { h, show } from './dom.js';
import { known } from './model.js';
import { button } from './parts.js';
import { askForToken, isSignedIn, lost, renew } from './session.js';
import { isSignOn } from './sign-on.js';
import { play } from './sounds.js';

/** The banner comes with the first of these minutes before the end, and a chime with each. */
const reminders = [30, 15, 5, 4, 3, 2, 1];

/** @type {number | undefined} */
let reminded;

/** @param {boolean} wasSignOn @param {string} label */
const remedy = (wasSignOn, label) => (wasSignOn ? button(label, renew) : button('Give another token', askForToken));

function warning() {
  const end = Date.parse(known.me.expires ?? '');
  const minutes = Math.max(1, Math.ceil((end - now()) / 60000));
  const reminder = reminders.findLast((each) => minutes <= each);
  if (reminder && reminder !== reminded) play('expiring');
  reminded = reminder;
  if (!reminder) return [];
  const isOfPerson = isSignOn(known.link?.token);
  return [
    `Your ${isOfPerson ? 'sign-on' : 'token'} ends at ${timeOfDay(end)}, within ${minutes} min. `,
    'This page will then stop watching for emergencies. ',
    remedy(isOfPerson, 'Renew'),
  ];
}

function loss() {
  const { watch } = lost;
  if (!watch) return [];
  const stood = watch.standing > 0 && `${watch.standing} ${watch.standing === 1 ? 'emergency was' : 'emergencies were'} standing then. `;
  return [
    `Since ${timeOfDay(watch.at)}, this page has not been watching ${isSignedIn() ? 'the system' : 'for emergencies'}. `,
    stood,
    h(
      'span.remedies',
      {},
      isSignedIn() && remedy(watch.wasSignOn, 'Sign on again'),
      !watch.isSilenced && button('Silence', () => (watch.isSilenced = true)),
    ),
  ];
}

export function drawExpiry() {
  show('expiry', warning(), isSignedIn() && loss());
  show('blind', !isSignedIn() && loss());
}
