// The way to the API: through one node, and through the next when that one fails.
import { setClock } from './clock.js';
import { Rota } from './nodes.js';

/** Longer than a node waits for a takeover, so that its reason is heard. */
const patience = 5000;
/** A node writes to a quiet stream every 4 s. */
const streamPatience = 10000;

export class Refusal extends Error {
  /** @param {number} status It is 0 if there was no answer. @param {string} cause */
  constructor(status, cause) {
    super(cause);
    this.status = status;
  }
}

/** @typedef {{method?: string, body?: object, query?: Record<string, string | number | boolean | undefined>, patience?: number}} Asking */

export class Link {
  rota = new Rota();
  #closing = new AbortController();

  /** @param {string} token */
  constructor(token) {
    this.token = token;
  }

  get isOpen() {
    return !this.#closing.signal.aborted;
  }

  close() {
    this.#closing.abort();
  }

  /** @param {string[]} path @param {Asking} asking @param {AbortSignal} signal */
  async #fetch(path, { method, body, query = {} }, signal) {
    const node = this.rota.current;
    const given = Object.entries(query).filter(([, value]) => value !== undefined && value !== '');
    const search = new URLSearchParams(given.map(([key, value]) => [key, String(value)]));
    const answer = await fetch(`${node}/v1/${path.map(encodeURIComponent).join('/')}${given.length > 0 ? '?' : ''}${search}`, {
      method,
      body: JSON.stringify(body),
      headers: { Authorization: `Bearer ${this.token}` },
      signal: AbortSignal.any([signal, this.#closing.signal]),
    }).catch(() => {
      throw new Refusal(0, `${node} does not answer`);
    });
    setClock(Date.parse(answer.headers.get('Date') ?? '') + 500);
    if (answer.ok) return answer;
    const content = await answer.json().catch(() => undefined);
    throw new Refusal(answer.status, content?.error ?? `${node} gave no proper answer`);
  }

  /** @param {string[]} path @param {Asking} asking @returns {Promise<any>} */
  async ask(path, asking = {}) {
    const answer = await this.#fetch(path, asking, AbortSignal.timeout(asking.patience ?? patience));
    return answer.json().catch(() => {
      throw new Refusal(0, `${this.rota.current} broke off its answer`);
    });
  }

  /** @param {string[]} path @param {AbortSignal} signal */
  async download(path, signal) {
    return (await this.#fetch(path, {}, signal)).blob();
  }

  /**
   * Reads server-sent events until the stream ends. EventSource would do that, but cannot send a token.
   * @param {string[]} path
   * @param {Asking['query']} query
   * @param {(fields: {id?: string, event?: string, data?: string}) => void} receive
   */
  async follow(path, query, receive) {
    const silence = new AbortController();
    let timer = setTimeout(() => silence.abort(), streamPatience);
    const answer = await this.#fetch(path, { query }, silence.signal);
    const reader = /** @type {ReadableStream} */ (answer.body).pipeThrough(new TextDecoderStream()).getReader();
    let unfinished = '';
    for (let read = await reader.read(); !read.done; read = await reader.read()) {
      clearTimeout(timer);
      timer = setTimeout(() => silence.abort(), streamPatience);
      const events = (unfinished + read.value).split('\n\n');
      unfinished = (events.pop() ?? '').replace(/^(:\n)+/, '');
      for (const event of events) receive(Object.fromEntries(event.split('\n').map((line) => line.split(/: (.*)/s, 2))));
    }
  }
}
