/** A history is linearizable if the history of each of its keys is, so each key gets a search of its own. */
import { explain } from "./explanation.ts";
import { flawOf, type RecordedOperation } from "./operation.ts";
import { OrderSearch } from "./search.ts";

/** The options of {@link checkLinearizable}. */
export interface LinearizabilityOptions<V = unknown> {
  /** The value of every key before the first operation. Default: absent. A `Counter` needs 0. */
  readonly initial?: V;
  /** Bounds the time and memory of the search for each key. Default: 10,000,000. */
  readonly maxSteps?: number;
}

/** What {@link checkLinearizable} found. `"undecided"` is no pass: the search gave up. */
export type LinearizabilityResult =
  | { readonly verdict: "linearizable" }
  | { readonly verdict: "violated" | "undecided"; readonly key: string; readonly explanation: string };

/**
 * Says whether each operation can have taken effect at one instant between its start and its end. Values are compared
 * deeply, and operations whose times touch count as concurrent. A violation at any key outranks an undecided key.
 *
 * ```ts
 * import { checkLinearizable } from "@muster/cluster/testing";
 *
 * const { verdict } = checkLinearizable([
 *   { kind: "write", value: "new", start: 1, end: 2 },
 *   { kind: "read", result: "old", start: 3, end: 4 },
 * ], { initial: "old" });
 * console.log(verdict); // "violated"
 * ```
 *
 * @throws {TypeError} If an operation is malformed.
 * @throws {RangeError} If `maxSteps` is not a positive number.
 */
export function checkLinearizable<V = unknown>(
  operations: Iterable<RecordedOperation<V>>,
  options: LinearizabilityOptions<V> = {},
): LinearizabilityResult {
  const { initial, maxSteps = 10_000_000 } = options;
  if (!(typeof maxSteps === "number" && maxSteps > 0)) {
    throw new RangeError(`"maxSteps" must be a positive number, not ${maxSteps}`);
  }
  let result: LinearizabilityResult = { verdict: "linearizable" };
  for (const [key, history] of byKey(operations)) {
    const search = new OrderSearch(history, initial);
    const found = search.run(maxSteps);
    const subject = key === "" ? "The history" : `The key ${JSON.stringify(key)}`;
    if (found === false) {
      return { verdict: "violated", key, explanation: `${subject} is not linearizable: ${explain(search.furthest)}` };
    }
    if (found === undefined && result.verdict === "linearizable") {
      const explanation = `${subject} is undecided after ${maxSteps} steps. Raise "maxSteps", or spread the ` +
        `operations over more keys, so that fewer overlap or have an unknown outcome.`;
      result = { verdict: "undecided", key, explanation };
    }
  }
  return result;
}

function byKey(operations: Iterable<RecordedOperation>): Map<string, RecordedOperation[]> {
  const histories = new Map<string, RecordedOperation[]>();
  for (const [index, operation] of [...operations].entries()) {
    const flaw = flawOf(operation);
    if (flaw) throw new TypeError(`Cannot check the operation at index ${index}: ${flaw}`);
    const { key = "" } = operation;
    if (!histories.has(key)) histories.set(key, []);
    // The search tells operations apart by identity, and a caller may list one object twice.
    histories.get(key)!.push({ ...operation });
  }
  return histories;
}
