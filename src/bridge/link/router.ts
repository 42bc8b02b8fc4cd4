import type { LinkStats } from "../../channel/api/sites.ts";
import { type Batch, encodeBatch, MOST_HOPS, type Packet } from "./batch.ts";
import type { Carrier } from "./carrier.ts";
import { type LinkContext, type LinkLimits, POLL_BYTES } from "./context.ts";
import { Dialler } from "./dialler.ts";
import { PollBox } from "./poll_box.ts";
import { Refusal } from "./refusal.ts";
import type { Link } from "./routes.ts";

const LONGEST_FAULT_BYTES = 1024;

/** The site that a router belongs to. A hub has none. */
export interface Terminus {
  /** A packet, or a piece of one, has reached this site. */
  deliver(packet: Packet): void;
  /** A link that was busy can take more. */
  room(): void;
}

/** Passes packets along static routes. It stores nothing that matters, so it can be lost at any moment. */
export class Router {
  readonly #name: string;
  readonly #routes: ReadonlyMap<string, Link>;
  readonly #context: LinkContext;
  readonly #limits: LinkLimits;
  readonly #terminus: Terminus | undefined;
  readonly #carriers = new Map<string, Carrier>();
  readonly #idPrefix: string;
  #lastId = 0;

  /** `name` stands for this hop in the paths of packets. */
  constructor(
    name: string,
    routes: ReadonlyMap<string, Link>,
    context: LinkContext,
    limits: LinkLimits,
    terminus?: Terminus,
  ) {
    this.#name = name;
    this.#routes = routes;
    this.#context = context;
    this.#limits = limits;
    this.#terminus = terminus;
    this.#idPrefix = Math.floor(context.random() * 2 ** 32).toString(36);
    const room = () => terminus?.room();
    for (const link of new Set(routes.values())) {
      const polled = (batch: Batch) => this.push({ ...batch, sender: link.name });
      this.#carriers.set(
        link.name,
        link.urls.length > 0
          ? new Dialler(name, link, context, limits, { polled, room })
          : new PollBox(context.clock, room),
      );
    }
  }

  /** By neighbour. */
  get stats(): Record<string, LinkStats> {
    return Object.fromEntries([...this.#carriers].map(([name, { stats }]) => [name, stats]));
  }

  /** Whether the link towards a site has enough to do. */
  isBusy(to: string): boolean {
    return this.#carrierTo(to)?.busy ?? false;
  }

  /** Whether all that was sent towards a site has left. */
  isIdle(to: string): boolean {
    return this.#carrierTo(to)?.idle ?? true;
  }

  /** Sends a packet of this site's own. The caller limits how much, by `isBusy`. */
  send(to: string, body: Uint8Array): void {
    this.#carrierTo(to)?.send(this.#packet(this.#name, to, body), Infinity);
  }

  /** Takes in the batch of an authenticated neighbour. Throws a 403, after the rest, for a packet that it may not send. */
  push({ sender, packets }: Batch): void {
    let foreign: string | undefined;
    for (const packet of packets) {
      const { from, to, path } = packet;
      const onward = this.#carrierTo(to);
      if (to !== this.#name && (from === this.#name || path.includes(this.#name) || path.length >= MOST_HOPS)) {
        this.#fault(packet, `The route to "${to}" is a loop, ${[from, ...path, this.#name].join(" > ")}: mend "via"`);
      } else if (this.#routes.get(from)?.name !== sender) foreign = from;
      else if (onward) onward.send({ ...packet, path: [...path, this.#name] }, this.#limits.transitBytes);
      else if (to !== this.#name || !this.#terminus) {
        this.#fault(packet, `"${this.#name}" has no route to a site "${to}", which "${from}" sends through it`);
      } else if (!packet.fault) this.#terminus.deliver(packet);
      else this.#context.report(new TextDecoder().decode(packet.body.subarray(0, LONGEST_FAULT_BYTES)));
    }
    if (foreign === undefined) return;
    throw new Refusal(
      403,
      `The token of "${sender}" does not speak for "${foreign}": list that site as via "${sender}"`,
    );
  }

  /** Waits for what there is for an authenticated neighbour, and resolves with a batch. It may be empty. */
  async poll(
    { sender, receiver, limit = POLL_BYTES }: Batch,
    signal?: AbortSignal,
    limitBytes: number = POLL_BYTES,
  ): Promise<Uint8Array> {
    const box = this.#carriers.get(sender);
    if (!(box instanceof PollBox)) throw new Refusal(409, `"${sender}" is dialled from here, so it need not poll`);
    return encodeBatch({
      sender: receiver,
      receiver: sender,
      packets: await box.poll(signal, Math.min(limit, limitBytes)),
    });
  }

  /** Drops what waits, and ends all requests. */
  close(): void {
    for (const carrier of this.#carriers.values()) carrier.close();
  }

  #carrierTo(site: string): Carrier | undefined {
    const link = this.#routes.get(site);
    return link && this.#carriers.get(link.name);
  }

  #packet(from: string, to: string, body: Uint8Array): Packet {
    return { from, to, path: [], id: `${this.#idPrefix}.${++this.#lastId}`, offset: 0, total: body.length, body };
  }

  /** Reports here and at the packet's origin. The report goes in the name of its target, for which this hop speaks. */
  #fault({ from, to, fault, offset }: Packet, problem: string): void {
    if (fault || offset > 0) return;
    this.#context.report(problem);
    const report = { ...this.#packet(to, from, new TextEncoder().encode(problem)), fault: true };
    this.#carrierTo(from)?.send(report, this.#limits.transitBytes);
  }
}
