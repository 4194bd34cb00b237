// Patches, which the standard calls regroups: groups that share one call until the patch is undone.
import { ask } from './dialog.js';
import { h, valueIn } from './dom.js';
import { known } from './model.js';
import { nameOf, someNames } from './names.js';
import { button, field, order, row, table } from './parts.js';
import { radio, request } from './radio.js';
import { outdate } from './watch.js';

function askWhatToPatch() {
  const choice = (/** @type {{id: string}} */ { id }) =>
    h('label.choice', {}, h('input', { type: 'checkbox', name: 'group', value: id }), nameOf(id));
  const suggestion = `patch-${Math.floor(1000 + 9000 * Math.random())}`;
  ask({
    title: 'Which groups should hear each other?',
    yes: 'Patch them',
    done: 'The groups are patched.',
    fields: () => [
      h('div.choices', {}, radio.profile?.groups.map(choice)),
      field('The name of the patch', h('input', { name: 'name', required: '', value: suggestion, autocapitalize: 'none' })),
    ],
    async act(form) {
      const ids = new FormData(form).getAll('group');
      if (ids.length < 2) throw new Error('choose at least two groups');
      await request('patch', { to: valueIn(form, 'name'), ids });
      outdate('regroups');
    },
  });
}

export const patchButton = () => (radio.profile?.groups.length ?? 0) > 1 && button('Patch', askWhatToPatch);

/** A dispatcher undoes it with its own rights, and a token alone with an admin's. @param {string} id */
export function undoButton(id) {
  const title = `Undo the patch ${nameOf(id)}?`;
  if (!radio.profile) return order('Undo', title, ['regroups', id]);
  const act = () => request('unpatch', { to: id }).then(() => outdate('regroups'));
  return button('Undo', () => ask({ title, yes: 'Yes', act, done: 'The patch is undone.' }), { 'aria-label': `Undo ${nameOf(id)}` });
}

export function patches() {
  const list = known.regroups;
  return (
    list.entries.length > 0 &&
    table(
      { title: 'Patches', list },
      ['Patch', 'Joins', ''],
      list.entries.map((r) =>
        row(r.id, false, h('b', {}, nameOf(r.id)), someNames([...(r.groups ?? []), ...(r.users ?? [])], 20), undoButton(r.id)),
      ),
    )
  );
}
