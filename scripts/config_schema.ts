/**
 * `npm run schema`
 *
 * Writes muster.schema.json. The keys and their limits come from the configuration's own schema, and their
 * descriptions from the tables of docs/configuration.md.
 */
import { readFileSync, writeFileSync } from "node:fs";
import process from "node:process";
import { fileURLToPath } from "node:url";
import { z } from "zod";
import { configSchema, keysOf, type Path, shapeOf } from "../src/config/schema.ts";

type JsonSchema = Record<string, unknown>;

export const SCHEMA_FILE = new URL("../muster.schema.json", import.meta.url);

const TEXT = { type: "string" };
const TEXTS = { type: ["string", "array"], items: TEXT };
const AMOUNT = String.raw`^\s*([0-9_.]+\s*[A-Za-z]*\s*)+$`;

/** By key, what its row of the manual says. A site's name is written `*` there. */
export function documentedKeys(): Map<string, { default: string; meaning: string }> {
  const manual = readFileSync(new URL("../docs/configuration.md", import.meta.url), "utf8");
  const rows = manual.matchAll(/^\| `([\w.*]+)` +\|([^|]*)\|([^|]*)\|$/gm);
  return new Map(
    [...rows].map(([, key, preset, meaning]) => [key, { default: preset.trim(), meaning: meaning.trim() }]),
  );
}

/** The JSON Schema of a configuration file. It asks for no key, since variables may supply any. */
export function jsonSchema(): JsonSchema {
  const documented = documentedKeys();

  function describe(path: Path): JsonSchema {
    const row = documented.get(path.join("."));
    const text = row && [row.meaning, row.default && `Default: ${row.default}.`].filter(Boolean).join(" ");
    return text ? { description: text.replace(/\[([^\]]+)\]\([^)]+\)/g, "$1") } : {};
  }

  function convert(schema: z.ZodType, path: Path): JsonSchema {
    const shape = shapeOf(schema, path.at(-1));
    switch (shape.kind) {
      case "object": {
        const properties = [...keysOf(shape.fields)].map(([key, field]) => [
          key,
          key === field
            ? { ...describe([...path, key]), ...convert(shape.fields[key], [...path, key]) }
            : { description: `The file that holds "${field}".`, ...TEXT },
        ]);
        const type = ["object", ...shape.shorthand ? ["string"] : [], ...shape.switchable ? ["boolean"] : []];
        return {
          type: type.length > 1 ? type : "object",
          properties: Object.fromEntries(properties),
          additionalProperties: false,
        };
      }
      case "record":
        return { type: "object", additionalProperties: convert(shape.values, [...path, "*"]) };
      case "list":
      case "secrets":
        return TEXTS;
      case "number-or-word":
        return { anyOf: z.toJSONSchema(schema).anyOf };
      case "any":
        return {};
      default: {
        const { $schema: _, type, ...limits } = z.toJSONSchema(schema);
        const hasUnit = shape.kind === "duration" || shape.kind === "size";
        if (limits.minimum === Number.MIN_SAFE_INTEGER) delete limits.minimum;
        if (limits.maximum === Number.MAX_SAFE_INTEGER) delete limits.maximum;
        return hasUnit ? { type: [type, "string"], ...limits, pattern: AMOUNT } : { type, ...limits };
      }
    }
  }

  return {
    $schema: "http://json-schema.org/draft-07/schema#",
    title: "Muster configuration",
    allowComments: true,
    allowTrailingCommas: true,
    ...convert(configSchema, []),
  };
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  writeFileSync(SCHEMA_FILE, `${JSON.stringify(jsonSchema(), null, 2)}\n`);
}
