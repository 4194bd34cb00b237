// Where the nodes are. The tab remembers that beyond a sign-out, so that it can sign in again although its own node has died.

export const home = new URL('.', location.href).href.replace(/\/$/, '');

/** @type {string[]} */
let others = JSON.parse(sessionStorage.getItem('nodes') ?? '[]');

/** @param {string[]} urls Those that are alive come first. */
export function learnNodes(urls) {
  others = urls.filter((url) => url && url !== home);
  sessionStorage.setItem('nodes', JSON.stringify(others));
}

export const nodeURLs = () => [home, ...others];

/** Goes round the nodes, and tries each before it tries any again. */
export class Rota {
  current = home;
  /** @type {Set<string>} */
  #failed = new Set();

  /** @returns {boolean} Whether every node has now failed, so that it is time for a pause. */
  turn() {
    this.#failed.add(this.current);
    const untried = nodeURLs().find((url) => !this.#failed.has(url));
    if (!untried) this.#failed.clear();
    this.current = untried ?? home;
    return !untried;
  }

  succeeded() {
    this.#failed.clear();
  }
}

/** @param {number} milliseconds */
export const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** @param {unknown} error */
export const causeOf = (error) => (error instanceof Error ? error.message : String(error));
