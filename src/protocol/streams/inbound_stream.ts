/** One sender's bundles: puts them back in order, finds the gaps, and joins them into parcels. */
import { concatBytes, copyBytes } from "../../base/bytes.ts";
import { invariant } from "../../base/invariant.ts";
import { Queue } from "../../base/queue.ts";
import { type Bundle, BundleFlag, Mode } from "../../wire/bundle.ts";
import { WIRE_LIMITS } from "../../wire/limits.ts";
import type { Context } from "../common/context.ts";
import { Retry } from "../common/retry.ts";
import { WINDOW_BUNDLES } from "./send_window.ts";

// Both are well above what a sender's window lets out, so only a faulty peer meets them.
const MOST_AHEAD_BUNDLES = 2 * WINDOW_BUNDLES;
const MOST_HELD_BYTES = 16 * 1024 * 1024;
/** No transport has smaller bundles, and counting them as this large bounds how many slices a parcel has. */
const LEAST_SLICE_BYTES = 128;
const UNRELIABLE_MEMORY = 64;

type Range = [first: number, last: number];

export class InboundStream {
  /** Every bundle up to this number has arrived. */
  received = 0;
  /** Every bundle up to this number has been taken by `next`. */
  processed = 0;
  readonly #context: Context;
  readonly #relays: boolean;
  /** Bundles that came ahead of a gap. */
  readonly #early = new Map<number, Bundle>();
  /** Those in order that `next` has yet to give out. */
  readonly #ready = new Queue<Bundle>();
  /** The frames of those that it has, from number `#pruned + 1` on. */
  readonly #kept = new Queue<Uint8Array>();
  /** Bundles that were delivered ahead of their turn. */
  readonly #overtook = new Set<number>();
  readonly #retry: Retry;
  #heldBytes = 0;
  #pruned = 0;
  #expected = 0;
  #requested = 0;
  #slices: Uint8Array[] = [];
  #sliceBytes = 0;
  /** The unreliable bundles seen last, each at its number modulo the length. */
  readonly #unreliable: number[] = [];

  /** With `relays`, frames that came from the network are kept, so that others can have them if their sender dies. */
  constructor(context: Context, relays = false) {
    this.#context = context;
    this.#relays = relays;
    this.#retry = new Retry(context);
  }

  get heldBytes(): number {
    return this.#heldBytes + this.#sliceBytes;
  }

  /** Stores a reliable bundle. False when it is a repeat or past the limits. */
  add(bundle: Bundle): boolean {
    const { number } = bundle;
    if (number <= this.received || this.#early.has(number)) {
      this.#context.meter.repairs.duplicates++;
      return false;
    }
    if (number > this.received + MOST_AHEAD_BUNDLES || this.#heldBytes > MOST_HELD_BYTES) {
      this.#context.meter.dropped("out-of-window");
      return false;
    }
    this.#heldBytes += bundle.frame.length;
    this.#context.pool.retain(bundle.frame);
    this.expect(number);
    if (number > this.received + 1) this.#early.set(number, bundle);
    else this.#advance(bundle);
    return true;
  }

  /** Whether a bundle just added is to be delivered ahead of the gap before it. `assemble` then passes over it. */
  overtakes(bundle: Bundle): boolean {
    const whole = (bundle.flags & (BundleFlag.continued | BundleFlag.more)) === 0;
    if (bundle.mode !== Mode.unordered || !whole || bundle.number <= this.received) return false;
    this.#overtook.add(bundle.number);
    return true;
  }

  /** Whether an unreliable bundle is new. One that is too old to tell counts as a repeat. */
  admitsUnreliable(number: number): boolean {
    const slot = number % UNRELIABLE_MEMORY;
    if (number <= (this.#unreliable[slot] ?? 0)) return false;
    this.#unreliable[slot] = number;
    return true;
  }

  /** The next bundle in order, if it has arrived and is not past `limit`. */
  next(limit = Infinity): Bundle | undefined {
    if (this.processed >= Math.min(this.received, limit)) return undefined;
    const bundle = this.#ready.shift()!;
    this.processed++;
    invariant(bundle.number === this.processed, "a stream is read in order and without gaps");
    this.#kept.push(this.#isCopiedToPool(bundle.frame) ? copyBytes(bundle.frame, this.#context.pool) : bundle.frame);
    return bundle;
  }

  /** The parcel that a bundle from `next` completes. The caller holds it if it is the pool's, and otherwise may change it. */
  assemble(bundle: Bundle): Uint8Array | undefined {
    if (this.#overtook.delete(bundle.number)) return undefined;
    const { content, flags, frame } = bundle;
    const { pool } = this.#context;
    // Many small messages fill a bundle, so a parcel that needs no reassembly passes however low the limit is.
    if (this.#sliceBytes === 0 && !(flags & BundleFlag.more)) {
      pool.retain(content);
      return this.#relays && !pool.owns(frame) && !this.#isCopiedToPool(frame) ? content.slice() : content;
    }
    this.#sliceBytes += Math.max(content.length, LEAST_SLICE_BYTES);
    const fits = this.#sliceBytes <= this.#context.settings.parcelBytes;
    if (fits || this.#slices.length === 0) {
      pool.retain(content);
      this.#slices.push(content);
    }
    if (flags & BundleFlag.more) return undefined;
    const slices = this.#slices;
    this.#slices = [];
    this.#sliceBytes = 0;
    if (!fits) this.#context.meter.dropped("too-large");
    // Otherwise its start still takes the parcel's place in the order, and tells the channel what it could not be given.
    const parcel = fits ? concatBytes(slices) : slices[0].slice();
    for (const slice of slices) pool.release(slice);
    return parcel;
  }

  /** A frame to send again. It is a copy, since the transport may have it for longer than this stream does. */
  frameOf(number: number): Uint8Array | undefined {
    if (number > this.received) return this.#early.get(number)?.frame.slice();
    if (number > this.processed) return this.#ready.peek(number - this.processed - 1)!.frame.slice();
    return number > this.#pruned ? this.#kept.peek(number - this.#pruned - 1)!.slice() : undefined;
  }

  /** Forgets processed bundles up to `number`, which nobody will ask for. */
  prune(number: number): void {
    for (; this.#pruned < Math.min(number, this.processed); this.#pruned++) {
      const frame = this.#kept.shift()!;
      this.#heldBytes -= frame.length;
      this.#context.pool.release(frame);
    }
  }

  /** The stream is known to go up to `number`. */
  expect(number: number): void {
    if (number > this.#expected) this.#expected = number;
  }

  /** The gaps up to `limit` to ask for now: a new one at once, and all of them again when nothing has come. */
  gapsDue(limit: number = this.#expected): Range[] | undefined {
    if (this.received >= limit) return undefined;
    const first = (this.#retry.due() ? this.received : Math.max(this.received, this.#requested)) + 1;
    const last = Math.min(limit, this.received + MOST_AHEAD_BUNDLES);
    const ranges: Range[] = [];
    let number = first;
    for (; number <= last; number++) {
      if (this.#early.has(number)) continue;
      const open = ranges.at(-1);
      if (open?.[1] === number - 1) open[1] = number;
      else if (ranges.length < WIRE_LIMITS.repairRanges) ranges.push([number, number]);
      else break;
    }
    this.#requested = Math.max(this.#requested, number - 1);
    if (ranges.length === 0) return undefined;
    this.#context.meter.repairs.requested++;
    return ranges;
  }

  /** The gaps are now to be asked of somebody else, at once. */
  forgetRequests(): void {
    this.#requested = 0;
    this.#retry.reset();
  }

  /** Takes the bundle that was missing, and those that waited behind it. */
  #advance(first: Bundle): void {
    this.#retry.reset();
    this.#ready.push(first);
    for (let bundle; (bundle = this.#early.get(++this.received + 1));) {
      this.#early.delete(bundle.number);
      this.#ready.push(bundle);
    }
  }

  /** A large frame that came in new memory is left to the handlers, since a copy into the pool is the cheaper one. */
  #isCopiedToPool(frame: Uint8Array): boolean {
    const { pool } = this.#context;
    return this.#relays && pool.suits(frame.length) && !pool.owns(frame);
  }
}
