/** Puts into words where the search for an order got stuck. */
import { argumentsOf, type RecordedOperation } from "./operation.ts";
import type { Prefix } from "./search.ts";

const MAX_LINES = 6;
const MAX_VALUE_LENGTH = 60;

/** The operation that fits no order, the end of the order that came closest, and what else was in progress. */
export function explain(furthest: Prefix): string {
  const [stuck, ...others] = furthest.open;
  const placed: string[] = [];
  for (let prefix = furthest; prefix.last && placed.length < MAX_LINES; prefix = prefix.previous!) {
    placed.unshift(`  ${describe(prefix.last)}`);
  }
  const lines = [
    `no order explains ${describe(stuck)}.`,
    placed.length === 0
      ? `The value is ${show(furthest.value)} at first.`
      : `The order that gets furthest leaves the value ${show(furthest.value)}, and ends with:`,
    ...placed,
  ];
  if (others.length > 0) {
    lines.push("Also in progress:", ...others.slice(0, MAX_LINES).map((other) => `  ${describe(other)}`));
    if (others.length > MAX_LINES) lines.push(`  and ${others.length - MAX_LINES} more`);
  }
  return lines.join("\n");
}

function describe(operation: RecordedOperation): string {
  const { kind, caller, start, end } = operation;
  const call = `${kind}(${argumentsOf(operation).map(show).join(", ")})`;
  const by = caller === undefined ? "" : ` by ${caller}`;
  if (end === undefined) return `${call}${by} from ${start}, outcome unknown`;
  return `${call}${kind === "write" ? "" : ` -> ${show(operation.result)}`}${by} from ${start} to ${end}`;
}

function show(value: unknown): string {
  let text: string;
  try {
    text = typeof value === "object" || typeof value === "string" ? JSON.stringify(value) : String(value);
  } catch {
    text = "a value that cannot be printed";
  }
  return text.length > MAX_VALUE_LENGTH ? `${text.slice(0, MAX_VALUE_LENGTH)}...` : text;
}
