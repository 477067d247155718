// Builds the page. Children are appended as nodes or as text, so no id or attribute is ever parsed as markup.

export const byId = (id) => document.getElementById(id);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (value !== undefined && value !== false) node.setAttribute(name, value);
  }
  node.append(...children.flat().filter((child) => child || child === 0));
  return node;
}

export const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export function notify(message) {
  byId("notice").textContent = message;
  byId("notice").hidden = !message;
}

// Wraps an event handler so that its failure is shown.
export const reporting = (handler) => async (event) => {
  event?.preventDefault();
  notify("");
  try {
    await handler(event);
  } catch (error) {
    notify(error.message);
  }
};

export const button = (label, handler, attributes = {}) =>
  html("button", { type: "button", onclick: reporting(handler), ...attributes }, label);

export function table(titles, rows) {
  const head = titles.map((title) => html("th", { scope: "col", class: title === "Score" && "number" }, title));
  return html("table", {}, html("thead", {}, html("tr", {}, head)), html("tbody", {}, rows));
}

export const shortNumber = (value) => String(Number(value.toPrecision(5)));
