/** What an encoded value may hold. Sender and receiver apply the same limits, so whatever encodes also decodes. */

import { MusterError, reasonOf } from "../base/errors.ts";

/** How many arrays, objects, Maps and Sets may lie one inside another. */
export const MAX_VALUE_DEPTH = 100;
/** How many items, properties and entries a value may hold, summed over all its levels. */
export const MAX_VALUE_ELEMENTS = 4_000_000;
/** The longest encoding of one value. It stays below the longest string that any runtime can make. */
export const MAX_VALUE_BYTES: number = 256 * 1024 * 1024;
/** The longest magnitude of a bigint. Every runtime can make one of this length. */
export const MAX_BIGINT_BYTES: number = 64 * 1024;

/** Why a value or its bytes were refused. A codec turns it into a `MusterError` with {@link codecError}. */
export class Refusal {
  /** The containers around the refused value, innermost first, each with the step that leads into it. */
  readonly trail: { container: object; step: string }[] = [];
  readonly code: "invalid-data" | "too-large";
  readonly reason: string;
  readonly cause: unknown;

  constructor(code: Refusal["code"], reason: string, cause?: unknown) {
    this.code = code;
    this.reason = reason;
    this.cause = cause;
  }
}

/** Refuses a container that would be number `depth` from the outside, or that brings the total to `elements`. */
export function checkContainer(depth: number, elements: number): void {
  if (depth > MAX_VALUE_DEPTH) {
    throw new Refusal("too-large", `it is nested more than ${MAX_VALUE_DEPTH} levels deep; flatten it`);
  }
  if (elements > MAX_VALUE_ELEMENTS) {
    throw new Refusal("too-large", `the value has over ${MAX_VALUE_ELEMENTS} elements; split it, or use typed arrays`);
  }
}

/** Refuses an encoding that is too long. */
export function checkSize(sizeBytes: number): void {
  if (sizeBytes > MAX_VALUE_BYTES) {
    throw new Refusal("too-large", `the value takes over ${MAX_VALUE_BYTES} bytes; split it`);
  }
}

/** Refuses `__proto__`. Even as a harmless own property it would replace a prototype in a later `Object.assign`. */
export function checkKey(key: string): void {
  if (key === "__proto__") {
    throw new Refusal("invalid-data", `the key "__proto__" could replace a prototype; rename it, or use a Map`);
  }
}

/** Notes where a failure lies while the stack unwinds, so that a value that encodes pays nothing for paths. */
export function within(thrown: unknown, container: object, step: string): Refusal {
  const refusal = asRefusal(thrown);
  refusal.trail.push({ container, step });
  return refusal;
}

/** The step of a path that leads to a property. */
export function propertyStep(key: string): string {
  if (key.length > 40) return `[${JSON.stringify(key.slice(0, 40))}...]`;
  return /^[A-Za-z_$][\w$]*$/.test(key) ? `.${key}` : `[${JSON.stringify(key)}]`;
}

/** The error for anything thrown while encoding or decoding, with the path to the culprit. */
export function codecError(action: "encode" | "decode", format: string, thrown: unknown): MusterError {
  const refusal = asRefusal(thrown);
  let { code, reason } = refusal;
  const steps: string[] = [];
  const entered = new Set<object>();
  // A cycle runs into one of the limits, and shows as a container that is on the trail twice.
  for (const { container, step } of refusal.trail.reverse()) {
    if (entered.has(container)) {
      code = "invalid-data";
      reason = "it refers to a value that contains it; break the cycle";
      break;
    }
    entered.add(container);
    steps.push(step);
  }
  if (steps.length > 16) steps.splice(8, steps.length - 16, " ... ");
  const message = `Cannot ${action} value${steps.join("")} as ${format}: ${reason}`;
  return new MusterError(code, message, refusal.cause === undefined ? {} : { cause: refusal.cause });
}

function asRefusal(thrown: unknown): Refusal {
  return thrown instanceof Refusal
    ? thrown
    : new Refusal("invalid-data", `reading it threw: ${reasonOf(thrown)}`, thrown);
}
