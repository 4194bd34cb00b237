// Builds elements, and brings the page in line with them. Text only ever becomes text nodes.

/** @typedef {Node | string | number | false | undefined} Child */
/** @typedef {Record<string, string | number | false | undefined>} Attributes */

const svgTags = new Set(['svg', 'g', 'path', 'line', 'circle', 'text', 'title']);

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
    if (value !== false && value !== undefined) element.setAttribute(key, String(value));
  }
  fill(element, children.flat());
  return element;
}

/** @param {Element} element @param {Child[]} children */
function fill(element, children) {
  for (const child of children) {
    if (child !== false && child !== undefined && child !== '') element.append(child instanceof Node ? child : String(child));
  }
}

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * Changes only what differs, so that focus, selection and animations outlast an update.
 * @param {string} id
 * @param {...(Child | Child[])} children
 */
export function show(id, ...children) {
  patch(byId(id), h('div', {}, ...children));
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
    patch(node, model);
  } else if (node && node.nodeValue !== model.nodeValue) {
    node.nodeValue = model.nodeValue;
  }
  return node ?? model;
}
