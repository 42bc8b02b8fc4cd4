/** Asks addresses who is there, as a connecting member does, but never offers to join. */
import type { Adapter } from "../../src/base/adapter.ts";
import { formatAddress } from "../../src/base/address.ts";
import type { Settings } from "../../src/channel/settings.ts";
import type { DiscoveryContext } from "../../src/discovery/discovery.ts";
import { guardLogger } from "../../src/base/logger.ts";
import { explainDrop } from "../../src/transport/diagnosis.ts";
import { openTransport } from "../../src/transport/open.ts";
import type { Transport } from "../../src/transport/transport.ts";
import { abortable, type Deferred, deferred } from "../../src/base/waiting.ts";
import { type Ballot, makeBallot } from "../../src/wire/ballot.ts";
import { type ControlBody, decodeControl, encodeControl } from "../../src/wire/control.ts";
import { clusterTagOf, FrameKind, type Origin, readFrame } from "../../src/wire/frame.ts";
import { readHex } from "../../src/base/hex.ts";
import { knock, type Listener } from "./knock.ts";

const REPEAT_MS = 250;
const MOST_ADDRESSES = 2048;

/** What a member said. */
export interface Answer {
  readonly id: string;
  /** The address that it advertises. */
  readonly address: string;
  /** The advertised addresses of its view, as far as they are known. Members of one view share the list. */
  readonly group: ReadonlySet<string>;
  readonly roundTripMs: number;
}

/** What became of one address. */
export interface Finding {
  /** `answers`, `refused`, `silent`, or a key of `stats().drops`. */
  readonly status: string;
  readonly answer?: Answer;
  /** Where no frame was taken, what a knock found. */
  readonly listener?: Listener;
}

/** One socket, and what it has found out. */
export class Prober {
  readonly findings: Map<string, Finding> = new Map();
  /** Signs of trouble that came from no probed address, by reason. */
  readonly strays: Map<string, string> = new Map();
  readonly #settings: Settings;
  readonly #adapter: Adapter;
  readonly #origin: Origin;
  readonly #groups = new Map<Ballot, Set<string>>();
  #transport!: Transport;
  readonly #settled: Deferred = deferred();

  private constructor(settings: Settings, adapter: Adapter, cluster: string) {
    this.#settings = settings;
    this.#adapter = adapter;
    this.#origin = { clusterTag: clusterTagOf(cluster), sender: readHex(adapter.randomBytes(8)) };
  }

  static async open(settings: Settings, adapter: Adapter, cluster: string): Promise<Prober> {
    const prober = new Prober(settings, adapter, cluster);
    prober.#transport = await openTransport({
      ...settings,
      adapter,
      origin: prober.#origin,
      logger: guardLogger(),
      dropped: (reason, peer) => peer && prober.#dropped(reason, typeof peer === "string" ? peer : formatAddress(peer)),
    }, {
      frame: (frame) => prober.#receive(frame),
      broken() {},
      failed: (cause) => prober.#settled.reject(cause),
      refused: (address) => prober.#conclude(address, "refused"),
    });
    return prober;
  }

  /** What a discovery strategy needs to know of this process. */
  get identity(): Pick<DiscoveryContext, "id" | "address" | "envelope" | "report"> {
    const { address, envelope, report } = this.#transport;
    return { id: this.#origin.sender, address, envelope, report };
  }

  /** Probes these addresses, and those that they name, until each has a verdict or the time is up. Then knocks. */
  async probe(addresses: readonly string[], timeoutMs: number, signal: AbortSignal): Promise<void> {
    const { clock } = this.#adapter;
    let cancelRound!: () => void;
    const round = (): void => {
      cancelRound = clock.after(REPEAT_MS, round);
      this.#ask(this.#silent);
    };
    addresses.forEach((address) => this.#add(address));
    const cancelTimeout = clock.after(timeoutMs, this.#settled.resolve);
    round();
    await abortable(this.#settled.promise, signal, "The check").finally(() => {
      cancelRound();
      cancelTimeout();
    });
    const unclear = [...this.findings].filter(([, { status }]) => this.#needsKnock(status));
    await Promise.all(unclear.map(([address]) => this.#knock(address, signal)));
  }

  /** Says goodbye to those that answered, so that they forget this process at once. */
  close(): Promise<void> {
    for (const [address, { answer }] of this.findings) {
      if (answer) this.#send(address, answer.id, { type: "goodbye", address: this.#transport.address });
    }
    return this.#transport.close();
  }

  get #silent(): string[] {
    return [...this.findings].filter(([, { status }]) => status === "silent").map(([address]) => address);
  }

  #add(address: string): boolean {
    if (this.findings.has(address) || this.findings.size >= MOST_ADDRESSES) return false;
    this.findings.set(address, { status: "silent" });
    return true;
  }

  /** A hello without a roster draws an answer, and gives the receiver no group to merge with. */
  #ask(addresses: readonly string[]): void {
    const hello = { type: "hello", address: this.#transport.address, counter: 0 } as const;
    for (const via of addresses) this.#send(via, "", { ...hello, via, sentAt: this.#adapter.clock.now() });
    this.#transport.flush();
    if (this.#silent.length === 0) this.#settled.resolve();
  }

  #needsKnock(status: string): boolean {
    const { transport, tls } = this.#settings;
    // Over UDP, absence and rejection are both silent. Under TLS, only a member on TCP gets as far as rejecting.
    return status === (transport === "udp" ? "silent" : tls ? "tls-failed" : "rejected");
  }

  async #knock(address: string, signal: AbortSignal): Promise<void> {
    const { transport } = this.#settings;
    const listener = await knock(this.#adapter, address, signal);
    const { status } = this.findings.get(address)!;
    if (listener === undefined || !this.#needsKnock(status)) return;
    if (listener === "refused") return this.#conclude(address, "refused");
    const isOtherTransport = listener !== "other" && listener !== transport;
    const verdict = isOtherTransport ? "other-transport" : status === "silent" ? "rejected" : status;
    this.findings.set(address, { status: verdict, listener });
  }

  #send(address: string, to: string, body: ControlBody): void {
    const epoch = makeBallot(0, this.#origin.sender);
    this.#transport.send([address], encodeControl(this.#origin, { to, epoch }, body));
  }

  #receive(frame: Uint8Array): void {
    const { kind, sender: id, body } = readFrame(frame);
    const hello = kind === FrameKind.control ? decodeControl(body) : undefined;
    if (hello?.type !== "hello" || hello.echo === undefined || !this.findings.has(hello.via)) return;
    if (this.findings.get(hello.via)!.answer) return;
    // In a large view only the first member lists all, and the others name that one.
    const named = hello.roster?.map(({ address }) => address) ?? [hello.address, hello.first ?? hello.address];
    const group = this.#groups.get(hello.epoch) ?? new Set();
    this.#groups.set(hello.epoch, group);
    for (const address of named) group.add(address);
    const answer = { id, address: hello.address, group, roundTripMs: this.#adapter.clock.now() - hello.echo };
    this.findings.set(hello.via, { status: "answers", answer });
    this.#ask(named.filter((address) => this.#add(address)));
  }

  #dropped(reason: string, peer: string): void {
    const explanation = explainDrop(reason, peer);
    if (!explanation) return;
    if (this.findings.has(peer)) this.#conclude(peer, reason);
    else this.strays.set(reason, explanation);
  }

  #conclude(address: string, status: string): void {
    if (this.findings.get(address)?.status !== "silent") return;
    this.findings.set(address, { status });
    if (this.#silent.length === 0) this.#settled.resolve();
  }
}
