/**
 * The part of `@std/assert` that the tests use, over `node:assert/strict`. `npm test` maps that name to this file, so
 * the suite runs without JSR; `deno task test` uses the real module. Keep the signatures the same as the real ones.
 */
import strict from "node:assert/strict";

type Class<T> = abstract new (...args: never[]) => T;

export function assert(condition: unknown, message?: string): asserts condition {
  if (!condition) strict.fail(message ?? `Expected a truthy value, got ${String(condition)}`);
}

export function assertEquals<T>(actual: T, expected: T, message?: string): void {
  explain(message, () => strict.deepEqual(actual, expected));
}

export function assertNotEquals<T>(actual: T, expected: T, message?: string): void {
  explain(message, () => strict.notDeepEqual(actual, expected));
}

export function assertStrictEquals<T>(actual: unknown, expected: T, message?: string): asserts actual is T {
  explain(message, () => strict.equal(actual, expected));
}

export function assertInstanceOf<T>(actual: unknown, type: Class<T>, message?: string): asserts actual is T {
  if (actual instanceof type) return;
  explain(message, () => strict.fail(`Expected an instance of ${type.name}, got ${String(actual)}`));
}

export function assertMatch(actual: string, expected: RegExp, message?: string): void {
  explain(message, () => strict.match(actual, expected));
}

export function assertStringIncludes(actual: string, expected: string, message?: string): void {
  if (actual.includes(expected)) return;
  explain(message, () => strict.fail(`Expected ${JSON.stringify(actual)} to contain ${JSON.stringify(expected)}`));
}

export function assertThrows(run: () => unknown, message?: string): unknown;
export function assertThrows<E extends Error>(
  run: () => unknown,
  type: Class<E>,
  includes?: string,
  message?: string,
): E;
export function assertThrows(run: () => unknown, type?: Class<Error> | string, includes?: string, message?: string) {
  try {
    run();
  } catch (thrown) {
    return checkError(thrown, type, includes, message);
  }
  explain(typeof type === "string" ? type : message, () => strict.fail("Expected the function to throw"));
}

type Async = () => PromiseLike<unknown>;

export function assertRejects(run: Async, message?: string): Promise<unknown>;
export function assertRejects<E extends Error>(
  run: Async,
  type: Class<E>,
  includes?: string,
  message?: string,
): Promise<E>;
export async function assertRejects(run: Async, type?: Class<Error> | string, includes?: string, message?: string) {
  // Outside the `try`, because throwing is not rejecting.
  const promise = run();
  try {
    await promise;
  } catch (thrown) {
    return checkError(thrown, type, includes, message);
  }
  explain(typeof type === "string" ? type : message, () => strict.fail("Expected the function to reject"));
}

function checkError(thrown: unknown, type?: Class<Error> | string, includes?: string, message?: string): unknown {
  if (typeof type !== "function") return thrown;
  assertInstanceOf(thrown, type, message);
  if (includes !== undefined) assertStringIncludes(thrown.message, includes, message);
  return thrown;
}

/** Adds the caller's message to a failure. Given to `node:assert`, it would replace the diff. */
function explain(message: string | undefined, check: () => void): void {
  try {
    check();
  } catch (error) {
    if (message === undefined) throw error;
    strict.fail(`${message}\n${(error as Error).message}`);
  }
}
