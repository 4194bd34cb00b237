// What people and groups are called. Names are asked for when they are first shown, since there may be a million.
import { known } from './model.js';
import { numeral } from './numbers.js';
import { redraw } from './redraw.js';

const maxNames = 20000;
/** A node takes 200 IDs at once, and 16 KiB of headers. */
const batch = { ids: 200, characters: 8000 };
/** In milliseconds. */
const [nameLife, retryAfter] = [300000, 5000];

/** @type {Map<string, {name: string, goodUntil: number}>} */
const names = new Map();
/** @type {Set<string>} */
const wanted = new Set();
let isAsking = false;

/** @param {{id: string, name?: string}} record */
export function learnName({ id, name = '' }, life = nameLife) {
  names.delete(id);
  names.set(id, { name, goodUntil: performance.now() + life });
  if (names.size > maxNames) names.delete(names.keys().next().value ?? '');
}

export function forgetNames() {
  names.clear();
  wanted.clear();
}

/** An identity in its own script, without its scheme, and without the domain if that is ours. @param {string} id */
export function short(id) {
  const name = id.replace(/^(sip|tel):/, '');
  const ours = `@${known.cluster.domain}`;
  const local = name.endsWith(ours) ? name.slice(0, -ours.length) : name;
  try {
    return decodeURIComponent(local);
  } catch {
    return local; // Its bytes are not UTF-8.
  }
}

/** @param {string} id */
export function nameOf(id) {
  const entry = names.get(id);
  if (id && known.link && (entry?.goodUntil ?? 0) < performance.now()) {
    wanted.add(id);
    if (!isAsking) queueMicrotask(askNames);
    isAsking = true;
  }
  return entry?.name || short(id).replace(/^adhoc-[0-9a-f]{12}([0-9a-f]{4})$/, 'Ad hoc $1');
}

/** @param {string[]} ids */
export function someNames(ids, most = 5) {
  return ids.slice(0, most).map(nameOf).join(', ') + (ids.length > most ? ` and ${numeral(ids.length - most)} more` : '');
}

/** As many IDs as one request can name. @param {Iterable<string>} ids */
export function batchOf(ids) {
  let characters = 0;
  return [...ids].slice(0, batch.ids).filter((id) => (characters += encodeURIComponent(id).length + 1) < batch.characters);
}

async function askNames() {
  for (let link = known.link; link?.isOpen && wanted.size > 0; link = known.link) {
    const ids = batchOf(wanted);
    const query = { ids: ids.join(' '), brief: true, limit: batch.ids };
    try {
      const [{ users }, { groups }] = await Promise.all([link.ask(['users'], { query }), link.ask(['groups'], { query })]);
      for (const record of [...ids.map((id) => ({ id })), ...users, ...groups]) learnName(record);
    } catch {
      for (const id of ids) learnName({ id, name: names.get(id)?.name }, retryAfter); // Without a quorum, an old name beats none.
    }
    for (const id of ids) wanted.delete(id);
    redraw();
  }
  isAsking = false;
}
