/** Turns misuse of the API into errors that name the mistake. */
import { z } from "zod";
import { suggestion } from "./spelling.ts";

export const LONGEST_TIMER_MS: number = 2 ** 31 - 1;
export const LONGEST_NAME = 255;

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

/** Checks the options of a method that may be called a million times a second, which rules out a schema. */
export function checkKeys(options: object | undefined, known: readonly string[], owner: string): void {
  if (options === undefined) return;
  if (typeof options !== "object" || options === null) throw new TypeError(`The options of ${owner} must be an object`);
  for (const key in options) {
    if (!known.includes(key)) throw new TypeError(`${owner} has no option "${key}": ${suggestion(key, known)}`);
  }
  const { signal, timeout, headers } = options as Record<string, unknown>;
  if (signal !== undefined && !(signal instanceof AbortSignal)) throw new TypeError(`"signal" must be an AbortSignal`);
  if (timeout !== undefined && !(typeof timeout === "number" && timeout > 0 && timeout <= LONGEST_TIMER_MS)) {
    throw new RangeError(`"timeout" is from 1 to ${LONGEST_TIMER_MS} milliseconds, not ${String(timeout)}`);
  }
  if (headers !== undefined && !isTextRecord(headers)) {
    throw new TypeError(`"headers" must be a plain object of strings`);
  }
}

function isTextRecord(value: unknown): boolean {
  if (typeof value !== "object" || value === null || Symbol.iterator in value) return false;
  return Object.values(value).every((item) => typeof item === "string");
}

export function checkChoice(option: string, value: unknown, choices: readonly string[]): void {
  if (value === undefined || choices.includes(value as string)) return;
  throw new TypeError(`"${option}" cannot be "${String(value)}": ${suggestion(String(value), choices)}`);
}

export function checkName(what: string, value: unknown): void {
  if (typeof value !== "string" || value === "") {
    throw new TypeError(`The name of a ${what} must be a non-empty string`);
  }
  if (value.length <= LONGEST_NAME) return;
  throw new RangeError(`The name of a ${what} may have ${LONGEST_NAME} characters, not ${value.length}`);
}

export function checkFunction(what: string, value: unknown): void {
  if (typeof value !== "function") throw new TypeError(`${what} must be a function, not ${typeof value}`);
}
