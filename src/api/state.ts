import type { Storage } from "../storage/storage.ts";
import type { Member } from "./member.ts";
import type { WaitOptions } from "./message.ts";
import type { AnySchema } from "./schema.ts";

/** Lets a block or a state outlive its group. */
export interface StorageOptions {
  /** Where it is saved, and loaded from when no member has it. All members name the same one. */
  readonly storage?: Storage;
  /** Milliseconds in which a write reaches a storage that keeps up. Default 1,000. */
  readonly saveWithin?: number;
  /** Milliseconds for which a block takes writes while the storage fails or hangs. Default 300,000. */
  readonly maxUnsaved?: number;
}

/** Options of `saved`. */
export interface SavedOptions extends WaitOptions {
  /** Milliseconds, after which the wait fails as `timeout`. By default `timeouts.call`. */
  readonly timeout?: number;
}

/** A state that travels as one value. `Input` is what `get` gives, and `Output` what its schema makes of that. */
export interface ValueState<Input, Output = Input> extends StorageOptions {
  /** Checks the value at both ends. */
  readonly schema?: AnySchema<Input, Output>;
  /** Captures the state. It must be synchronous: that is what makes the snapshot exact. */
  get(): Input;
  /** Replaces the state. Delivery in its scope waits until it has finished. */
  set(value: Output): unknown;
  /**
   * After a partition, makes one state of those of all sides, the winner's first. Every member runs it on the same
   * input, so it must be deterministic. Without it the winner's state is set at the others.
   */
  merge?(states: Output[]): Output | Promise<Output>;
}

/** A state that travels as a stream of bytes, with back-pressure. */
export interface StreamState {
  /** Fixes, synchronously, what the stream will hold. It is called once for each member that needs the state. */
  get(): ReadableStream<Uint8Array> | AsyncIterable<Uint8Array>;
  /** Reads the stream, and should replace the state only at its end. If it fails, `set` is called with another. */
  set(stream: ReadableStream<Uint8Array>): unknown;
  /** As for a value. */
  merge?(streams: ReadableStream<Uint8Array>[]): ReadableStream<Uint8Array> | Promise<ReadableStream<Uint8Array>>;
}

/** Options of `fetchState`. */
export interface FetchStateOptions extends WaitOptions {
  /** By default the oldest other member that has the state. */
  readonly from?: Member;
}
