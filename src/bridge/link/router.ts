/** Passes packets along static routes. It stores nothing that matters, so it can be lost at any moment. */
import type { LinkStats } from "../../api/sites.ts";
import { HttpError } from "../../http/http_error.ts";
import { type Batch, encodeBatch, type LinkPacket, MOST_HOPS } from "./batch.ts";
import { type LinkContext, type LinkLimits, POLL_BYTES } from "./context.ts";
import { DiallingEnd } from "./dialling_end.ts";
import type { LinkEnd } from "./link_end.ts";
import { PolledEnd } from "./polled_end.ts";
import type { Neighbour } from "./routes.ts";

const LONGEST_FAULT_BYTES = 1024;

/** The site that a router belongs to. A hub has none. */
export interface LocalSite {
  /** A packet, or a piece of one, has reached this site. */
  deliver(packet: LinkPacket): void;
  /** A link that was busy can take more. */
  room(): void;
}

export class PacketRouter {
  readonly #name: string;
  readonly #routes: ReadonlyMap<string, Neighbour>;
  readonly #context: LinkContext;
  readonly #limits: LinkLimits;
  readonly #local: LocalSite | undefined;
  readonly #ends = new Map<string, LinkEnd>();
  readonly #idPrefix: string;
  #lastId = 0;

  /** `name` stands for this hop in the paths of packets. */
  constructor(
    name: string,
    routes: ReadonlyMap<string, Neighbour>,
    context: LinkContext,
    limits: LinkLimits,
    local?: LocalSite,
  ) {
    this.#name = name;
    this.#routes = routes;
    this.#context = context;
    this.#limits = limits;
    this.#local = local;
    this.#idPrefix = Math.floor(context.random() * 2 ** 32).toString(36);
    const room = () => local?.room();
    for (const link of new Set(routes.values())) {
      const polled = (batch: Batch) => this.push({ ...batch, sender: link.name });
      this.#ends.set(
        link.name,
        link.urls.length > 0
          ? new DiallingEnd(name, link, context, limits, { polled, room })
          : new PolledEnd(context, room),
      );
    }
  }

  /** By neighbour. */
  get stats(): Record<string, LinkStats> {
    return Object.fromEntries([...this.#ends].map(([name, { stats }]) => [name, stats]));
  }

  /** Whether the link towards a site has enough to do. */
  isBusy(to: string): boolean {
    return this.#endTowards(to)?.busy ?? false;
  }

  /** Whether all that was sent towards a site has left. */
  isIdle(to: string): boolean {
    return this.#endTowards(to)?.idle ?? true;
  }

  /** Sends a packet of this site's own. The caller limits how much, by `isBusy`. */
  send(to: string, body: Uint8Array): void {
    this.#endTowards(to)?.send(this.#packet(this.#name, to, body), Infinity);
  }

  /** Takes in the batch of an authenticated neighbour. Throws a 403, after the rest, for a packet that it may not send. */
  push({ sender, packets }: Batch): void {
    let foreign: string | undefined;
    for (const packet of packets) {
      const { from, to, path } = packet;
      const onward = this.#endTowards(to);
      if (to !== this.#name && (from === this.#name || path.includes(this.#name) || path.length >= MOST_HOPS)) {
        this.#fault(packet, `The route to "${to}" is a loop, ${[from, ...path, this.#name].join(" > ")}: mend "via"`);
      } else if (this.#routes.get(from)?.name !== sender) foreign = from;
      else if (onward) onward.send({ ...packet, path: [...path, this.#name] }, this.#limits.transitBytes);
      else if (to !== this.#name || !this.#local) {
        this.#fault(packet, `"${this.#name}" has no route to a site "${to}", which "${from}" sends through it`);
      } else if (!packet.fault) this.#local.deliver(packet);
      else this.#context.report(new TextDecoder().decode(packet.body.subarray(0, LONGEST_FAULT_BYTES)));
    }
    if (foreign === undefined) return;
    throw new HttpError(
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
    const end = this.#ends.get(sender);
    if (!(end instanceof PolledEnd)) throw new HttpError(409, `"${sender}" is dialled from here, so it need not poll`);
    return encodeBatch({
      sender: receiver,
      receiver: sender,
      packets: await end.poll(signal, Math.min(limit, limitBytes)),
    });
  }

  /** Drops what waits, and ends all requests. */
  close(): void {
    for (const end of this.#ends.values()) end.close();
  }

  #endTowards(site: string): LinkEnd | undefined {
    const link = this.#routes.get(site);
    return link && this.#ends.get(link.name);
  }

  #packet(from: string, to: string, body: Uint8Array): LinkPacket {
    return { from, to, path: [], id: `${this.#idPrefix}.${++this.#lastId}`, offset: 0, total: body.length, body };
  }

  /** Reports here and at the packet's origin. The report goes in the name of its target, for which this hop speaks. */
  #fault({ from, to, fault, offset }: LinkPacket, problem: string): void {
    if (fault || offset > 0) return;
    this.#context.report(problem);
    const report = { ...this.#packet(to, from, new TextEncoder().encode(problem)), fault: true };
    this.#endTowards(from)?.send(report, this.#limits.transitBytes);
  }
}
