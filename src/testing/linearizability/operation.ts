/** What one register or counter does when its operations come one at a time. */
import { deepEqual } from "fast-equals";

/** One call on a register or a counter, as its caller saw it. The value `undefined` stands for an absent key. */
export type RecordedOperation<V = unknown> =
  & {
    /** The register or counter. Each key is checked by itself. Default: `""`. */
    readonly key?: string;
    /** Who called, for explanations only. */
    readonly caller?: string;
    /** When the call was made, on a clock that all callers share. */
    readonly start: number;
    /** When it resolved. Without this its outcome is unknown: it took effect at any time after `start`, or never. */
    readonly end?: number;
  }
  & (
    | { readonly kind: "read"; readonly result?: V }
    | { readonly kind: "write"; readonly value: V }
    | { readonly kind: "compareAndSet"; readonly expected?: V; readonly value: V; readonly result?: boolean }
    | { readonly kind: "setIfAbsent"; readonly value: V; readonly result?: boolean }
    | { readonly kind: "delete"; readonly result?: boolean }
    | { readonly kind: "add"; readonly amount: number; readonly result?: number }
  );

/** Stands for the value after an operation whose recorded result cannot have come from the value before it. */
export const IMPOSSIBLE: unique symbol = Symbol("impossible");

/** The value after `operation`, or {@link IMPOSSIBLE}. */
export function apply(operation: RecordedOperation, before: unknown): unknown {
  switch (operation.kind) {
    case "read":
      return deepEqual(before, operation.result) ? before : IMPOSSIBLE;
    case "write":
      return operation.value;
    case "compareAndSet":
    case "setIfAbsent": {
      const matches = deepEqual(before, operation.kind === "setIfAbsent" ? undefined : operation.expected);
      if (operation.end !== undefined && operation.result !== matches) return IMPOSSIBLE;
      return matches ? operation.value : before;
    }
    case "delete":
      return operation.end === undefined || operation.result === (before !== undefined) ? undefined : IMPOSSIBLE;
    case "add": {
      if (before !== undefined && typeof before !== "number") return IMPOSSIBLE;
      const sum = (before ?? 0) + operation.amount;
      return operation.end === undefined || operation.result === sum ? sum : IMPOSSIBLE;
    }
  }
}

/** Whether an operation that resolved left the value as it was, wherever it belongs in the order. */
export function onlyObserves(operation: RecordedOperation): boolean {
  return operation.kind === "read" || (operation.kind !== "write" && operation.result === false);
}

/** Whether an operation does the same whatever the value was. */
export function overwrites({ kind, end }: RecordedOperation): boolean {
  return kind === "write" || (kind === "delete" && end === undefined);
}

/** What an operation was called with. */
export function argumentsOf(operation: RecordedOperation): unknown[] {
  if (operation.kind === "read" || operation.kind === "delete") return [];
  if (operation.kind === "add") return [operation.amount];
  return operation.kind === "compareAndSet" ? [operation.expected, operation.value] : [operation.value];
}

/** Why a record cannot be judged, if it cannot. */
export function flawOf(operation: RecordedOperation): string | undefined {
  const { kind, start, end } = operation;
  if (!Number.isFinite(start)) return `"start" must be a finite number`;
  if (end !== undefined && !(Number.isFinite(end) && end >= start)) {
    return `"end" must be a finite number, no less than "start"; leave it out if the outcome is unknown`;
  }
  const needs = (type: string, result: unknown) =>
    end === undefined || typeof result === type ? undefined : `"${kind}" with an "end" needs a ${type} as its "result"`;
  switch (kind) {
    case "read":
    case "write":
      return undefined;
    case "compareAndSet":
    case "setIfAbsent":
    case "delete":
      return needs("boolean", operation.result);
    case "add":
      return Number.isFinite(operation.amount) ? needs("number", operation.result) : `"amount" must be a finite number`;
    default:
      return `"kind" must be read, write, compareAndSet, setIfAbsent, delete or add`;
  }
}
