// Describes elements, and brings the page in line with that. Text only ever becomes text nodes.

/** @typedef {{tag: string, attributes: Attributes, children: (View | string)[]}} View An element as it should be. */
/** @typedef {View | string | number | false | null | undefined} Child */
/** @typedef {(event: any, element: any) => unknown} Handler */
/** @typedef {Record<string, string | number | false | undefined | Handler>} Attributes A function handles the event of its name. */

const svgTags = new Set(['svg', 'g', 'path', 'line', 'circle', 'text', 'title', 'image']);
const handledEvents = [
  'click',
  'submit',
  'input',
  'change',
  'keydown',
  'pointerdown',
  'pointermove',
  'pointerup',
  'pointercancel',
  'contextmenu',
];

/** Unless it is closed, each of these turns round the rest of its paragraph, which is not its author's text (UAX #9, 2.1 to 2.5). */
const directionControls = /[\u202a-\u202e\u2066-\u2069]/g;

/** @type {WeakMap<EventTarget, View>} What each element shows. To compare with that is far quicker than to read the element. */
const drawn = new WeakMap();

/**
 * @param {string} name A tag, then any classes, with dots between.
 * @param {Attributes} attributes The value of data-key tells an element from its siblings, so that it can move.
 * @param {...(Child | Child[])} children
 * @returns {View}
 */
export function h(name, attributes = {}, ...children) {
  const dot = name.indexOf('.');
  const view = { tag: name, attributes, children: /** @type {View['children']} */ ([]) };
  if (dot >= 0)
    Object.assign(view, { tag: name.slice(0, dot), attributes: { class: name.slice(dot + 1).replaceAll('.', ' '), ...attributes } });
  for (const child of children.flat()) {
    if (child || child === 0) view.children.push(typeof child === 'object' ? child : String(child).replace(directionControls, ''));
  }
  return view;
}

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {View} view */
export function build(view) {
  const element = svgTags.has(view.tag)
    ? document.createElementNS('http://www.w3.org/2000/svg', view.tag)
    : document.createElement(view.tag);
  update(element, view);
  return element;
}

/**
 * Changes only what differs, so that focus, typing, selection and animations outlast an update.
 * @param {string} id
 * @param {...(Child | Child[])} children
 */
export function show(id, ...children) {
  const [region, focused] = [byId(id), document.activeElement];
  const hadFocus = region.contains(focused);
  update(region, h(region.localName, {}, ...children));
  if (!hadFocus || document.activeElement === focused) return;
  // An element loses the focus when it is moved. If it has gone, the keyboard goes on from its region, and not from the top.
  if (!focused?.isConnected) region.tabIndex = -1;
  (focused?.isConnected ? /** @type {HTMLElement} */ (focused) : region).focus({ preventScroll: true });
}

/** @param {Element} element @param {View} view */
function update(element, view) {
  const old = drawn.get(element) ?? h(view.tag);
  if (old === view) return;
  drawn.set(element, view);
  for (const name in old.attributes) if (!(name in view.attributes)) element.removeAttribute(name);
  for (const name in view.attributes) {
    const value = view.attributes[name];
    if (value === old.attributes[name] || typeof value === 'function') continue;
    if (value === false || value === undefined) element.removeAttribute(name);
    else element.setAttribute(name, String(value));
  }
  const isInOrder =
    old.children.length === view.children.length && view.children.every((child, i) => kindOf(child) === kindOf(old.children[i]));
  if (!isInOrder) return rearrange(element, old.children, view.children);
  for (let i = 0, node = element.firstChild; node && i < view.children.length; i++, node = node.nextSibling) {
    if (view.children[i] !== old.children[i]) updateNode(node, view.children[i]);
  }
}

/** @param {View | string} child */
const kindOf = (child) => (typeof child === 'string' ? '' : child.tag + (child.attributes['data-key'] ?? ''));

/** @param {ChildNode} node @param {View | string} child */
function updateNode(node, child) {
  if (typeof child !== 'string') update(/** @type {Element} */ (node), child);
  else if (node.nodeValue !== child) node.nodeValue = child;
  return node;
}

/** @param {Element} parent @param {View['children']} old @param {View['children']} children */
function rearrange(parent, old, children) {
  const nodes = [...parent.childNodes];
  const spare = Map.groupBy(nodes, (_, i) => kindOf(old[i] ?? ''));
  const wanted = children.map((child) => {
    const node = spare.get(kindOf(child))?.shift();
    if (node) return updateNode(node, child);
    return typeof child === 'string' ? new Text(child) : build(child);
  });
  for (const node of [...spare.values()].flat()) node.remove();
  let next = parent.firstChild;
  for (const node of wanted) {
    if (node === next) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

/**
 * Gives each event to the nearest element that has a handler for it.
 * @param {() => void} handled
 */
export function dispatchEvents(handled) {
  for (const type of handledEvents) {
    document.addEventListener(type, (event) => {
      const element = event.composedPath().find((each) => typeof drawn.get(each)?.attributes[type] === 'function');
      if (!element) return;
      if (type === 'submit') event.preventDefault();
      const handle = /** @type {Handler} */ (drawn.get(element)?.attributes[type]);
      handle(event, element);
      if (type !== 'pointermove') handled();
    });
  }
}

/** The first click of a double click can bring another button under the pointer, such as the next emergency's Acknowledge. */
export function ignoreStrayClicks() {
  /** @type {Element | null} */
  let first = null;
  const check = (/** @type {MouseEvent} */ event) => {
    const control = /** @type {Element} */ (event.target).closest('button, a');
    if (event.detail <= 1) first = control;
    if (!control || control === first) return;
    event.preventDefault();
    event.stopPropagation();
  };
  addEventListener('click', check, { capture: true });
}

/** @param {HTMLFormElement} form @param {string} name */
export const valueIn = (form, name) => String(new FormData(form).get(name) ?? '');
