import type { AnySchema } from "../../api/schema.ts";
import { MusterError, reasonOf } from "../../base/errors.ts";
import { msgpack } from "../../codec/msgpack.ts";
import { parseDecoded, validate } from "../../messaging/scopes/schemas.ts";

export function sameBytes(a: Uint8Array | undefined, b: Uint8Array | undefined): boolean {
  return a && b ? a.length === b.length && a.every((byte, at) => byte === b[at]) : a === b;
}

/** Makes, checks and encodes the states of one kind of actors. All that it throws is a `MusterError`. */
export class StateFormat {
  readonly #subject: string;
  readonly #schema: AnySchema | undefined;
  readonly #initial: ((key: string) => unknown) | undefined;

  constructor(name: string, schema: AnySchema | undefined, initial: ((key: string) => unknown) | undefined) {
    this.#subject = `The state of an actor of "${name}"`;
    this.#schema = schema;
    this.#initial = initial;
  }

  /** A copy, so that `initial` may give every key the same object. */
  initial(key: string): unknown {
    let state: unknown;
    try {
      state = this.#initial?.(key);
    } catch (cause) {
      throw new MusterError("handler-failed", `"initial" threw: ${reasonOf(cause)}`, { cause });
    }
    return this.decode(msgpack.encode(state));
  }

  /** False too if that cannot be told. */
  isInitial(key: string, bytes: Uint8Array): boolean {
    try {
      return sameBytes(bytes, msgpack.encode(this.initial(key)));
    } catch {
      return false;
    }
  }

  decode(bytes: Uint8Array): unknown {
    // Byte arrays in the state may be views of what was decoded.
    const state = msgpack.decode(bytes.slice());
    return this.#schema ? validate(this.#subject, this.#schema, state, parseDecoded) : state;
  }

  /** Refuses a state that could not be loaded again. */
  encode(state: unknown): Uint8Array {
    if (this.#schema) validate(this.#subject, this.#schema, state);
    return msgpack.encode(state);
  }
}
