/** The checks of misuse that need no zod, and so can go into a browser's bundle. */
import { suggestion } from "./spelling.ts";

export const LONGEST_TIMER_MS: number = 2 ** 31 - 1;
export const LONGEST_NAME = 255;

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
