/** Reads single values as people type them. Each function throws an error that says how to write the value instead. */
import { ipFamily } from "../base/address.ts";
import { MIN_SECRET_LENGTH } from "../transport/keyring.ts";

/** Text that holds a JSON object or list. An IPv6 address also starts with a bracket. */
export const JSON_TEXT: RegExp = /^\s*(\{\s*["}]|\[\s*["\]])/;
/** Helm prints whole numbers from a million up with an exponent. */
const AMOUNT = /(\d+(?:\.\d+)?e[+-]?\d+|\d+(?:_\d+)*(?:\.\d+)?|\.\d+)\s*([a-z]*)\s*/gy;
/** Either a decimal fraction or a whole number with its thousands marked, depending on the country. */
const TWO_READINGS = /^[1-9]\d{0,2}\.\d{3}$|^[\d.]+,\d/;

const MS_PER_UNIT = unitTable([
  [1, "ms msec millis millisecond milliseconds"],
  [1000, "s sec secs second seconds"],
  [60_000, "m min mins minute minutes"],
  [3_600_000, "h hr hrs hour hours"],
  [86_400_000, "d day days"],
]);

const BYTES_PER_UNIT = unitTable([
  [1, "b byte bytes"],
  [1e3, "kb"],
  [1e6, "mb"],
  [1e9, "gb"],
  [2 ** 10, "ki kib"],
  [2 ** 20, "mi mib"],
  [2 ** 30, "gi gib"],
]);

function unitTable(rows: [factor: number, spellings: string][]): ReadonlyMap<string, number> {
  return new Map(rows.flatMap(([factor, spellings]) => spellings.split(" ").map((unit) => [unit, factor])));
}

function readQuantity(value: unknown, units: ReadonlyMap<string, number>, examples: string): number {
  if (typeof value === "number") return value;
  const text = typeof value === "string" ? value.trim().toLowerCase() : "";
  const shown = JSON.stringify(value);
  if (TWO_READINGS.test(text)) throw new Error(`is ${shown}, which can be read in two ways: write it like ${examples}`);
  const parts = [...text.matchAll(AMOUNT)];
  const total = parts.reduce((sum, [, amount, unit]) => {
    const factor = unit === "" && parts.length === 1 ? 1 : units.get(unit) ?? NaN;
    return sum + Number(amount.replaceAll("_", "")) * factor;
  }, 0);
  // 1.1 * 1000 is not quite 1100.
  if (text !== "" && parts.map(([part]) => part).join("") === text && total >= 0) return Number(total.toPrecision(15));
  throw new Error(`cannot be ${shown}: write it like ${examples}`);
}

/** Milliseconds, from a number of them or from text such as `"5s"` or `"1m30s"`. */
export function readDuration(value: unknown): number {
  return readQuantity(value, MS_PER_UNIT, `5000 (milliseconds), "500ms", "1.5s" or "2m"`);
}

/** Bytes, from a number of them or from text such as `"2MiB"`. */
export function readSize(value: unknown): number {
  const bytes = readQuantity(value, BYTES_PER_UNIT, `65536 (bytes), "64KiB", "2MiB" or "2MB"`);
  return typeof value === "string" ? Math.round(bytes) : bytes;
}

/** A plain number. */
export function readNumber(value: unknown): number {
  return readQuantity(value, new Map(), "3 or 1000");
}

/** The truth that `value` spells, if any. */
export function asBoolean(value: unknown): boolean | undefined {
  const text = typeof value === "object" ? "" : String(value).trim();
  return /^(true|yes|on|1)$/i.test(text) ? true : /^(false|no|off|0)$/i.test(text) ? false : undefined;
}

/** Text, without the space around it. The value is never quoted, since it may be a secret. */
export function readText(value: unknown): string {
  if (typeof value === "string") return value.trim();
  throw new Error(
    typeof value === "object" ? "takes one text, not a list or an object" : "takes text: put it in quotes",
  );
}

/** A list, from an array or from text in which commas, semicolons or spaces part the items. */
export function readList(value: unknown): string[] {
  const items = [value].flat().flatMap((item) => splitList(withoutListBrackets(readText(item))));
  const word = items.find((item) => asBoolean(item) !== undefined || /^(null|undefined)$/.test(item));
  if (word !== undefined && typeof value === "string" && items.length === 1) {
    throw new Error(`takes a list, and "${word}" is no item of one: write [] for an empty list, or leave it out`);
  }
  return items;
}

function splitList(text: string): string[] {
  return text.split(/[\s,;]+/).filter((item) => item !== "");
}

/** Helm prints a list as `[a b]`. */
function withoutListBrackets(text: string): string {
  const isList = text.startsWith("[") && text.endsWith("]") && ipFamily(text.slice(1, text.indexOf("]"))) !== 6;
  return isList ? text.slice(1, -1) : text;
}

/** PEM text, also with `\n` or spaces for its line ends, as a variable of one line has it, or in base64 as a whole. */
export function readPem(value: unknown): string {
  const text = readText(value);
  const isBase64 = /^LS0tLS1CRUdJTi[\w+/=\s]+$/.test(text);
  const pem = isBase64 ? atob(text) : text;
  return pem.replace(/(?:\\r)?\\n/g, "\n").replace(
    /(-----BEGIN [^-\n]+-----)([\w+/=\s]+)(-----END [^-\n]+-----)[ \t]*(?=(-)?)/g,
    (_, begin, body, end, more) => `${begin}\n${body.match(/\S{1,64}/g)?.join("\n")}\n${end}${more ? "\n" : ""}`,
  ).trim();
}

/** One secret or several. Only an array or line breaks part them, since a secret may hold any other character. */
export function readSecrets(value: unknown): string | string[] {
  const secrets = [value].flat().flatMap((item) => readText(item).split(/\s*\n\s*/)).filter((item) => item !== "");
  if (secrets.length === 0) throw new Error("is empty");
  const pieces = typeof value === "string" && secrets.length === 1 ? splitList(value.replaceAll("\\n", " ")) : [];
  if (pieces.length > 1 && pieces.every((piece) => piece.length >= MIN_SECRET_LENGTH)) {
    throw new Error(`may be one secret or a list of them: write it as ["one"] or as ["first", "second"]`);
  }
  return secrets.length === 1 ? secrets[0] : secrets;
}
