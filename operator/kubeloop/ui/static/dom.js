// Builds and updates the DOM. Strings only ever become text nodes, so users' text is never parsed as HTML.

const SVG_TAGS = new Set(["svg", "path"]);
const HANDLERS = ["onclick", "oninput", "onkeydown", "onsubmit"];

/** Creates an element. The tag may carry classes, as in "p.muted". Children that are null or false are left out. */
export function h(tag, attributes = {}, ...children) {
  const [name, ...classes] = tag.split(".");
  const element = SVG_TAGS.has(name)
    ? document.createElementNS("http://www.w3.org/2000/svg", name)
    : document.createElement(name);
  element.classList.add(...classes.filter(Boolean));
  for (const [key, value] of Object.entries(attributes)) {
    if (value != null && value !== false) set(element, key, value === true ? "" : value);
  }
  element.append(...present(children));
  return element;
}

function set(element, key, value) {
  if (HANDLERS.includes(key)) element[key] = value;
  else if (key === "style")
    element.style.cssText = value; // The Content-Security-Policy forbids the style attribute.
  else element.setAttribute(key, value);
}

const present = (children) =>
  children.flat(Infinity).filter((child) => child != null && child !== false && child !== "");

/**
 * Updates the parent's children to match `children`. It changes as little as it can, so that focus, selection and
 * scroll positions are kept.
 */
export function update(parent, ...children) {
  const wanted = present(children).map((child) => (child instanceof Node ? child : new Text(child)));
  wanted.forEach((fresh, at) => {
    const old = parent.childNodes[at];
    if (!old) parent.append(fresh);
    else if (old.nodeName !== fresh.nodeName) old.replaceWith(fresh);
    else if (old instanceof Element) updateElement(old, fresh);
    else if (old.data !== fresh.data) old.data = fresh.data;
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function updateElement(old, fresh) {
  for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) set(old, name, value);
  for (const name of HANDLERS) old[name] = fresh[name];
  update(old, [...fresh.childNodes]);
}

export function tableOf(columns, rows) {
  const headings = columns.map((name) => h("th", { scope: "col" }, name));
  return h("table", {}, h("thead", {}, h("tr", {}, headings)), h("tbody", {}, rows));
}

/** A group of buttons, of which exactly one is pressed at a time. */
export function choice(label, names, choose) {
  const press = (name) => {
    for (const button of buttons) button.setAttribute("aria-pressed", button.textContent === name);
    choose(name);
  };
  const buttons = names.map((name, at) =>
    h("button", { "aria-pressed": String(!at), onclick: () => press(name) }, name),
  );
  return h("div.choice", { role: "group", "aria-label": label }, buttons);
}

/** Opens a modal dialog, and resolves to the value of the button that closes it. */
export function ask(dialog) {
  for (const button of dialog.querySelectorAll("button")) button.onclick = () => dialog.close(button.value);
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue)));
}

let toastTimer;

export function toast(text) {
  const element = document.getElementById("toast");
  element.textContent = text;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (element.textContent = ""), 4000 + 50 * text.length);
}
