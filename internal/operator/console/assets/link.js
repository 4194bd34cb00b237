// The way to the cluster: through one node, and through the next when that one fails.

/** Longer than a node waits for a takeover, so that its reason is heard. */
const patience = 5000;

export class Refusal extends Error {
  /** @param {number} status @param {string} cause */
  constructor(status, cause) {
    super(cause);
    this.status = status;
  }
}

export class Link {
  #home = new URL('.', location.href).href.replace(/\/$/, '');
  #current = this.#home;
  #urls = [this.#home];

  /** @param {string} token */
  constructor(token) {
    this.token = token;
  }

  /** @param {import('./model.js').Member[]} nodes */
  learn(nodes) {
    const living = nodes.toSorted((a, b) => Number(b.alive) - Number(a.alive)).map((node) => node.url);
    const urls = new Set([this.#home, ...living.filter(Boolean)]);
    if (urls.size !== this.#urls.length || this.#urls.some((url) => !urls.has(url))) this.#urls = [...urls];
  }

  turn() {
    this.#current = this.#urls[(this.#urls.indexOf(this.#current) + 1) % this.#urls.length];
  }

  /**
   * @param {string} path
   * @param {string} [method]
   * @param {string} [body]
   * @returns {Promise<any>}
   */
  async ask(path, method = 'GET', body) {
    const answer = await fetch(`${this.#current}/v1/${path}`, {
      method, body, headers: { Authorization: `Bearer ${this.token}` }, signal: AbortSignal.timeout(patience),
    }).catch(() => {
      throw new Refusal(0, `${this.#current} does not answer`);
    });
    const content = await answer.json().catch(() => undefined);
    if (!answer.ok || !content) throw new Refusal(answer.status, content?.error ?? `${this.#current} gave no proper answer`);
    return content;
  }
}
