// Every element is made here. Strings become text nodes, so nothing from a run is ever read as markup.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else element.setAttribute(name, value);
  }
  for (const child of children.flat(2)) if (child || child === 0) element.append(child);
  return element;
}

const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function show(id, ...children) {
  const element = document.getElementById(id);
  element.replaceChildren();
  fill(element, {}, children);
}

function table(head, rows) {
  const row = ([name, ...cells]) => html("tr", {}, html("th", {}, name), cells.map((cell) => html("td", {}, cell)));
  return html("table", {}, html("thead", {}, html("tr", {}, head.map((name) => html("th", {}, name)))), rows.map(row));
}

// A group is one stop for Tab, and arrow keys move within it. `choose` acts on the item that they reach.
function arrowKeys(selector, choose) {
  return (event) => {
    const items = [...event.currentTarget.querySelectorAll(selector)], at = items.indexOf(event.target);
    const next = items[{ ArrowUp: at - 1, ArrowDown: at + 1, Home: 0, End: items.length - 1 }[event.key]];
    if (at < 0 || !next || event.altKey) return;
    event.preventDefault();
    [event.target.tabIndex, next.tabIndex] = [-1, 0];
    next.focus();
    choose?.(next);
  };
}

const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
const percent = (value, digits = 1) => `${(100 * value).toFixed(digits)}%`;
const signed = (value, digits = 2) => (value < 0 ? "−" : "+") + Math.abs(value).toFixed(digits);
const whole = (value) => value.toLocaleString("en");
const sum = (values) => values.reduce((a, b) => a + b, 0);
const range = (values) => values.reduce(([low, high], v) => [Math.min(low, v), Math.max(high, v)], [Infinity, -Infinity]);
