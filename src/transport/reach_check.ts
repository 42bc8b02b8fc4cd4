/**
 * Finds an advertised address that does not work. Its owner can talk but hears nothing, and neither end would say why:
 * to the others, a dial that fails looks like any seed that is down. So a member that hears nobody adds a `lonely`
 * frame to what it sends, and whoever keeps getting those knows that its answers are not arriving.
 */
import { isLoopback, parseAddress, readAddress } from "../base/address.ts";
import { ADDRESS_FIELD_BYTES, readAddressField, writeAddressField } from "../wire/address_field.ts";
import { allocateFrame, FRAME_HEADER_BYTES, FrameKind, kindOf } from "../wire/frame.ts";
import { type Carrier, type CarrierContext, hexMatcher } from "./carrier.ts";
import { startSweeping } from "./sweeper.ts";

const LONELY_SWEEPS = 2;
/** Signs in this many different sweeps make a diagnosis. Fewer may be packet loss. */
const SURE_SWEEPS = 3;
const FORGET_SWEEPS = 5;
const MAX_TRACKED = 64;

/** The addresses whose owners keep showing that they have had no answer. */
export class Unanswered {
  readonly #context: CarrierContext;
  readonly #signs = new Map<string, { count: number; quietSweeps: number }>();

  /** Makes an empty list that reports to the context's diagnosis. */
  constructor(context: CarrierContext) {
    this.#context = context;
  }

  /** Records a sign that what is sent to `address` does not arrive. */
  note(address: string): void {
    const signs = this.#signs.get(address);
    if (!signs) {
      if (this.#signs.size < MAX_TRACKED) this.#signs.set(address, { count: 1, quietSweeps: 0 });
    } else if (signs.quietSweeps > 0) {
      signs.quietSweeps = 0;
      if (++signs.count < SURE_SWEEPS) return;
      this.#context.diagnosis.report("unreachable-address", address, "its frames arrive here, but it hears no answer");
    }
  }

  /** Records that `address` works. */
  forget(address: string): void {
    this.#signs.delete(address);
  }

  /** Ages the signs by one sweep. */
  sweep(): void {
    for (const [address, signs] of this.#signs) if (++signs.quietSweeps > FORGET_SWEEPS) this.#signs.delete(address);
  }
}

/** Sends and reads `lonely` frames. It adds no traffic while this member hears another. */
export class ReachCheck {
  readonly #context: CarrierContext;
  readonly #carrier: Carrier;
  readonly #address: string;
  readonly #triesOwnAddress: boolean;
  readonly #notice: Uint8Array;
  readonly #isOwnId: (frame: Uint8Array, offset: number) => boolean;
  readonly #unanswered: Unanswered;
  /** Who has had the notice since the last sweep. */
  readonly #told = new Set<string>();
  #silentSweeps = 0;
  /** Undefined once the advertised address is known to work, from here at least. */
  #failedOwnTries: number | undefined = 0;
  /** Ends the check. */
  readonly stop: () => void;

  /** Starts the check. With `triesOwnAddress`, a lonely member also sends to itself, to have a diagnosis of its own. */
  constructor(context: CarrierContext, carrier: Carrier, address: string, triesOwnAddress: boolean) {
    this.#context = context;
    this.#carrier = carrier;
    this.#address = address;
    this.#triesOwnAddress = triesOwnAddress;
    this.#notice = allocateFrame(FrameKind.lonely, context.origin, ADDRESS_FIELD_BYTES);
    writeAddressField(this.#notice, FRAME_HEADER_BYTES, address);
    this.#isOwnId = hexMatcher(context.origin.sender);
    this.#unanswered = new Unanswered(context);
    this.stop = startSweeping(context.adapter.clock, () => this.#sweep());
  }

  /** Notes that a frame was queued for `to`. */
  sent(to: readonly string[]): void {
    if (this.#silentSweeps < LONELY_SWEEPS) return;
    const untold = to.filter((address) => !this.#told.has(address));
    for (const address of untold) this.#told.add(address);
    this.#carrier.send(untold, this.#notice);
    const remote = isLoopback(parseAddress(this.#address).host) && untold.find((address) => this.#isRemote(address));
    if (remote) this.#context.diagnosis.report("loopback-address", remote);
  }

  /** Notes a frame that arrived. */
  heard(frame: Uint8Array): void {
    this.#failedOwnTries = undefined;
    if (this.#isOwnId(frame, FRAME_HEADER_BYTES - 8)) return;
    this.#silentSweeps = 0;
    const address = kindOf(frame) === FrameKind.lonely ? readAddressField(frame, FRAME_HEADER_BYTES) : undefined;
    if (address) this.#unanswered.note(address);
  }

  #isRemote(address: string): boolean {
    const ips = this.#context.names.known(readAddress(address)?.host ?? "");
    return ips.length > 0 && !ips.some(isLoopback);
  }

  #sweep(): void {
    this.#told.clear();
    this.#unanswered.sweep();
    if (++this.#silentSweeps < LONELY_SWEEPS || !this.#triesOwnAddress || this.#failedOwnTries === undefined) return;
    if (++this.#failedOwnTries > SURE_SWEEPS) {
      const detail = "it is this member's own, and nothing has arrived, not even from itself";
      this.#context.diagnosis.report("unreachable-address", this.#address, detail);
    }
    this.sent([this.#address]);
    this.#carrier.flush();
  }
}
