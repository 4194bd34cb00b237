// Texts and statuses. The page keeps those of this sign-in, and the audit trail has the older ones.
import { now, timeOfDay } from './clock.js';
import { ask } from './dialog.js';
import { h, valueIn } from './dom.js';
import { selected } from './lines.js';
import { nameOf, short } from './names.js';
import { button, field, head, report } from './parts.js';
import { onRadio, ownGroup, radio, request } from './radio.js';
import { redraw } from './redraw.js';
import { play } from './sounds.js';
import { tell } from './toasts.js';

/**
 * @typedef {{id: string, at: number, from: string, to: string, text: string, isStatus: boolean, isRead: boolean,
 *   receipts: Map<string, string>}} Message
 */

const maxMessages = 500;

/** @type {Message[]} The newest first. */
let messages = [];

export const unreadCount = () => messages.filter((m) => !m.isRead).length;

/** @param {Omit<Message, 'at' | 'receipts'>} message */
function add(message) {
  messages = [{ ...message, at: now(), receipts: new Map() }, ...messages].slice(0, maxMessages);
  redraw();
}

onRadio('text', ({ id, from, group, text, status }) => {
  if (id && messages.some((m) => m.id === id)) return; // It may come again through the next node.
  add({ id, from: from.id, to: group.id || (radio.profile?.user.id ?? ''), text, isStatus: status, isRead: false });
  play('message');
  tell(`${nameOf(from.id)}${group.id ? ` to ${nameOf(group.id)}` : ''}: ${text.length > 120 ? `${text.slice(0, 120)}…` : text}`);
});
onRadio('receipt', ({ id, from, disposition }) => {
  const receipts = messages.find((m) => m.id === id)?.receipts;
  if (!receipts?.get(from.id)?.endsWith('read')) receipts?.set(from.id, disposition);
  redraw();
});
onRadio('signed-out', () => (messages = []));

/** @param {string} to @param {string} text @param {number} [status] */
async function send(to, text, status) {
  const sent = await request('text', { to, text, status });
  add({ id: sent.id, from: radio.profile?.user.id ?? '', to: sent.to, text, isStatus: status !== undefined, isRead: true });
}

const textField = () => field('Text', h('input', { name: 'text', required: '', autocomplete: 'off' }));

/** @param {string} to */
export function textButton(to, label = 'Send a text') {
  const act = (/** @type {HTMLFormElement} */ form) => send(to, valueIn(form, 'text'));
  return (
    radio.profile &&
    button(label, () => ask({ title: `A text to ${nameOf(to)}`, fields: () => [textField()], yes: 'Send', act, done: 'It is sent.' }))
  );
}

/** @param {Message} m */
function outcome(m) {
  const count = (/** @type {RegExp} */ pattern) => [...m.receipts.values()].filter((disposition) => pattern.test(disposition)).length;
  const counts = {
    'Delivered to': count(/^(delivered|read)/),
    'Read by': count(/read$/),
    'Not delivered to': count(/^(undelivered|prevented)/),
  };
  return (
    Object.entries(counts)
      .filter(([, n]) => n > 0)
      .map(([words, n]) => `${words} ${n}`)
      .join(' · ') || 'Sent'
  );
}

/** @param {Message} m */
function entry(m) {
  const isOwn = m.from === radio.profile?.user.id;
  const replyTo = m.to === radio.profile?.user.id ? m.from : m.to;
  return h(
    isOwn ? 'li.message.own' : 'li.message',
    { 'data-key': `${m.id} ${m.at}` },
    h(
      'div',
      {},
      h('b', {}, isOwn ? 'You' : nameOf(m.from)),
      h('span.quiet', {}, ` to ${nameOf(m.to)} · ${timeOfDay(m.at)}`),
      h('p', { dir: 'auto' }, m.isStatus && h('span.tag.status', {}, 'STATUS'), m.text),
    ),
    isOwn ? h('span.quiet', {}, outcome(m)) : textButton(replyTo, 'Reply'),
  );
}

function markRead() {
  for (const m of messages.filter((each) => !each.isRead && !document.hidden)) {
    m.isRead = true;
    request('read', { to: m.id }).catch(() => {}); // Its sender only misses a receipt.
    redraw();
  }
}

/** @param {Event} _ @param {HTMLFormElement} form */
function submit(_, form) {
  const input = /** @type {HTMLInputElement} */ (form.elements.namedItem('text'));
  const text = input.value;
  input.value = '';
  report(
    'Sending',
    send(valueIn(form, 'to').trim() || (selected()?.key ?? ''), text).catch((error) => {
      input.value ||= text;
      throw error;
    }),
  );
}

export function messagesView() {
  markRead();
  const group = ownGroup(selected()?.key ?? '');
  const statusButton = (/** @type {{id: number, label: string}} */ { id, label }) =>
    button(label, () => report('Sending', send(group?.id ?? '', label, id)));
  return [
    h(
      'form.card.filters.compose',
      { submit, 'aria-label': 'Send a text' },
      field(
        'To a group or a user',
        h('input', { name: 'to', list: 'own-groups', placeholder: nameOf(selected()?.key ?? ''), autocapitalize: 'none' }),
      ),
      h(
        'datalist',
        { id: 'own-groups' },
        radio.profile?.groups.map((g) => h('option', { value: short(g.id) }, nameOf(g.id))),
      ),
      textField(),
      h('button.primary', {}, 'Send'),
      group?.statuses &&
        h(
          'div.statuses',
          { role: 'group', 'aria-label': 'Statuses' },
          h('span.quiet', {}, `A status to ${nameOf(group.id)}:`),
          group.statuses.map(statusButton),
        ),
    ),
    h(
      'section.card',
      { 'aria-label': 'Messages' },
      head('Messages', 'since you signed in'),
      messages.length > 0 ? h('ul.messages', {}, messages.map(entry)) : h('p.empty', {}, 'None has come or gone since you signed in.'),
    ),
  ];
}
