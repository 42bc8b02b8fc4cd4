/**
 * Writes down a simulation: each frame as it leaves, and each event as a member sees it. The lines are for reading, and
 * leave out what would bury the story. The digest at the end covers every byte with its time, sender and receiver.
 */
import { createHash } from "node:crypto";
import type { ChannelOptions } from "../../mod.ts";
import { type Host, type Packet, Simulator } from "../../src/testing/mod.ts";
import { senderOf } from "../../src/wire/frame.ts";
import { FrameDecoder } from "../../src/wire/frame_decoder.ts";
import { describeBatch, describeFrame, indent, show } from "./describe.ts";

const MEMBER_PORT = 7800;
const BETWEEN_SITES_MS = 20;

const KEY =
  `Each line has the time in milliseconds, and a frame as it leaves (a > b) or what a member's program sees (a *).
Names stand for ids, and 2@a is the ballot with the counter 2 that a leads. docs/wire.md explains the fields.
A status or hello that says the same as the last one on its way is left out. "npm run traces" writes this file.`;

interface Entry {
  readonly atMs: number;
  readonly from: string;
  /** Empty for an event. */
  readonly to: string[];
  readonly lines: readonly string[];
}

export class Trace {
  /** Every packet takes a millisecond, so that the times count the steps. */
  readonly sim = new Simulator({ network: { delay: 1, jitter: 0, splitting: 0 } });
  readonly #entries: (Entry | string)[] = [];
  readonly #digest = createHash("sha256");
  readonly #namesByIp = new Map<string, string>();
  readonly #namesById = new Map<string, string>();
  readonly #decoders = new Map<string, FrameDecoder>();
  readonly #lastSaid = new Map<string, string>();
  readonly #counts = { writes: 0, bytes: 0, repeats: 0 };
  #telling = true;

  constructor() {
    this.sim.filter((packet) => this.#read(packet));
  }

  /** Makes a channel whose events, and whose messages of the type "say", go into the trace. */
  member(name: string, options: ChannelOptions = {}) {
    const channel = this.sim.channel({ name, ...options });
    this.#namesByIp.set(this.sim.hostOf(channel).ip, name);
    const names = (members: readonly { name: string }[]) => `[${members.map(({ name }) => name).join(" ")}]`;
    channel.watch("view", ({ seq, members, merged }) => {
      this.event(name, `view ${seq} ${names(members)}${merged ? `, merged from ${merged.map(names).join(" ")}` : ""}`);
    });
    channel.watch("connected", () => this.event(name, "connected"));
    channel.watch("suspect", (member) => this.event(name, `suspects ${member.name}`));
    channel.watch("site-up", (site) => this.event(name, `the site ${site} is up`));
    channel.watch("site-down", (site) => this.event(name, `the site ${site} is down`));
    channel.watch(
      "discarded",
      ({ state, updates }) => this.event(name, `discarded ${updates} of "${state}"'s updates`),
    );
    channel.watch("error", ({ code }) => this.event(name, `error ${code}`));
    channel.on("say", ({ data, from }) => this.event(name, `gets ${show(data)} from ${from.name}`));
    return channel;
  }

  /** The `fetch` of the gateway on `host`, for which `serve` answers from another site. */
  fetchOf(host: Host, serve: (request: Request) => Promise<Response>) {
    return async (url: string, init: RequestInit): Promise<Response> => {
      const { hostname, pathname } = new URL(url);
      this.#http(host.name, hostname, `POST ${pathname}`, init.body as Uint8Array);
      await host.sleep(BETWEEN_SITES_MS);
      const response = await serve(new Request(url, { ...init, signal: undefined }));
      const body = new Uint8Array(await response.arrayBuffer());
      this.#http(hostname, host.name, `${response.status} for ${pathname}`, body);
      await host.sleep(BETWEEN_SITES_MS);
      return new Response(body.length > 0 ? body : null, response);
    };
  }

  /** Begins a part of the story. */
  tell(sentence: string): void {
    this.#entries.push(sentence);
  }

  /** Runs a part that another trace tells. It goes into the digest only. */
  async skip(sentence: string, work: () => Promise<unknown>): Promise<void> {
    this.tell(sentence);
    this.#telling = false;
    await work();
    await this.sim.advance(1000 - this.sim.now % 1000 + 1000);
    this.#telling = true;
  }

  event(member: string, text: string): void {
    this.#add(member, undefined, [text]);
  }

  toString(): string {
    const { writes, bytes, repeats } = this.#counts;
    const story = this.#entries.flatMap((entry) => {
      if (typeof entry === "string") return ["", `# ${entry}`];
      const { atMs, from, to, lines: [first, ...rest] } = entry;
      const who = to.length > 0 ? `${from} > ${to.join(" ")}` : `${from} *`;
      const start = `${atMs.toFixed(0).padStart(6)}  ${who.padEnd(14)}  `;
      return [start + first, ...rest.map((line) => " ".repeat(start.length) + indent(line))];
    });
    return [
      KEY,
      ...story.map((line) => this.#withNames(line)),
      "",
      `In all ${writes} writes of ${bytes} bytes. Repeats left out: ${repeats}.`,
      `SHA-256 ${this.#digest.copy().digest("hex")}`,
      "",
    ].join("\n");
  }

  #read({ from, to, bytes }: Packet): void {
    const [sender, receiver] = [from, to].map(({ host }) => this.#namesByIp.get(host) ?? host);
    this.#count(sender, receiver, bytes);
    // The way back holds only receipts.
    if (to.port !== MEMBER_PORT) return;
    const connection = `${from.host}:${from.port}`;
    if (!this.#decoders.has(connection)) this.#decoders.set(connection, new FrameDecoder());
    this.#decoders.get(connection)!.push(bytes.slice(), (frame) => {
      // A repair passes on another member's frame, so only the first frame with an id shows whose that is.
      if (!this.#namesById.has(senderOf(frame))) this.#namesById.set(senderOf(frame), sender);
      const lines = describeFrame(frame);
      if (!this.#repeats(sender, receiver, lines[0])) this.#add(sender, receiver, lines);
      else if (this.#telling) this.#counts.repeats++;
    });
  }

  #repeats(sender: string, receiver: string, line: string): boolean {
    const kind = /^(status|hello back|hello)/.exec(line)?.[0];
    if (!kind) return false;
    const way = `${sender} ${receiver} ${kind}`;
    const last = this.#lastSaid.get(way);
    this.#lastSaid.set(way, line);
    return line === last;
  }

  #http(from: string, to: string, title: string, body: Uint8Array): void {
    this.#count(from, to, body);
    this.#add(from, to, [title, ...describeBatch(body)]);
  }

  #count(from: string, to: string, bytes: Uint8Array): void {
    this.#counts.writes++;
    this.#counts.bytes += bytes.length;
    this.#digest.update(`${this.sim.now.toFixed(3)} ${from} ${to} ${bytes.length}\n`).update(bytes);
  }

  /** A frame that goes to several members at one moment takes one entry. */
  #add(from: string, to: string | undefined, lines: readonly string[]): void {
    if (!this.#telling) return;
    const atMs = this.sim.now;
    for (let i = this.#entries.length - 1; to !== undefined; i--) {
      const entry = this.#entries[i];
      if (typeof entry !== "object" || entry.atMs !== atMs || entry.from !== from) break;
      if (entry.to.length === 0 || entry.to.includes(to)) break;
      if (entry.lines.join("\n") === lines.join("\n")) return void entry.to.push(to);
    }
    this.#entries.push({ atMs, from, to: to === undefined ? [] : [to], lines });
  }

  #withNames(line: string): string {
    for (const [id, name] of this.#namesById) {
      const pattern = new RegExp(`([0-9a-f]{8})?${id}`, "g");
      line = line.replace(pattern, (_, counter) => counter ? `${parseInt(counter, 16)}@${name}` : name);
    }
    return line;
  }
}
