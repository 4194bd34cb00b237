// The one modal dialog, which asks before a change.
import { byId, h, show } from './dom.js';
import { causeOf } from './nodes.js';
import { redraw } from './redraw.js';
import { tell, warn } from './toasts.js';

const dialog = /** @type {HTMLDialogElement} */ (byId('dialog'));

/**
 * @typedef {object} Question
 * @property {string} title
 * @property {() => import('./dom.js').Child[]} [fields]
 * @property {string} [yes] The label of the button. Without one, the dialog only informs.
 * @property {(form: HTMLFormElement) => Promise<unknown>} [act]
 * @property {string} [done] What to say when it has worked.
 */

/** @type {object | undefined} It stands for one opening, so that a slow answer to an earlier one leaves a later one alone. */
let opening;

/** @param {Question} question */
export function ask({ title, fields, yes, act, done }) {
  const ours = (opening = {});
  const isShown = () => opening === ours && dialog.open;
  let [isBusy, failure] = [false, ''];

  /** @param {Event} _ @param {HTMLFormElement} form */
  async function submit(_, form) {
    if (isBusy) return;
    [isBusy, failure] = [true, ''];
    draw();
    try {
      await act?.(form);
      if (isShown()) dialog.close();
      if (done) tell(done);
    } catch (error) {
      failure = `It failed: ${causeOf(error)}.`;
      if (!isShown()) warn(`${title} ${failure}`);
    }
    isBusy = false;
    if (isShown()) draw();
    redraw();
  }

  function draw() {
    const dismissal = yes && !isBusy ? 'No, go back' : 'Close';
    show(
      'dialog',
      h(
        'form',
        { submit, 'aria-busy': String(isBusy) },
        h('h2', { id: 'question' }, title),
        fields?.() ?? [],
        h('p', { id: 'failure', role: 'alert' }, isBusy ? 'Working on it. Closing this does not stop it.' : failure),
        h(
          'div.buttons',
          {},
          h('button', { type: 'button', click: () => dialog.close(), autofocus: !fields && '' }, dismissal),
          yes && h('button.primary', { 'aria-disabled': isBusy && 'true' }, yes),
        ),
      ),
    );
  }

  show('dialog');
  draw();
  dialog.showModal();
}

export const isAsking = () => dialog.open;

export const closeDialog = () => dialog.close();

// The browser gives the focus back to the button that opened it. If that has gone meanwhile, the view takes it.
dialog.addEventListener('close', () => {
  if (!dialog.open && (document.activeElement === document.body || dialog.contains(document.activeElement))) byId('view').focus();
});
