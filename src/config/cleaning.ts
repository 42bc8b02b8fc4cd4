/** Makes the values of one source into what the schema takes, and names each that cannot be made so. */
import type { z } from "zod";
import { MusterError, reasonOf } from "../base/errors.ts";
import { suggestion } from "../base/spelling.ts";
import { decodeText } from "./file.ts";
import { parseJson } from "./json.ts";
import { CODE_ONLY, configSchema, fixedPaths, keysOf, type Path, type Shape, shapeOf } from "./schema.ts";
import { type Disk, isTable, type SettingsSource } from "./source.ts";
import {
  asBoolean,
  JSON_TEXT,
  readDuration,
  readList,
  readNumber,
  readPem,
  readSecrets,
  readSize,
  readText,
} from "./values.ts";

const PEM_KEYS: readonly string[] = ["ca", "cert", "key"];
/** What must not be quoted when it stands where a path should. */
const MAY_BE_SECRET = /-----BEGIN |^[\w-]{32,}$|^[a-zA-Z\d+/]{32,}=+$/;

/** Returns the clean settings of `source`, with secrets read from their files, and adds what is wrong to `faults`. */
export function cleanSource(source: SettingsSource, disk: Disk, faults: string[]): unknown {
  const locate = (path: string) => source.file === undefined ? path : disk.resolve(source.file, path);

  function attempt(path: Path, work: () => unknown): unknown {
    try {
      return work();
    } catch (error) {
      const subject = path.length > 0 ? `"${path.join(".")}"` : "the whole";
      faults.push(
        error instanceof MusterError ? error.message : `${source.placeOf(path)}: ${subject} ${reasonOf(error)}`,
      );
    }
  }

  function clean(schema: z.ZodType, written: unknown, path: Path): unknown {
    const shape = shapeOf(schema, path.at(-1));
    const isJson = typeof written === "string" && !["text", "any"].includes(shape.kind) && JSON_TEXT.test(written);
    const value = isJson ? parseJson(written, source.placeOf(path)).value : written;
    if (shape.kind === "object") return cleanObject(shape, value, path);
    if (shape.kind === "record") {
      return Object.fromEntries(
        entriesOf(value).map(([key, item]) => [
          key,
          attempt([...path, key], () => clean(shape.values, item, [...path, key])),
        ]),
      );
    }
    const isPem = shape.kind === "text" && PEM_KEYS.includes(path.at(-1)!);
    const result = schema.safeParse(isPem ? readPem(value) : readLeaf(shape, value));
    if (!result.success) throw new Error(`is not valid. ${result.error.issues[0].message}`);
    return path.join(".") === "discovery.directory.path" ? locate(result.data as string) : result.data;
  }

  function cleanObject(shape: Shape & { kind: "object" }, value: unknown, path: Path): unknown {
    const switched = shape.switchable ? asBoolean(value) : undefined;
    if (switched !== undefined) return switched && {};
    const table = shape.shorthand && typeof value === "string" ? { [shape.shorthand]: value } : value;
    const keys = keysOf(shape.fields);
    const result: Record<string, unknown> = {};
    for (const [key, item] of entriesOf(table)) {
      attempt([...path, key], () => {
        const field = keys.get(key);
        if (field === undefined) throw new Error(unknownKey(key, [...keys.keys()]));
        if (item === null || item === undefined) return;
        if (field in result) throw new Error(`is one too many: give either "${field}" or "${field}File"`);
        result[field] = clean(shape.fields[field], key === field ? item : readFile(item), [...path, key]);
      });
    }
    return result;
  }

  function readFile(name: unknown): string {
    const file = locate(readText(name));
    try {
      return decodeText(disk.read(file));
    } catch (error) {
      if (MAY_BE_SECRET.test(readText(name))) throw new Error(`takes a file's path, not its text: ${reasonOf(error)}`);
      throw new Error(`names ${file}, which cannot be read: ${reasonOf(error)}`);
    }
  }

  return attempt([], () => clean(configSchema, source.value, []));
}

function entriesOf(value: unknown): [string, unknown][] {
  if (isTable(value)) return Object.entries(value);
  throw new Error(`must be an object, like { "key": "value" }`);
}

function readLeaf(shape: Shape, value: unknown): unknown {
  switch (shape.kind) {
    case "text":
      return readText(value);
    case "secrets":
      return readSecrets(value);
    case "list":
      return readList(value);
    case "duration":
      return readDuration(value);
    case "size":
      return readSize(value);
    case "number":
      return readNumber(value);
    case "number-or-word": {
      if (typeof value !== "string" || !/^\s*\p{L}/u.test(value)) return readNumber(value);
      if (value.trim().toLowerCase() === shape.word) return shape.word;
      throw new Error(`cannot be ${JSON.stringify(value)}: write a number, or "${shape.word}"`);
    }
    case "boolean": {
      const truth = asBoolean(value);
      if (truth === undefined) throw new Error(`cannot be ${JSON.stringify(value)}: write true or false`);
      return truth;
    }
    case "choice": {
      const typed = readText(value);
      const choice = shape.choices.find((known) => known.toLowerCase() === typed.toLowerCase());
      if (choice === undefined) throw new Error(`cannot be "${typed}": ${suggestion(typed, shape.choices)}`);
      return choice;
    }
    default:
      return value;
  }
}

function unknownKey(key: string, siblings: string[]): string {
  if (CODE_ONLY.includes(key)) return "is code, so only a program can give it";
  const [elsewhere, another] = fixedPaths().filter((known) => known.at(-1) === key || known.join(".") === key);
  if (!elsewhere || another) {
    return `is not a setting: ${suggestion(key, siblings.filter((name) => name !== "$schema"))}`;
  }
  const nested = elsewhere.reduceRight((inner, name) => `{ "${name}": ${inner} }`, "...");
  return `is not a setting: did you mean ${nested}?`;
}
