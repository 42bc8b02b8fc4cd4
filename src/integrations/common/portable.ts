import { MusterError } from "../../base/errors.ts";
import { MAX_VALUE_DEPTH } from "../../codec/codec.ts";

/**
 * A value as it can travel. What MessagePack carries stays as it is, Dates above all. The rest follows JSON's rules, as
 * it did through Redis: `toJSON` speaks for an ORM's row or a URL, and functions are left out.
 */
export function portable(value: unknown, depth = 1): unknown {
  if (typeof value === "function" || typeof value === "symbol") return undefined;
  if (typeof value !== "object" || value === null) return value;
  if (value instanceof Date || value instanceof ArrayBuffer || ArrayBuffer.isView(value)) return value;
  if (depth >= MAX_VALUE_DEPTH) {
    const message = `The value holds itself, or is nested over ${MAX_VALUE_DEPTH} deep: use plain data`;
    throw new MusterError("invalid-data", message);
  }
  const inner = (item: unknown): unknown => portable(item, depth + 1);
  const { toJSON } = value as { toJSON?: unknown };
  const data: unknown = typeof toJSON === "function" ? toJSON.call(value) : value;
  if (data !== value) return inner(data);
  if (Array.isArray(value)) return value.map(inner);
  if (value instanceof Set) return new Set([...value].map(inner));
  if (value instanceof Map) return new Map([...value].map(([key, item]) => [inner(key), inner(item)]));
  const fields = Object.entries(value).filter(([, item]) => typeof item !== "function" && typeof item !== "symbol");
  return Object.fromEntries(fields.map(([key, item]) => [key, inner(item)]));
}
