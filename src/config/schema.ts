/** What a configuration may hold: the channel's own options, and in place of those that are code, their plain form. */
import { z } from "zod";
import { readAddress, withWildcard } from "../base/address.ts";
import { tokensSchema } from "../http/token.ts";
import { bridgeOptionsSchema } from "../bridge/options.ts";
import { optionsSchema } from "../channel/settings.ts";
import { duration, name } from "../base/checks.ts";

/** The options that only a program can give, at whatever depth. */
export const CODE_ONLY: readonly string[] = [
  "messages",
  "methods",
  "logger",
  "adapter",
  "fetch",
  "callee",
  "authorize",
  "upgradeWebSocket",
];

const discovery = z.strictObject({
  seeds: z.array(z.string()),
  dns: z.union([
    z.boolean(),
    z.string(),
    z.strictObject({ name: z.string(), record: z.enum(["A", "AAAA", "SRV"]), port: z.int(), timeout: duration })
      .partial({ record: true, port: true, timeout: true }),
  ]),
  multicast: z.union([
    z.boolean(),
    z.string(),
    z.strictObject({ address: z.string(), interface: z.string(), ttl: z.int() }).partial(),
  ]),
  directory: z.union([z.boolean(), z.string(), z.strictObject({ path: z.string(), staleAfter: duration.optional() })]),
}).partial();

/** The layers that change a payload, without which a tool could not read it. */
const layers = z.strictObject({
  compression: z.union([
    z.boolean(),
    z.strictObject({ thresholdBytes: z.int(), maxExpandedBytes: z.int(), level: z.int() }).partial(),
  ]),
}).partial();

/** The schema of a whole configuration, once its values are clean. */
export const configSchema: z.ZodObject = z.strictObject({
  $schema: z.string(),
  cluster: name,
  ...optionsSchema.shape,
  discovery,
  layers,
  admin: z.strictObject({ token: tokensSchema }),
  bridge: bridgeOptionsSchema,
  relay: z.strictObject({
    listen: z.string().refine((text) => readAddress(withWildcard(text)), `expected host:port, like "0.0.0.0:8080"`),
    tls: z.strictObject({ cert: z.string(), key: z.string() }).optional(),
  }),
}).partial();

/** Where a value is in a configuration. */
export type Path = readonly string[];

/** What a key takes, which decides how a typed value is read. */
export type Shape =
  | { readonly kind: "text" | "secrets" | "list" | "duration" | "size" | "number" | "boolean" | "any" }
  | { readonly kind: "choice"; readonly choices: readonly string[] }
  | { readonly kind: "number-or-word"; readonly word: string }
  | { readonly kind: "record"; readonly values: z.ZodType }
  | {
    readonly kind: "object";
    readonly fields: Readonly<Record<string, z.ZodType>>;
    /** The field that a lone text stands for. */
    readonly shorthand?: string;
    /** Whether `true` and `false` switch it on and off. */
    readonly switchable?: boolean;
  };

/** Classifies the schema of `key`. */
export function shapeOf(schema: unknown, key = ""): Shape {
  if (schema instanceof z.ZodOptional || schema instanceof z.ZodDefault || schema instanceof z.ZodPrefault) {
    return shapeOf(schema.unwrap(), key);
  }
  if (schema instanceof z.ZodObject) return { kind: "object", fields: schema.shape };
  if (schema instanceof z.ZodRecord) return { kind: "record", values: schema.valueType as z.ZodType };
  if (schema instanceof z.ZodEnum) return { kind: "choice", choices: schema.options as string[] };
  if (schema instanceof z.ZodArray) return { kind: "list" };
  if (schema instanceof z.ZodBoolean) return { kind: "boolean" };
  if (schema instanceof z.ZodString) return { kind: "text" };
  if (schema === tokensSchema) return { kind: "secrets" };
  if (schema instanceof z.ZodNumber && schema.maxValue === duration.maxValue) return { kind: "duration" };
  if (schema instanceof z.ZodNumber) return { kind: /bytes$/i.test(key) ? "size" : "number" };
  if (!(schema instanceof z.ZodUnion)) return { kind: "any" };
  const literal = schema.options.find((option) => option instanceof z.ZodLiteral);
  if (literal) return { kind: "number-or-word", word: String(literal.value) };
  const fields = schema.options.find((option) => option instanceof z.ZodObject)?.shape;
  if (!fields) return { kind: "secrets" };
  const shorthand = schema.options.some((option) => option instanceof z.ZodString) ? Object.keys(fields)[0] : undefined;
  const switchable = schema.options.some((option) => option instanceof z.ZodBoolean);
  return { kind: "object", fields, shorthand, switchable };
}

/** The keys whose value may be in a file of its own, named by the same key with `File` after it. */
export const SECRET_KEYS: readonly string[] = ["secret", "token", "ca", "cert", "key"];

/** The keys that an object takes as they are written, each with the field that it fills. */
export function keysOf(fields: object): Map<string, string> {
  return new Map(
    Object.keys(fields).filter((key) => !CODE_ONLY.includes(key)).flatMap((key) =>
      SECRET_KEYS.includes(key) ? [[key, key], [`${key}File`, key]] : [[key, key]]
    ),
  );
}

/** The path of every key that has a fixed name. */
export function fixedPaths(schema: z.ZodType = configSchema, above: Path = []): Path[] {
  const shape = shapeOf(schema);
  if (shape.kind !== "object") return [];
  return [...keysOf(shape.fields)].filter(([key]) => key !== "$schema")
    .flatMap(([key, field]) => [[...above, key], ...fixedPaths(shape.fields[field], [...above, key])]);
}
