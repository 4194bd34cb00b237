// One WebSocket to a position in a node. protocol.go has the messages.

/** A node sends something four times a second. After this many milliseconds of silence, it counts as dead. */
const silenceLimit = 1200;
/** A sign-in may have to wait for an election. */
const signInLimit = 5500;
/** Any code but 1000 and 1001 leaves the calls for the next node to resume. */
const abandoned = 4000;

/** A refusal that any other node would give too. */
export class FinalRefusal extends Error {}

export class Socket {
  #socket;
  #lastID = 0;
  #timer = 0;
  #isOver = false;
  /** @type {Map<number, {resolve: (result: any) => void, reject: (error: Error) => void}>} */
  #pending = new Map();
  /** @type {string[]} */
  #unsent = [];
  /** @type {(cause: Error) => void} */
  #settle = () => {};
  /** @type {Promise<Error>} */
  ended = new Promise((resolve) => (this.#settle = resolve));

  /** @param {string} node Its URL. @param {(message: any) => void} receive It gets all but replies. */
  constructor(node, receive) {
    this.#socket = new WebSocket(`${node.replace(/^http/, 'ws')}/console/position`);
    const fail = () => this.#end(abandoned, new Error(`${node} does not answer`));
    /** A page that was busy finds its timer due before it has read what came meanwhile, so it looks twice. @param {number} limit */
    const expect = (limit) => {
      clearTimeout(this.#timer);
      this.#timer = setTimeout(() => (this.#timer = setTimeout(fail, 100)), limit);
    };
    expect(2 * silenceLimit);
    this.#socket.addEventListener('open', () => {
      expect(signInLimit);
      for (const text of this.#unsent.splice(0)) this.#socket.send(text);
    });
    this.#socket.addEventListener('close', fail);
    this.#socket.addEventListener('message', ({ data }) => {
      if (this.#isOver) return;
      expect(silenceLimit);
      const message = JSON.parse(data);
      if (message.type !== 'reply') return receive(message);
      const waiting = this.#pending.get(message.id);
      this.#pending.delete(message.id);
      if (message.error) waiting?.reject(message.final ? new FinalRefusal(message.error) : new Error(message.error));
      else waiting?.resolve(message.result);
    });
  }

  /** @param {object} message */
  send(message) {
    if (this.#socket.readyState === WebSocket.CONNECTING) this.#unsent.push(JSON.stringify(message));
    else if (!this.#isOver) this.#socket.send(JSON.stringify(message));
  }

  /** @param {string} type @param {object} fields @returns {Promise<any>} */
  request(type, fields = {}) {
    if (this.#isOver) return this.ended.then((cause) => Promise.reject(cause));
    const id = ++this.#lastID;
    this.send({ type, id, ...fields });
    return new Promise((resolve, reject) => this.#pending.set(id, { resolve, reject }));
  }

  get isOver() {
    return this.#isOver;
  }

  signOut() {
    this.#end(1000, new Error('you have signed out'));
  }

  /** @param {number} code @param {Error} cause */
  #end(code, cause) {
    if (this.#isOver) return;
    this.#isOver = true;
    clearTimeout(this.#timer);
    this.#socket.close(code);
    for (const { reject } of this.#pending.values()) reject(cause);
    this.#settle(cause);
  }
}
