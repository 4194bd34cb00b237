// The microphone, the loudspeaker, and the WebRTC connection between them and the node.
import { build, byId, h } from './dom.js';
import { causeOf } from './nodes.js';
import { redrawUrgent } from './redraw.js';
import { allowSound } from './sounds.js';

/** One stream for each line that a position can have. */
const slots = 24;
/** With no connection after this many milliseconds, the page says that the port is blocked. It goes on trying. */
const connectPatience = 4000;

/** @type {Record<string, string>} */
const microphoneTroubles = {
  NotAllowedError: 'The microphone is refused. Allow it for this site, beside the address bar, and try again.',
  NotFoundError: 'No microphone was found. Plug one in, and try again.',
  NotReadableError: 'The microphone cannot be opened. Another program may be using it.',
};

export const voice = {
  isConnected: false,
  /** Why nothing can be heard, and why nothing can be said. */
  trouble: '',
  microphoneTrouble: '',
};

/** @type {RTCPeerConnection | undefined} */
let connection;
/** @type {MediaStreamTrack | undefined} */
let microphone;
let wantsMicrophone = false;

const speakers = Array.from({ length: slots }, (_, slot) => /** @type {HTMLAudioElement} */ (build(h('audio', { 'data-slot': slot }))));
byId('speakers').append(...speakers);

export const hasMicrophone = () => microphone !== undefined;

export async function openMicrophone() {
  if (microphone) return;
  wantsMicrophone = true;
  voice.microphoneTrouble = 'The browser is asking whether this page may use the microphone.';
  try {
    if (!isSecureContext) throw new Error('a browser gives it only to a page that comes by HTTPS, so start the node with --http-tls-cert');
    const [track] = (await navigator.mediaDevices.getUserMedia({ audio: { channelCount: 1 } })).getAudioTracks();
    if (microphone || !wantsMicrophone) return track.stop();
    track.enabled = false;
    track.addEventListener('ended', () => {
      // It was unplugged, or the permission was withdrawn.
      microphone = undefined;
      openMicrophone();
    });
    [microphone, voice.microphoneTrouble] = [track, ''];
    await connection?.getSenders()[0]?.replaceTrack(track);
    resumePlaying();
  } catch (error) {
    voice.microphoneTrouble = microphoneTroubles[/** @type {Error} */ (error).name] ?? `There is no microphone: ${causeOf(error)}.`;
  }
  redrawUrgent();
}

export function closeMicrophone() {
  microphone?.stop();
  [microphone, wantsMicrophone] = [undefined, false];
}

/** What is said leaves the browser only while this is on. @param {boolean} isOn */
export function transmit(isOn) {
  if (microphone) microphone.enabled = isOn;
}

/** @param {number} slot @param {number} volume From 0 to 1. */
export function setVolume(slot, volume) {
  speakers[slot].volume = volume ** 2; // The ear hears that as even steps.
  speakers[slot].muted = volume === 0;
}

/** It is called whenever the browser may have begun to allow sound. */
export function resumePlaying() {
  allowSound();
  // If the browser refuses, the page says that sound is off.
  for (const speaker of speakers) if (speaker.srcObject && speaker.paused) speaker.play().catch(() => {});
}

export function disconnectVoice() {
  connection?.close();
  connection = undefined;
  Object.assign(voice, { isConnected: false, trouble: '' });
}

/**
 * Connects, and connects again whenever that fails, until disconnectVoice.
 * @param {(offer: string) => Promise<string>} exchange It gives the node's answer.
 * @param {string} address The node's UDP address.
 */
export async function connectVoice(exchange, address) {
  connection?.close();
  const ours = (connection = new RTCPeerConnection({ bundlePolicy: 'max-bundle' }));
  const retry = () => connection === ours && connectVoice(exchange, address);
  const complain = (/** @type {string} */ trouble) => {
    if (connection !== ours || ours.connectionState === 'connected') return;
    Object.assign(voice, { isConnected: false, trouble });
    redrawUrgent();
  };
  const blocked = `No voice gets through. This browser must be able to reach ${address} over UDP, and a firewall may block that.`;
  ours.addEventListener('connectionstatechange', () => {
    if (ours.connectionState === 'connected') Object.assign(voice, { isConnected: true, trouble: '' });
    if (ours.connectionState === 'disconnected' || ours.connectionState === 'failed') {
      complain(blocked);
      retry();
    }
    redrawUrgent();
  });
  try {
    speakers.forEach((speaker, slot) => {
      const { receiver } = ours.addTransceiver((slot === 0 && microphone) || 'audio', { direction: slot === 0 ? 'sendrecv' : 'recvonly' });
      speaker.srcObject = new MediaStream([receiver.track]);
    });
    await ours.setLocalDescription();
    await ours.setRemoteDescription({ type: 'answer', sdp: await exchange(ours.localDescription?.sdp ?? '') });
    resumePlaying();
    setTimeout(() => complain(blocked), connectPatience);
  } catch (error) {
    complain(`Voice cannot be set up: ${causeOf(error)}.`);
    setTimeout(retry, connectPatience);
  }
}
