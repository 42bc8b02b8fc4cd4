import { Queue } from "../../base/queue.ts";
import { type Addressee, type Bundle, BundleFlag, encodeBundle, encodeBundleInPlace, Mode } from "../../wire/bundle.ts";
import type { Context, Parcel } from "../common/context.ts";
import { SendWindow, WINDOW_BUNDLES } from "./send_window.ts";

/** Cuts parcels into numbered bundles as the window allows, and keeps each until every receiver has it. */
export class OutboundStream {
  /** The number of the last bundle. */
  last = 0;
  /** Every receiver has the bundles up to this number. */
  stable = 0;
  readonly #context: Context;
  readonly #outbox: Queue<Parcel>;
  readonly #to: Addressee | undefined;
  readonly #window: SendWindow;
  readonly #unacked = new Queue<Uint8Array>();
  #unackedBytes = 0;
  #bytesSinceAckRequest = 0;
  #lastUnreliable = 0;
  /** The last bundle that must arrive before this member leaves. */
  #owed = 0;
  /** How much of the outbox's first parcel is sent. A new stream over the same outbox starts that parcel again. */
  #offset = 0;

  constructor(context: Context, outbox: Queue<Parcel>, to?: Addressee) {
    this.#context = context;
    this.#outbox = outbox;
    this.#to = to;
    const receivers = to ? 1 : context.epoch.members.length - 1;
    this.#window = new SendWindow(context.settings.frameBytes, context.settings.lossy, receivers);
  }

  get unackedBytes(): number {
    return this.#unackedBytes;
  }

  get idle(): boolean {
    return (this.#outbox.length === 0 || this.#outbox.peek()!.dispensable === true) && this.stable >= this.#owed;
  }

  /** The next bundle to transmit, unless the outbox is empty or the window is full. */
  next(): Bundle | undefined {
    const parcel = this.#outbox.peek();
    if (!parcel || this.#unackedBytes >= this.#window.bytes || this.#unacked.length >= WINDOW_BUNDLES) return undefined;
    const { bundleBytes } = this.#context;
    const start = this.#offset;
    const more = parcel.bytes.length - start > bundleBytes;
    this.#offset = more ? start + bundleBytes : 0;
    if (!more) this.#outbox.shift();
    const content = start > 0 || more ? parcel.bytes.subarray(start, start + bundleBytes) : parcel.bytes;
    if (parcel.mode === Mode.unreliable) return this.#encode(Mode.unreliable, 0, ++this.#lastUnreliable, content);
    if (!parcel.dispensable) this.#owed = this.last + 1;
    return this.append(parcel.mode, content, (start > 0 ? BundleFlag.continued : 0) | (more ? BundleFlag.more : 0));
  }

  /** Numbers a bundle whatever the window says. */
  append(mode: Mode, content: Uint8Array, flags = 0): Bundle {
    this.#bytesSinceAckRequest += content.length;
    if (this.#bytesSinceAckRequest >= this.#window.bytes / 4 || this.last % (WINDOW_BUNDLES / 4) === 1) {
      this.#bytesSinceAckRequest = 0;
      flags |= BundleFlag.ackNow;
    }
    const bundle = this.#encode(mode, flags, ++this.last, content);
    this.#unacked.push(bundle.frame);
    this.#unackedBytes += bundle.frame.length;
    return bundle;
  }

  /** Frees the bundles up to `number`. */
  acknowledge(number: number): void {
    const before = this.#unackedBytes;
    for (; this.stable < Math.min(number, this.last); this.stable++) {
      const frame = this.#unacked.shift()!;
      this.#unackedBytes -= frame.length;
      this.#context.pool.release(frame);
    }
    if (before >= this.#window.bytes) this.#window.grow(before - this.#unackedBytes);
  }

  /** A receiver asked for `number` again. */
  noteLoss(number: number): void {
    this.#window.shrink(number, this.last);
  }

  frameOf(number: number): Uint8Array | undefined {
    return number > this.stable ? this.#unacked.peek(number - this.stable - 1)?.slice() : undefined;
  }

  #encode(mode: Mode, flags: number, number: number, content: Uint8Array): Bundle {
    const { origin, ballot, pool } = this.#context;
    const header = { flags, mode, epoch: ballot, number, stable: this.stable, to: this.#to };
    // The parcel's hold on its buffer becomes this stream's.
    if (pool.owns(content)) return encodeBundleInPlace(origin, header, content);
    return encodeBundle(origin, header, content, this.#context.pools(mode, content.length) ? pool : undefined);
  }
}
