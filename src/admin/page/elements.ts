/** Browser code: makes elements and words. Data enters the document here alone, and only as text nodes. */
export const ELEMENTS_SCRIPT: string = String.raw`
const byId = (id) => document.getElementById(id);

// Control characters could reorder or hide the text around a name.
const visible = (text) => String(text).replace(/[^\P{Cc}\n]|\p{Bidi_Control}/gu, "\ufffd");

function assemble(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  for (const child of children.flat(Infinity)) {
    if (child || child === 0) node.append(child instanceof Node ? child : visible(child));
  }
  return node;
}

const html = (tag, classes, ...children) =>
  assemble(document.createElement(tag), classes ? { class: classes } : {}, children);

const svg = (tag, attributes, ...children) =>
  assemble(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// What has not changed is left alone, so that a selection in it survives.
function fill(id, ...children) {
  const target = byId(id);
  const draft = assemble(target.cloneNode(), {}, children);
  if (!draft.isEqualNode(target)) target.replaceChildren(...draft.childNodes);
}

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const count = (value) => compact.format(value);
const plural = (value, noun) => value + " " + noun + (value === 1 ? "" : "s");
const clock = (time) => new Date(time).toLocaleTimeString([], { hourCycle: "h23" });
const shorten = (text, most) => [...text].length > most ? [...text].slice(0, most - 1).join("") + "…" : text;

function bytes(value) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(value, 1)) / 10));
  const amount = value / 1024 ** power;
  return Number(amount.toFixed(amount < 10 && power > 0 ? 1 : 0)) + " " + ["B", "KiB", "MiB", "GiB", "TiB"][power];
}
`;
