/**
 * JSON as people write it, with comments and trailing commas. It keeps the place of every key, and a fault never quotes
 * the text, which may hold a secret. It is written out because the usual parser for this cannot be bundled by esbuild.
 */
import type { Path } from "./schema.ts";
import { configError, type SettingsSource } from "./source.ts";

/** Nothing that a configuration holds is this deep, and the parser recurses. */
const MOST_DEPTH = 32;

const BLANK = /[ \t\r\n]+|\/\/[^\r\n]*|\/\*[^]*?\*\//y;
/** A mark, a text up to its closing quote or the end of its line, or a word. */
const TOKEN = /[{}[\]:,]|"(?:[^"\\\r\n]+|\\.?)*("?)|\/\*|.[^{}[\]:,"/ \t\r\n]*|[^]/y;
const LITERAL = /^(true|false|null|-?(0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?)$/;
const ESCAPE = /\\(["\\/bfnrt]|u[\da-fA-F]{4})/g;

/** Reads `text`, which messages call `name`. Throws `invalid-config` with the line and column of the first fault. */
export function parseJson(text: string, name: string): SettingsSource {
  const offsets = new Map<string, number>();
  /** The token in hand, which is empty at the end, and where it starts. */
  let token = "";
  let offset = 0;

  function placeAt(at: number): string {
    const lines = text.slice(0, at).split("\n");
    return `${name}:${lines.length}:${lines.at(-1)!.length + 1}`;
  }

  function placeOf(path: Path): string {
    if (path.length === 0) return name;
    const at = offsets.get(JSON.stringify(path));
    return at === undefined ? placeOf(path.slice(0, -1)) : placeAt(at);
  }

  function fail(fault: string): never {
    throw configError(`${placeAt(offset)}: ${fault}`);
  }

  /** Gives the token in hand, and takes up the next. */
  function advance(): string {
    const taken = token;
    BLANK.lastIndex = offset += token.length;
    while (BLANK.test(text)) offset = BLANK.lastIndex;
    TOKEN.lastIndex = offset;
    const [found = "", closingQuote] = TOKEN.exec(text) ?? [];
    token = found;
    const fault = token[0] === '"' ? faultOfText(token, closingQuote) : faultOfWord(token);
    return fault ? fail(fault) : taken;
  }

  function readValue(path: Path): unknown {
    if (token === "[") return readItems("]", path, (index) => readValue([...path, String(index)]));
    if (token === "{") return Object.fromEntries(readItems("}", path, () => readEntry(path)));
    return "]}:,".includes(token) ? fail("a value is missing here") : JSON.parse(advance());
  }

  function readItems<T>(closer: string, path: Path, readItem: (index: number) => T): T[] {
    if (path.length >= MOST_DEPTH) fail(`this is nested more than ${MOST_DEPTH} deep`);
    const items: T[] = [];
    advance();
    while (token !== closer) {
      if (token === "") fail(`a "${closer}" is missing here`);
      items.push(readItem(items.length));
      if (token === ",") advance();
      else if (token !== closer && token !== "") fail("a comma is missing before this");
    }
    advance();
    return items;
  }

  function readEntry(above: Path): [string, unknown] {
    if (token[0] !== '"') fail("a key in double quotes is missing here");
    const key: string = JSON.parse(token);
    const path = [...above, key];
    if (offsets.has(JSON.stringify(path))) {
      fail(`"${path.join(".")}" is also set at ${placeOf(path)}: remove one of them`);
    }
    offsets.set(JSON.stringify(path), offset);
    advance();
    if (token !== ":") fail("a colon is missing here");
    advance();
    return [key, readValue(path)];
  }

  if (text.trim() === "") throw configError(`${name} is empty: write {} if it is meant to set nothing`);
  advance();
  const value = readValue([]);
  if (token !== "") fail("there is more after the end of the settings");
  return { value, placeOf };
}

function faultOfText(token: string, closingQuote: string | undefined): string | undefined {
  if (!closingQuote) return "this text has no closing quote on its line";
  if (token.replace(ESCAPE, "").includes("\\")) {
    return "this text has a backslash that starts no escape: write it twice, or use / in a path";
  }
  return /[^ -\uffff]/.test(token)
    ? "this text holds a tab or another control character: remove or escape it"
    : undefined;
}

function faultOfWord(token: string): string | undefined {
  if (/^[{}[\]:,]?$/.test(token) || LITERAL.test(token)) return undefined;
  if (token === "/*") return "this comment is never closed";
  if (/^-?\d[\d.eE+-]*$/.test(token)) return "this number is malformed";
  return "this is not JSON: put keys and text in straight double quotes, and start comments with //";
}
