// A place or a circle on the map: who is in it, whom each alias would reach from it, and calling or alerting all there.
import { ask } from './dialog.js';
import { h, valueIn } from './dom.js';
import { actions, doubt, listing, openers } from './facts.js';
import { inquire } from './inquiry.js';
import { dial } from './lines.js';
import { known } from './model.js';
import { button, coordinates, field, opener, report } from './parts.js';
import { contains, distance, lengthOf } from './projection.js';
import { radio, request } from './radio.js';
import { open, subject } from './selection.js';

/** @typedef {import('./model.js').Position & {metres: number}} Circle A place has 0 metres. */

/** @type {Circle} */
let place = { latitude: 0, longitude: 0, metres: 0 };

/** @param {Circle} circle @param {HTMLElement} [from] */
export function choosePlace(circle, from) {
  place = {
    latitude: Number(circle.latitude.toFixed(6)),
    longitude: Number(circle.longitude.toFixed(6)),
    metres: Math.round(circle.metres),
  };
  open({ kind: 'place', id: JSON.stringify(place) }, from);
}

export const chosenPlace = () => (subject()?.kind === 'place' ? place : undefined);

/** The core chooses by its own copy of the locations, so a call also reaches those whom the map leaves out. */
function circleActions() {
  const circle = { ...place };
  const within = `everyone within ${lengthOf(circle.metres)} of ${coordinates(circle)}`;
  const call = () =>
    ask({
      title: `Call ${within}?`,
      yes: 'Call them',
      act: async () => void report('Calling the circle', dial('call-circle', { circle })),
    });
  const alert = () =>
    ask({
      title: `Alert ${within}?`,
      yes: 'Alert them',
      done: 'The alert is raised.',
      fields: () => [field('What they should know', h('input', { name: 'text', autocomplete: 'off' }))],
      act: (form) => request('alert-circle', { circle, text: valueIn(form, 'text') }),
    });
  if (!radio.profile) return h('p.quiet', {}, 'Sign in as a user to call or alert them.');
  return actions(button('Call everyone in it', call, { class: 'primary' }), button('Alert everyone in it', alert, { class: 'danger' }));
}

/** @param {import('./model.js').Alias} alias */
function reachedBy(alias) {
  const inquiry = inquire(['aliases', alias.id, 'route'], { at: `${place.latitude},${place.longitude}` });
  const { private_call: user, area, first_to_answer: ringing = [] } = inquiry.answer ?? {};
  return [
    opener('alias', alias.id),
    doubt(inquiry) || [
      ' reaches ',
      user ? opener('user', user) : h('span.warn', {}, 'nobody'),
      h(
        'small',
        {},
        [area && `by the area ${area}`, ringing.length > 1 && `first-to-answer rings ${ringing.length}`].filter(Boolean).join(' · '),
      ),
    ],
  ].flat();
}

/** @param {string} id It differs for each choice, so that the field of the radius starts afresh. */
export function placeDetails(id) {
  const { locations, aliases } = known;
  const inside = locations.entries
    .filter((l) => l.fresh && distance(l, place) <= place.metres)
    .map((l) => l.user)
    .sort();
  const covers = (/** @type {import('./model.js').Alias} */ alias) =>
    Number(alias.areas?.some((area) => contains(area.geometry, place)) ?? false);
  const radius = h('input', {
    type: 'number',
    min: 0,
    max: 1000000,
    value: place.metres,
    input: (_, input) => (place.metres = Math.max(0, Math.round(Number(input.value)))),
  });
  return {
    title: place.metres > 0 ? `Within ${lengthOf(place.metres)}` : 'This place',
    note: coordinates(place),
    body: [
      h('div', { 'data-key': id }, field('Radius in metres', radius)),
      place.metres > 0 && [
        circleActions(),
        openers('In the circle', 'user', inside),
        locations.entries.length < locations.total && h('p.quiet', {}, 'The map has only the latest locations, so there may be more.'),
      ],
      listing(
        'Aliases, called from here',
        aliases.entries.toSorted((a, b) => covers(b) - covers(a)),
        reachedBy,
        aliases.isKnown ? 'There is no alias' : 'Unknown',
      ),
    ].flat(),
  };
}
