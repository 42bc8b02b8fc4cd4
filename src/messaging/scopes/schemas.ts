/** Runs a user's schema, which is zod's or any other Standard Schema, and gives the outcome in zod's form. */
import type { AnySchema, Schema, StandardSchema } from "../../api/schema.ts";
import { MusterError, reasonOf } from "../../base/errors.ts";
import { asNodeBuffers } from "../../codec/node_buffers.ts";

/** What a schema made of a value, or what it found wrong. */
export type Parsed<Output> = ReturnType<Schema<unknown, Output>["safeParse"]>;

/** Whether `value` is a schema. Those of some libraries are functions. */
export function isSchema(value: unknown): value is AnySchema {
  const { safeParse, "~standard": standard } = Object(value) as Partial<Schema & StandardSchema>;
  return typeof safeParse === "function" || typeof standard?.validate === "function";
}

/** Checks a value as its sender has it. Throws what the schema throws. */
export function parse<Output>(schema: AnySchema<unknown, Output>, value: unknown): Parsed<Output> {
  if ("safeParse" in schema) return schema.safeParse(value);
  const result = schema["~standard"].validate(value);
  if ("then" in result) {
    result.then(undefined, () => {});
    throw new TypeError("it is asynchronous, and only a synchronous schema keeps messages in their order");
  }
  if (!result.issues) return { success: true, data: result.value as Output };
  const issues = result.issues.map(({ message, path = [] }) => ({
    message,
    path: Array.from(path, (step) => typeof step === "object" ? step.key : step),
  }));
  return { success: false, error: { issues } };
}

/**
 * Checks a value that a codec has just made. A Buffer travels as a Uint8Array, so a value that fails is tried once more
 * with Buffers in their place: a schema that asks for one has passed it at the sender.
 */
export function parseDecoded<Output>(schema: AnySchema<unknown, Output>, value: unknown): Parsed<Output> {
  const result = parse(schema, value);
  if (result.success) return result;
  const withBuffers = asNodeBuffers(value);
  return Object.is(withBuffers, value) ? result : parse(schema, withBuffers);
}

/** What a schema makes of `data`. Throws an `invalid-data` that names `subject` and the faults. */
export function validate(subject: string, schema: AnySchema, data: unknown, check: typeof parse = parse): unknown {
  let result: Parsed<unknown>;
  try {
    result = check(schema, data);
  } catch (cause) {
    throw new MusterError("invalid-data", `The schema of ${subject} threw: ${reasonOf(cause)}`, { cause });
  }
  if (result.success) return result.data;
  const faults = result.error.issues.slice(0, 5).map(({ path, message }) =>
    path.length > 0 ? `${path.map(String).join(".")}: ${message}` : message
  );
  throw new MusterError("invalid-data", `${subject} does not fit its schema. ${faults.join("; ")}`, {
    cause: result.error,
  });
}
