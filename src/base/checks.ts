/** Turns misuse of the API into errors that name the mistake. */
import { z } from "zod";
import { LONGEST_NAME, LONGEST_TIMER_MS } from "./plain_checks.ts";
import { suggestion } from "./spelling.ts";

export { checkChoice, checkFunction, checkKeys, checkName, LONGEST_NAME, LONGEST_TIMER_MS } from "./plain_checks.ts";

export const name: z.ZodString = z.string().min(1).max(LONGEST_NAME);
export const duration: z.ZodNumber = z.number().positive().max(LONGEST_TIMER_MS);

/** Accepts any function, and passes it on as it is. */
export function callback<T>(): z.ZodType<T> {
  return z.custom<T>((value) => typeof value === "function", "expected a function");
}

/** Accepts any object that has these methods, and passes it on as it is. */
export function objectWith<T>(expected: string, ...methods: string[]): z.ZodType<T> {
  const has = (value: Record<string, unknown>) => methods.every((method) => typeof value[method] === "function");
  return z.custom<T>(
    (value) => Object(value) === value && has(value as Record<string, unknown>),
    `expected ${expected}`,
  );
}

/** Throws a `RangeError` for a value out of range, and a `TypeError` for any other fault. */
export function parseOptions<T>(shape: z.ZodObject, input: unknown, owner: string): T {
  const result = shape.safeParse(input ?? {});
  if (result.success) return result.data as T;
  const [issue] = result.error.issues;
  const path = issue.path.map(String);
  if (issue.code === "unrecognized_keys") {
    const [key] = issue.keys;
    throw new TypeError(
      `${owner} has no option "${[...path, key].join(".")}": ${suggestion(key, keysAt(shape, path))}`,
    );
  }
  const Fault = issue.code === "too_big" || issue.code === "too_small" ? RangeError : TypeError;
  const subject = path.length > 0 ? `option "${path.join(".")}"` : "options";
  throw new Fault(`Invalid ${subject} of ${owner}: ${issue.message}`);
}

function keysAt(shape: unknown, path: readonly string[]): string[] {
  if (shape instanceof z.ZodOptional) return keysAt(shape.unwrap(), path);
  if (shape instanceof z.ZodUnion) return shape.options.flatMap((option) => keysAt(option, path));
  if (shape instanceof z.ZodRecord) return keysAt(shape.valueType, path.slice(1));
  if (!(shape instanceof z.ZodObject)) return [];
  return path.length === 0 ? Object.keys(shape.shape) : keysAt(shape.shape[path[0]], path.slice(1));
}
