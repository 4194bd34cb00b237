// The signed-in user's radio, which runs in a node. When that node dies, the page takes its calls to another.
import { setClock } from './clock.js';
import { known } from './model.js';
import { learnName } from './names.js';
import { Rota, causeOf, learnNodes, sleep } from './nodes.js';
import { redraw, redrawUrgent } from './redraw.js';
import { FinalRefusal, Socket } from './socket.js';
import { closeMicrophone, connectVoice, disconnectVoice, openMicrophone } from './voice.js';

/**
 * @typedef {{id: string, name?: string}} Named
 * @typedef {Named & {affiliated: boolean, statuses?: {id: number, label: string}[]}} OwnGroup
 * @typedef {{node: string, domain: string, now: number, user: Named, preempts: boolean, groups: OwnGroup[], urls: string[], voice: string,
 *   codec: string, narrowband?: string}} Profile
 * @typedef {{key: string, slot: number, with: Named, private: boolean, monitored: boolean,
 *   phase: 'idle' | 'calling' | 'ringing' | 'connected',
 *   level: string, raised_by: Named, floor: 'idle' | 'taken' | 'queued' | 'granted' | 'none', talker: Named, trouble: string,
 *   regroup: boolean, patched_to?: Named, dialog?: object}} Line
 * @typedef {{user: string, password: string}} Login
 */

/** The pause after every node has failed, in milliseconds. */
const retryPause = 500;

export const radio = {
  /** @type {Profile | undefined} It is there for as long as the user is signed in. */
  profile: undefined,
  /** @type {Line[]} */
  lines: [],
  /** Why there is no connection to a node, and since when, by performance.now(). */
  trouble: '',
  lostAt: 0,
  /** What the node's last beat said of itself and of the user. */
  isIsolated: false,
  isShutOut: false,
};

/** It tells of "connected", "signed-out", and of each message of the position by its type. */
const events = new EventTarget();

/** @param {string} type @param {(message: any) => void} listener */
export const onRadio = (type, listener) => events.addEventListener(type, (event) => listener(/** @type {CustomEvent} */ (event).detail));

/** @param {string} type @param {unknown} [detail] */
const emit = (type, detail) => events.dispatchEvent(new CustomEvent(type, { detail }));

/** @type {Socket | undefined} */
let socket;

/** crypto.randomUUID needs HTTPS, and listening does not. */
function newInstance() {
  return [...crypto.getRandomValues(new Uint8Array(16))].map((byte) => byte.toString(16).padStart(2, '0')).join('');
}

/**
 * Returns when the user is signed in, and from then on keeps it so.
 * @param {Login} login
 * @param {(cause: string) => void} refused It is called if the user is later shut out.
 */
export async function signInRadio(login, refused) {
  const [rota, instance] = [new Rota(), newInstance()];
  let current = await connect(rota, { ...login, instance });
  openMicrophone();
  (async () => {
    while (radio.profile) {
      const cause = await current.ended;
      if (socket !== current) return;
      Object.assign(radio, { trouble: cause.message, lostAt: radio.trouble ? radio.lostAt : performance.now() });
      disconnectVoice();
      redraw();
      if (rota.turn()) await sleep(retryPause);
      if (socket !== current) return;
      const attempt = open(rota, { ...login, instance });
      current = attempt.socket;
      await attempt.signedIn.catch((error) => (error instanceof FinalRefusal ? refused(causeOf(error)) : undefined));
    }
  })();
}

/**
 * Tries each node once. If all fail, the cause that a node has given says more than another's silence.
 * @param {Rota} rota
 * @param {object} credentials
 */
async function connect(rota, credentials) {
  for (let given; ;) {
    const attempt = open(rota, credentials);
    try {
      await attempt.signedIn;
      return attempt.socket;
    } catch (error) {
      if (error instanceof FinalRefusal || socket !== attempt.socket) throw error;
      if (!attempt.socket.isOver) given = error;
      if (rota.turn()) throw given ?? error;
    }
  }
}

/** @param {Rota} rota @param {object} credentials */
function open(rota, credentials) {
  const ours = (socket = new Socket(rota.current, receive));
  const resume = radio.lines.filter((line) => line.dialog).map(({ key, dialog }) => ({ key, dialog }));
  const signedIn = ours.request('sign-in', { ...credentials, resume }).then((/** @type {Profile} */ profile) => {
    rota.succeeded();
    Object.assign(radio, { profile, trouble: '' });
    known.cluster.domain = profile.domain;
    setClock(profile.now);
    learnNodes(profile.urls);
    for (const named of [profile.user, ...profile.groups]) learnName(named);
    emit('connected');
    connectVoice((sdp) => ours.request('offer', { sdp }), profile.voice);
    redraw();
  });
  return { socket: ours, signedIn };
}

/** @param {{isolated?: boolean, shut_out?: boolean}} beat */
function noteBeat({ isolated = false, shut_out = false }) {
  if (isolated !== radio.isIsolated || shut_out !== radio.isShutOut) redrawUrgent();
  Object.assign(radio, { isIsolated: isolated, isShutOut: shut_out });
}

/** @param {any} message */
function receive(message) {
  if (message.type === 'beat') return noteBeat(message);
  if (message.type === 'state') radio.lines = message.lines;
  const mentioned = message.type === 'state' ? radio.lines.flatMap((l) => [l.with, l.talker, l.raised_by]) : [message.from, message.group];
  for (const named of mentioned) if (named?.name) learnName(named);
  emit(message.type, message);
  redrawUrgent();
}

export function signOutRadio() {
  const last = socket;
  socket = undefined;
  last?.signOut();
  disconnectVoice();
  closeMicrophone();
  Object.assign(radio, { profile: undefined, lines: [], trouble: '', isIsolated: false, isShutOut: false });
  emit('signed-out');
}

export const isConnected = () => radio.profile !== undefined && socket?.isOver === false && !radio.trouble;

/** @param {string} type @param {object} [fields] */
export function request(type, fields) {
  if (!socket || !isConnected()) return Promise.reject(new Error('the radio has no connection to a node'));
  return socket.request(type, fields);
}

/** For what has no reply. @param {string} type */
export const signal = (type) => socket?.send({ type });

/** @param {string} key */
export const lineOf = (key) => radio.lines.find((line) => line.key === key);

/** @param {string} group */
export const ownGroup = (group) => radio.profile?.groups.find((g) => g.id === group);
