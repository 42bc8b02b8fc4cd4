/** The end of a link that cannot dial: packets wait here until the other end polls for them. */
import type { LinkStats } from "../../api/sites.ts";
import { onAbort } from "../../base/waiting.ts";
import type { LinkPacket } from "./batch.ts";
import { type LinkContext, POLL_BYTES, POLL_MS } from "./context.ts";
import type { LinkEnd } from "./link_end.ts";
import { PacketQueue } from "./packet_queue.ts";

const MOST_POLLS = 32;

export class PolledEnd implements LinkEnd {
  readonly #clock: LinkContext["clock"];
  readonly #fail: LinkContext["fail"];
  readonly #room: () => void;
  readonly #queue = new PacketQueue();
  readonly #counts = { batches: 0, bytes: 0, failures: 0, drops: 0 };
  /** The open polls, oldest first. */
  readonly #polls: { readonly limitBytes: number; answer(packets: LinkPacket[]): void }[] = [];

  constructor({ clock, fail }: Pick<LinkContext, "clock" | "fail">, room: () => void) {
    this.#clock = clock;
    this.#fail = fail;
    this.#room = room;
  }

  get stats(): LinkStats {
    return { mode: "polled", ...this.#counts, queuedBytes: this.#queue.bytes, problem: undefined };
  }

  get busy(): boolean {
    return this.#queue.bytes >= 2 * POLL_BYTES;
  }

  get idle(): boolean {
    return this.#queue.empty;
  }

  send(packet: LinkPacket, limitBytes: number): void {
    const wasEmpty = this.#queue.empty;
    if (!this.#queue.push(packet, this.#clock.now(), limitBytes)) this.#counts.drops++;
    // What is sent in one go shares an answer.
    if (wasEmpty) Promise.resolve().then(() => this.#serve()).catch(this.#fail);
  }

  /** Resolves with the next packets, or with none after a while. */
  poll(signal: AbortSignal | undefined, limitBytes: number): Promise<LinkPacket[]> {
    if (signal?.aborted) return Promise.resolve([]);
    return new Promise((resolve) => {
      const answer = (packets: LinkPacket[]): void => {
        this.#polls.splice(this.#polls.indexOf(poll), 1);
        cancelTimer();
        unlisten();
        resolve(packets);
      };
      const cancelTimer = this.#clock.after(POLL_MS, () => answer([]));
      const unlisten = onAbort(signal, () => answer([]));
      const poll = { limitBytes, answer };
      if (this.#polls.push(poll) > MOST_POLLS) this.#polls[0].answer([]);
      this.#serve();
    });
  }

  close(): void {
    for (const { answer } of [...this.#polls]) answer([]);
  }

  #serve(): void {
    const wasBusy = this.busy;
    while (!this.#queue.empty && this.#polls.length > 0) {
      // The newest, since an older one may be that of a gateway which has died.
      const { limitBytes, answer } = this.#polls.at(-1)!;
      const { packets, bytes } = this.#queue.take(limitBytes);
      this.#counts.batches++;
      this.#counts.bytes += bytes;
      answer(packets);
    }
    if (wasBusy && !this.busy) this.#room();
  }
}
