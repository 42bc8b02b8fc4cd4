/** This member's schema for one map. It guards what this member writes and shapes what it reads, and nothing more. */
import { deepEqual } from "fast-equals";
import type { AnySchema } from "../../api/schema.ts";
import { type Parsed, parseDecoded } from "../../messaging/scopes/schemas.ts";
import { MusterError, reasonOf } from "../../base/errors.ts";
import { msgpack } from "../../codec/msgpack.ts";
import { compiled, USES_WORTH_COMPILING } from "../../messaging/scopes/payload_format.ts";
import { bytesOf, type MapEntry, REFUSED, type Stored, UNREAD, whole } from "./entry.ts";

/**
 * What `compareAndSet` expects, in terms that need no schema, so that every member comes to one verdict. An entry
 * matches if its bytes are `form`, or if they decode to `expected` and `formOnly` is not set.
 */
export interface Expectation {
  expected: unknown;
  /** Bytes that the writer's schema reads as `expected`. */
  form?: Uint8Array;
  /** Set if the writer's schema would read a stored `expected` as something else. */
  formOnly?: boolean;
}

const MOST_FAULTS = 5;

export class ValueFormat<V> {
  readonly #name: string;
  #schema: AnySchema<unknown, V> | undefined;
  #usesUntilCompiled = USES_WORTH_COMPILING;

  constructor(name: string, schema: AnySchema<unknown, V> | undefined) {
    this.#name = name;
    this.#schema = schema;
  }

  /** The bytes of the value as it was given, so that a transform takes effect once, when they are read. */
  encode(key: string, value: unknown): Uint8Array {
    try {
      return msgpack.encode(value);
    } catch (cause) {
      const code = cause instanceof MusterError ? cause.code : "invalid-data";
      throw new MusterError(code, `Cannot store ${this.describe(key)}. ${reasonOf(cause)}`, { cause });
    }
  }

  /** What this member will read of bytes that it is about to write. Throws if its schema refuses them. */
  check(key: string, bytes: Uint8Array): V {
    const value = this.read(whole(bytes));
    if (value !== REFUSED) return value;
    throw this.refusalOf(key, whole(bytes)) ??
      new MusterError("invalid-data", `The schema refused ${this.describe(key)}`);
  }

  /** Throws if the bytes are no MessagePack. The result shares no memory with them. */
  read(stored: Stored): V | typeof REFUSED {
    const data = msgpack.decode(bytesOf(stored));
    if (!this.#schema) return data as V;
    try {
      if (this.#usesUntilCompiled > 0 && --this.#usesUntilCompiled === 0) {
        this.#schema = compiled(this.#schema) as AnySchema<unknown, V>;
      }
      const result = parseDecoded(this.#schema, data);
      return result.success ? result.data : REFUSED;
    } catch {
      return REFUSED;
    }
  }

  /** The value of an entry that is readable. Later reads give the same object. */
  valueOf(entry: MapEntry<V>): V {
    return entry.value = this.peek(entry);
  }

  /** Likewise, but a value that nobody has read yet is not kept. */
  peek(entry: MapEntry<V>): V {
    const value = entry.value === UNREAD ? this.read(entry) : entry.value;
    // Only a schema that is not deterministic refuses what it has once accepted.
    return (value === REFUSED ? undefined : value) as V;
  }

  /** Why the schema refuses these bytes, if it does. */
  refusalOf(key: string, stored: Stored): MusterError | undefined {
    let result: Parsed<V> | undefined;
    try {
      result = this.#schema && parseDecoded(this.#schema, msgpack.decode(bytesOf(stored)));
    } catch (cause) {
      const message = `The schema threw on the value of ${this.describe(key)}: ${reasonOf(cause)}`;
      return new MusterError("invalid-data", message, { cause });
    }
    if (!result || result.success) return undefined;
    const faults = result.error.issues.slice(0, MOST_FAULTS)
      .map(({ path, message }) => `${["value", ...path].map(String).join(".")}: ${message}`);
    const message = `The value of ${this.describe(key)} does not fit its schema. ${faults.join("; ")}`;
    return new MusterError("invalid-data", message, { cause: result.error });
  }

  readsAs(stored: Stored, expected: unknown): boolean {
    return deepEqual(expected, this.read(stored));
  }

  /** `held` is the entry that the write is likely to meet. Whatever the result matches reads as `expected` here. */
  expect(expected: unknown, held: Stored | undefined): Expectation {
    if (!this.#schema) return { expected };
    const form = held && this.readsAs(held, expected) ? bytesOf(held) : undefined;
    if (form && deepEqual(expected, msgpack.decode(form))) return { expected };
    return { expected, form, formOnly: !this.readsAs(whole(msgpack.encode(expected)), expected) };
  }

  describe(key: string): string {
    return `the key ${JSON.stringify(key.slice(0, 255))} in the map "${this.#name}"`;
  }
}
