// Builds elements, and brings the page in line with them. Text only ever becomes text nodes.

/** @typedef {Node | string | number | false | null | undefined} Child */
/** @typedef {(event: any, element: any) => unknown} Handler */
/** @typedef {Record<string, string | number | false | undefined | Handler>} Attributes A function handles the event of its name. */

const svgTags = new Set(['svg', 'g', 'path', 'line', 'circle', 'text', 'title', 'image']);
const handledEvents = ['click', 'submit', 'input', 'change', 'keydown', 'pointerdown', 'pointermove', 'pointerup', 'pointercancel', 'contextmenu'];

/** @type {WeakMap<EventTarget, Record<string, Handler>>} */
const handlers = new WeakMap();

/**
 * @param {string} name A tag, then any classes, with dots between.
 * @param {Attributes} attributes
 * @param {...(Child | Child[])} children
 */
export function h(name, attributes = {}, ...children) {
  const [tag, ...classes] = name.split('.');
  const element = svgTags.has(tag) ? document.createElementNS('http://www.w3.org/2000/svg', tag) : document.createElement(tag);
  for (const each of classes.filter(Boolean)) element.classList.add(each);
  for (const [key, value] of Object.entries(attributes)) {
    if (typeof value === 'function') handlers.set(element, { ...handlers.get(element), [key]: value });
    else if (value !== false && value !== undefined) element.setAttribute(key, String(value));
  }
  for (const child of children.flat()) {
    if (child || child === 0) element.append(child instanceof Node ? child : String(child));
  }
  return element;
}

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * Changes only what differs, so that focus, typing, selection and animations outlast an update.
 * @param {string} id
 * @param {...(Child | Child[])} children
 */
export function show(id, ...children) {
  const [region, focused] = [byId(id), document.activeElement];
  const hadFocus = region.contains(focused);
  patch(region, h('div', {}, ...children));
  if (!hadFocus || document.activeElement === focused) return;
  // An element loses the focus when it is moved. If it has gone, the keyboard goes on from its region, and not from the top.
  if (!focused?.isConnected) region.tabIndex = -1;
  (focused?.isConnected ? /** @type {HTMLElement} */ (focused) : region).focus({ preventScroll: true });
}

/** @param {Node} node */
const kindOf = (node) => node.nodeName + (node instanceof Element ? node.getAttribute('data-key') : '');

/** @param {Element} parent @param {Element} model */
function patch(parent, model) {
  /** @type {Map<string, ChildNode[]>} */
  const spare = new Map();
  for (const node of [...parent.childNodes].reverse()) {
    const alike = spare.get(kindOf(node)) ?? [];
    alike.push(node);
    spare.set(kindOf(node), alike);
  }
  const wanted = [...model.childNodes].map((node) => update(spare.get(kindOf(node))?.pop(), node));
  for (const node of [...spare.values()].flat()) node.remove();
  let next = parent.firstChild;
  for (const node of wanted) {
    if (node === next) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

/** @param {ChildNode | undefined} node @param {ChildNode} model */
function update(node, model) {
  if (node instanceof Element && model instanceof Element) {
    for (const name of node.getAttributeNames()) if (!model.hasAttribute(name)) node.removeAttribute(name);
    for (const { name, value } of model.attributes) if (node.getAttribute(name) !== value) node.setAttribute(name, value);
    handlers.set(node, handlers.get(model) ?? {});
    patch(node, model);
  } else if (node && node.nodeValue !== model.nodeValue) {
    node.nodeValue = model.nodeValue;
  }
  return node ?? model;
}

/**
 * Gives each event to the nearest element that has a handler for it.
 * @param {() => void} handled
 */
export function dispatchEvents(handled) {
  for (const type of handledEvents) {
    document.addEventListener(type, (event) => {
      const element = event.composedPath().find((each) => handlers.get(each)?.[type]);
      if (!element) return;
      if (type === 'submit') event.preventDefault();
      handlers.get(element)?.[type](event, element);
      if (type !== 'pointermove') handled();
    });
  }
}

/** @param {HTMLFormElement} form @param {string} name */
export const valueIn = (form, name) => String(new FormData(form).get(name) ?? '');
