import type { Endpoint } from "../base/adapter.ts";
import { FrameKind, kindOf, readUint } from "../wire/frame.ts";
import { isWholeFrame } from "../wire/frame_decoder.ts";
import type { Carrier, CarrierContext, FrameReceiver, SenderKind } from "./carrier.ts";
import { Reassembly, splitFrame } from "./pieces.ts";
import { startSweeping } from "./sweeper.ts";

/** The level that lets frames of any length cross UDP. It lies above sealing, so only members can fill its buffer. */
export class Splitting implements Carrier, FrameReceiver {
  readonly #context: CarrierContext;
  readonly #below: Carrier;
  readonly #above: FrameReceiver;
  readonly #reassembly = new Reassembly();
  readonly #stopSweeping: () => void;

  /** Puts the level between `below` and `above`. */
  constructor(context: CarrierContext, below: Carrier, above: FrameReceiver) {
    this.#context = context;
    this.#below = below;
    this.#above = above;
    this.#stopSweeping = startSweeping(context.adapter.clock, () => this.#reassembly.sweep());
  }

  get frameBytes(): number {
    return this.#below.frameBytes;
  }

  send(to: readonly string[], frame: Uint8Array, shared?: boolean): void {
    if (frame.length <= this.frameBytes) return this.#below.send(to, frame, shared);
    const pieces = splitFrame(frame, this.#context.origin, this.frameBytes);
    // A burst that overflows the receiver's socket loses its tail, so each transmission starts somewhere else.
    const start = readUint(this.#context.adapter.randomBytes(4), 0, 4);
    for (let i = 0; i < pieces.length; i++) this.#below.send(to, pieces[(start + i) % pieces.length], shared);
  }

  frame(frame: Uint8Array, from: Endpoint): SenderKind {
    if (kindOf(frame) !== FrameKind.piece) return this.#above.frame(frame, from);
    const { diagnosis } = this.#context;
    const whole = this.#reassembly.add(frame, (reason) => diagnosis.report(reason, from));
    if (!whole) return "unknown";
    if (isWholeFrame(whole)) return this.#above.frame(whole, from);
    diagnosis.report("malformed", from);
    return "unknown";
  }

  broken(address: string): void {
    this.#above.broken(address);
  }

  refused(address: string): void {
    this.#above.refused(address);
  }

  flush(): void {
    this.#below.flush();
  }

  queuedBytes(): number {
    return this.#below.queuedBytes();
  }

  close(): Promise<void> {
    this.#stopSweeping();
    return this.#below.close();
  }
}
