// What the panel of details asks the API for. It asks again for as long as it shows the answer.
import { known } from './model.js';
import { causeOf } from './nodes.js';
import { redrawViews } from './redraw.js';

/** In milliseconds. */
const [askAgainAfter, forgetAfter] = [3000, 30000];

/** @type {Map<string, {answer: any, trouble: string, askedAt: number, isAsking: boolean}>} */
const inquiries = new Map();

export const forgetInquiries = () => inquiries.clear();

/**
 * Returns what is known so far, and has the page drawn again when there is more.
 * @param {string[]} path
 * @param {import('./link.js').Asking['query']} [query]
 */
export function inquire(path, query) {
  const key = JSON.stringify([path, query]);
  const inquiry = inquiries.get(key) ?? { answer: undefined, trouble: '', askedAt: -Infinity, isAsking: false };
  if (inquiry.isAsking || performance.now() - inquiry.askedAt < askAgainAfter) return inquiry;
  for (const [other, { askedAt }] of inquiries) if (performance.now() - askedAt > forgetAfter) inquiries.delete(other);
  inquiries.set(key, Object.assign(inquiry, { askedAt: performance.now(), isAsking: true }));
  known.link
    ?.ask(path, { query })
    .then(
      (answer) => ({ answer, trouble: '' }),
      (error) => ({ trouble: causeOf(error) }),
    )
    .then((outcome) => {
      Object.assign(inquiry, outcome, { isAsking: false });
      redrawViews();
    });
  return inquiry;
}
