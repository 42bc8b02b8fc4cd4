/** Makes elements. Data enters the document here alone, and only as text nodes. */

/** What is falsy, but for 0, is left out. */
export type Content = Node | string | number | false | undefined | readonly Content[];
type Attributes = Readonly<Record<string, string | number>>;

export function byId(id: string): HTMLElement {
  return document.getElementById(id)!;
}

/** Control characters could reorder or hide the text around a name. */
export function visible(text: string): string {
  return text.replace(/[^\P{Cc}\n]|\p{Bidi_Control}/gu, "\ufffd");
}

function append(node: Element, content: Content): void {
  if (content instanceof Node) node.append(content);
  else if (typeof content === "object") content.forEach((child) => append(node, child));
  else if (content || content === 0) node.append(visible(String(content)));
}

function assemble<T extends Element>(node: T, attributes: Attributes, content: Content): T {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, String(value));
  append(node, content);
  return node;
}

export function html(tag: string, classes: string, ...content: Content[]): HTMLElement {
  return assemble(document.createElement(tag), classes ? { class: classes } : {}, content);
}

export function svg(tag: string, attributes: Attributes, ...content: Content[]): SVGElement {
  return assemble(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, content);
}

/** A word on a coloured ground. The style sheet picks the colour by the word. */
export function tag(word: string): HTMLElement {
  return html("span", `tag ${word.replace(" ", "-")}`, word);
}

/** Replaces what an element holds. What has not changed is left alone, so that a selection in it survives. */
export function fill(target: Element | string, ...content: Content[]): void {
  const element = typeof target === "string" ? byId(target) : target;
  const draft = assemble(element.cloneNode() as Element, {}, content);
  if (!draft.isEqualNode(element)) element.replaceChildren(...draft.childNodes);
}
