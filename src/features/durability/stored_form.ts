/** The slices in which a scope is stored: a block's own, or one for each of the user's values. */
import { z } from "zod";
import { copyBytes } from "../../base/bytes.ts";
import { MusterError, reasonOf } from "../../base/errors.ts";
import { msgpack } from "../../codec/msgpack.ts";
import { isThenable } from "../../base/waiting.ts";
import { Encoding } from "../../wire/message.ts";
import type { Block, ChangeTracker, Slices } from "../state/block_state.ts";
import type { KeptCopy } from "../state/keeping.ts";
import { joinSlices } from "../state/slices.ts";
import { type Capture, formatOf, Snapshot } from "../state/snapshot.ts";
import { type LoadedCopy, unreadable } from "./format.ts";

/** The copy at one point in the order. */
export interface Captured {
  readonly names: readonly string[];
  /** Since the last capture, if that was asked for and is known. */
  readonly changes: Slices | undefined;
  /** Present without `changes`, and if it was asked for. */
  readonly whole: Slices | undefined;
}

export interface StoredForm {
  /** The states that this member can store now. */
  readonly names: readonly string[];
  capture(wanted: { readonly changes: boolean; readonly whole: boolean }): Captured;
  /** Takes a stored copy that has other states too, which later captures then carry along. */
  inherit(copy: LoadedCopy): void;
  /** What members load. Throws `storage-invalid`. */
  offer(copy: LoadedCopy, elapsedMs: number): (name: string) => Capture | undefined;
  /** No capture will follow soon. */
  rest(): void;
}

export class BlockForm implements StoredForm {
  readonly names: readonly string[];
  readonly #block: Block;
  readonly #pause: () => Promise<void> | undefined;
  #tracker: ChangeTracker | undefined;

  constructor(block: Block, pause: () => Promise<void> | undefined) {
    this.names = [block.kind];
    this.#block = block;
    this.#pause = pause;
  }

  capture(wanted: { readonly changes: boolean; readonly whole: boolean }): Captured {
    if (!wanted.changes) this.rest();
    const tracker = this.#tracker ??= this.#block.trackChanges?.();
    const changes = tracker?.changes();
    const whole = wanted.whole || !changes ? tracker?.whole() ?? this.#block.snapshot() : undefined;
    return { names: this.names, changes, whole };
  }

  inherit(): void {}

  offer({ slices }: LoadedCopy, elapsedMs: number): () => Capture {
    const snapshot = this.#block.restore?.(slices, elapsedMs) ?? slices;
    return () => () => Snapshot.ofStream(joinSlices(snapshot, this.#pause));
  }

  rest(): void {
    this.#tracker?.close();
    this.#tracker = undefined;
  }
}

const value = z.tuple(
  [z.string(), z.literal([Encoding.msgpack, Encoding.bytes]), z.instanceof(Uint8Array)],
  z.unknown(),
);

export class ValuesForm implements StoredForm {
  readonly #copy: KeptCopy;
  readonly #subject: string;
  /** By name, the last slice of each state. One that this member lacks may be another's, or be declared later. */
  #slices = new Map<string, Uint8Array>();

  constructor(copy: KeptCopy, subject: string) {
    this.#copy = copy;
    this.#subject = subject;
  }

  get names(): readonly string[] {
    const { states } = this.#copy.registry;
    return this.#copy.describe().names.filter((name) => states.get(name)!.storage);
  }

  capture(): Captured {
    for (const name of this.names) this.#slices.set(name, this.#encode(name));
    return { names: [...this.#slices.keys()], changes: undefined, whole: [...this.#slices.values()] };
  }

  inherit({ slices }: LoadedCopy): void {
    this.#slices = new Map(slices.map((slice) => [this.#decode(slice)[0], slice]));
  }

  offer({ slices }: LoadedCopy): (name: string) => Capture | undefined {
    const values = new Map(slices.map((slice) => this.#decode(slice)).map((row) => [row[0], row]));
    return (name) => {
      const row = values.get(name);
      return row && (() => Snapshot.ofValue(row[1], row[2]));
    };
  }

  rest(): void {
    this.#slices = new Map();
  }

  #encode(name: string): Uint8Array {
    try {
      const state = this.#copy.registry.states.get(name)!;
      const [format, held] = [formatOf(name, state), state.get()];
      if (isThenable(held)) held.then(undefined, () => {});
      if (isThenable(held) || Symbol.asyncIterator in Object(held)) {
        throw new TypeError(`"get" must return a value, and no promise or stream`);
      }
      return msgpack.encode([name, format.encodingOf(held), copyBytes(format.encode(held))]);
    } catch (cause) {
      throw new MusterError("state-failed", `The state "${name}" cannot be stored: ${reasonOf(cause)}`, { cause });
    }
  }

  #decode(slice: Uint8Array): z.infer<typeof value> {
    try {
      return value.parse(msgpack.decode(slice));
    } catch {
      throw unreadable(this.#subject, "a value is malformed");
    }
  }
}
