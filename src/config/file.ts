/** Reads files as editors and shells save them. */
import { type Node, parseTree, printParseErrorCode, visit } from "jsonc-parser";
import { reasonOf } from "../errors.ts";
import type { Path } from "./schema.ts";
import { configError, type Disk, type Source } from "./source.ts";

/** Nothing that a configuration holds is this deep, and the parser recurses. */
const MOST_DEPTH = 32;

const SYNTAX_FAULTS: Record<string, string> = {
  InvalidSymbol: `this is not JSON: put keys and text in straight double quotes, and start comments with //`,
  InvalidNumberFormat: "this number is malformed",
  PropertyNameExpected: "a key in double quotes is missing here",
  ValueExpected: "a value is missing here",
  ColonExpected: "a colon is missing here",
  CommaExpected: "a comma is missing before this",
  CloseBraceExpected: `a "}" is missing here`,
  CloseBracketExpected: `a "]" is missing here`,
  EndOfFileExpected: "there is more after the end of the settings",
  UnexpectedEndOfComment: "this comment is never closed",
  UnexpectedEndOfString: "this text has no closing quote on its line",
  UnexpectedEndOfNumber: "this number is incomplete",
  InvalidUnicode: "this text has a backslash that starts no escape: write it twice, or use / in a path",
  InvalidEscapeCharacter: "this text has a backslash that starts no escape: write it twice, or use / in a path",
  InvalidCharacter: "this text holds a tab or another control character: remove or escape it",
};

/** Decodes UTF-8 or UTF-16, with or without a byte-order mark, and ends lines with LF. Throws for anything else. */
export function decodeText(bytes: Uint8Array): string {
  const [first, second] = bytes;
  const encoding = (first === 0xff && second === 0xfe) || (first !== 0 && second === 0)
    ? "utf-16le"
    : (first === 0xfe && second === 0xff) || first === 0
    ? "utf-16be"
    : "utf-8";
  const text = new TextDecoder(encoding).decode(bytes).replace(/^\ufeff+/, "").replace(/\r+\n?/g, endLines);
  const line = text.split("\n").findIndex((line) => line.includes("\ufffd") || line.includes("\0"));
  if (line < 0) return text;
  throw new Error(`line ${line + 1} is neither UTF-8 nor UTF-16, so save the file as UTF-8`);
}

function endLines(ending: string): string {
  return ending.endsWith("\n") ? "\n" : "\n".repeat(ending.length);
}

/** Reads JSON with comments and trailing commas. A fault never quotes the text, which may hold a secret. */
export function parseJson(text: string, name: string): Source {
  const placeAt = (offset: number): string => {
    const lines = text.slice(0, offset).split("\n");
    return `${name}:${lines.length}:${lines.at(-1)!.length + 1}`;
  };
  const offsets = new Map<string, number>();

  function read(node: Node, path: Path): unknown {
    if (node.type === "array") return node.children!.map((item, index) => read(item, [...path, String(index)]));
    if (node.type !== "object") return node.value;
    return Object.fromEntries(node.children!.map(({ children, offset }) => {
      const [{ value: key }, value] = children!;
      const dotted = [...path, key].join(".");
      const earlier = offsets.get(JSON.stringify([...path, key]));
      if (earlier !== undefined) {
        throw configError(`${placeAt(offset)}: "${dotted}" is also set at ${placeAt(earlier)}: remove one of them`);
      }
      offsets.set(JSON.stringify([...path, key]), offset);
      return [key, read(value, [...path, key])];
    }));
  }

  function placeOf(path: Path): string {
    if (path.length === 0) return name;
    const offset = offsets.get(JSON.stringify(path));
    return offset === undefined ? placeOf(path.slice(0, -1)) : placeAt(offset);
  }

  let depth = 0;
  const enter = (offset: number): void => {
    if (++depth > MOST_DEPTH) throw configError(`${placeAt(offset)}: this is nested more than ${MOST_DEPTH} deep`);
  };
  const leave = () => depth--;
  const onError = (code: number, offset: number): never => {
    throw configError(`${placeAt(offset)}: ${SYNTAX_FAULTS[printParseErrorCode(code)] ?? "this is not JSON"}`);
  };
  const syntax = { allowTrailingComma: true };
  if (text.trim() === "") throw configError(`${name} is empty: write {} if it is meant to set nothing`);
  const visitor = { onObjectBegin: enter, onArrayBegin: enter, onObjectEnd: leave, onArrayEnd: leave, onError };
  visit(text, visitor, syntax);
  return { value: read(parseTree(text, [], syntax)!, []), placeOf };
}

/** The source of a configuration file. */
export function fileSource(file: string, disk: Disk): Source {
  let text: string;
  try {
    text = decodeText(disk.read(file));
  } catch (error) {
    throw configError(`Cannot read the configuration file ${file}: ${reasonOf(error)}`);
  }
  return { ...parseJson(text, file), file };
}
