import type { Member } from "./member.ts";
import type { WaitOptions } from "./message.ts";
import type { AnySchema } from "./schema.ts";

/** A state that travels as one value. `Input` is what `get` gives, and `Output` what its schema makes of that. */
export interface ValueState<Input, Output = Input> {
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
