import { Queue } from "../../base/queue.ts";
import type { Ballot } from "../../wire/ballot.ts";
import { type Bundle, Mode } from "../../wire/bundle.ts";
import type { Contact, Repair, StatusMessage } from "../../wire/control.ts";
import type { Context, Parcel } from "../common/context.ts";
import { InboundStream } from "./inbound_stream.ts";
import { OutboundStream } from "./outbound_stream.ts";
import { answerRepair } from "./repair.ts";

/** The two streams between this member and one other. They last for as long as both stay in one group. */
export class Unicast {
  /** The epoch in which the two came together. Both ends know it, so neither has to guess where a stream starts. */
  readonly session: Ballot;
  readonly outbox: Queue<Parcel> = new Queue();
  readonly #context: Context;
  readonly #peer: Contact;
  readonly #outbound: OutboundStream;
  readonly #inbound: InboundStream;

  constructor(context: Context, peer: Contact) {
    this.#context = context;
    this.#peer = peer;
    this.session = context.ballot;
    this.#outbound = new OutboundStream(context, this.outbox, { session: this.session, id: peer.id });
    this.#inbound = new InboundStream(context);
  }

  get idle(): boolean {
    return this.#outbound.idle;
  }

  get unackedBytes(): number {
    return this.#outbound.unackedBytes;
  }

  get heldBytes(): number {
    return this.#inbound.heldBytes;
  }

  /** The `unicast` field of a status. */
  get progress(): number[] {
    return [this.#inbound.processed, this.#outbound.last];
  }

  receive(bundle: Bundle): void {
    const inbound = this.#inbound;
    if (bundle.mode === Mode.unreliable) {
      if (inbound.admitsUnreliable(bundle.number)) this.#deliver(bundle.mode, bundle.content.slice());
      return;
    }
    if (!inbound.add(bundle)) return;
    if (inbound.overtakes(bundle)) this.#deliver(bundle.mode, bundle.content.slice());
    for (let next; (next = inbound.next());) {
      const bytes = inbound.assemble(next);
      if (bytes) this.#deliver(next.mode, bytes);
    }
    inbound.prune(inbound.processed);
  }

  receiveStatus({ unicast: [acked, last] }: StatusMessage): void {
    this.#outbound.acknowledge(acked);
    this.#inbound.expect(last);
  }

  receiveRepair(request: Repair): void {
    this.#outbound.noteLoss(request.ranges[0][0]);
    answerRepair(this.#context, this.#peer, request, this.#outbound);
  }

  poll(): void {
    for (let bundle; (bundle = this.#outbound.next());) this.#context.transmit([this.#peer.address], bundle.frame);
    const ranges = this.#inbound.gapsDue();
    if (ranges) this.#context.send(this.#peer, { type: "repair", stream: this.session, ranges });
  }

  #deliver(mode: Mode, bytes: Uint8Array): void {
    this.#context.emit({ kind: "parcel", from: this.#peer.id, multicast: false, mode, bytes });
  }
}
