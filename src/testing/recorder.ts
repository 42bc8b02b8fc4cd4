import { z } from "zod";
import { MessageError } from "../api/errors.ts";
import type { Member } from "../api/member.ts";
import type { AckOptions, Delivery } from "../api/message.ts";
import type { Schema } from "../api/schema.ts";
import { Channel } from "../channel/channel.ts";
import { MusterError } from "../base/errors.ts";
import { readUint, writeUint } from "../wire/frame.ts";
import type { HistoryEvent, MemberHistory } from "./checkers/history.ts";

const NUMBER_BYTES = 4;
const DELIVERIES_PER_READING = 16;

/** The message type that a {@link Recorder} sends and listens to. */
export type ProbeMessages = { readonly probe: Schema<Uint8Array, Uint8Array> };

/** How a {@link Recorder} sends. */
export interface ProbeOptions extends Partial<Pick<AckOptions, "ack" | "until" | "timeout">> {
  readonly to?: readonly Member[];
  readonly delivery?: Delivery;
  /** The size of the payload. Default 16, and at least 4. */
  readonly bytes?: number;
  /** Sends this many with `sendBatch`. */
  readonly batch?: number;
  /** `false` sends with `trySend`. */
  readonly wait?: boolean;
}

/** How to set up a {@link Recorder}. */
export interface RecorderOptions {
  /** Hears of each event as it is recorded. A process that may be killed can write it down here. */
  readonly trace?: (event: HistoryEvent, member: MemberHistory) => void;
}

/** Sends numbered messages on one channel, simulated or real, and writes down what the channel does. */
export class Recorder {
  /** To be among the channel's `messages`. */
  static readonly messages: ProbeMessages = { probe: z.instanceof(Uint8Array) };
  /** One entry for each connection so far. Those of all recorders together are a `History`'s `members`. */
  readonly members: MemberHistory[] = [];
  readonly #channel: Channel<ProbeMessages>;
  readonly #options: RecorderOptions;
  #sends = 0;
  #deliveries = 0;
  #unsettled = 0;
  #crashed = false;

  /** Starts to record. Call it before `connect`. */
  constructor(channel: Channel<ProbeMessages>, options: RecorderOptions = {}) {
    this.#channel = channel;
    this.#options = options;
    channel.watch("view", ({ id, seq, members, primary }) => {
      this.#begin();
      const observers = members.filter((member) => member.observer).map((member) => member.id);
      this.#record({ kind: "view", id, seq, members: members.map((member) => member.id), observers, primary });
      this.#measure();
    });
    // A channel of an earlier release would refuse the option.
    const borrowing = channel instanceof Channel ? { borrow: true } : {};
    channel.on("probe", ({ from, data }) => {
      this.#begin();
      this.#record({ kind: "deliver", from: from.id, n: Recorder.numberOf(data), digest: digestOf(data) });
      if (++this.#deliveries % DELIVERIES_PER_READING === 0) this.#measure();
    }, borrowing);
    channel.watch("error", (error) => {
      const own = error instanceof MessageError && error.type === "probe" && error.from.id === this.members.at(-1)?.id;
      const n = own && error.data instanceof Uint8Array ? Recorder.numberOf(error.data) : undefined;
      this.#record({ kind: "error", code: error.code, n, delivered: error.delivered });
    });
    channel.watch("disconnected", ({ error }) => this.#end(error ? "stopped" : "left"));
    channel.watch("closed", () => this.#end("stopped"));
  }

  /** Which of its sender's messages a payload is. */
  static numberOf(payload: Uint8Array): number {
    return readUint(payload, 0, NUMBER_BYTES);
  }

  /** Reads the channel's queues into the history. True if all are empty and every send and flush has settled. */
  isIdle(): boolean {
    return Object.values(this.#measure()).every((depth) => depth === 0) && this.#unsettled === 0;
  }

  /** Sends a message. A `MusterError` is recorded and not thrown. */
  async send({ bytes = 16, batch, wait = true, ...options }: ProbeOptions = {}): Promise<void> {
    const [channel, member] = [this.#channel, this.#current()];
    const { delivery = "fifo", ack, until } = options;
    const to = options.to?.map(({ id }) => id);
    const numbers = Array.from({ length: batch ?? 1 }, () => this.#sends++);
    const payloads = numbers.map((n) => {
      const payload = payloadOf(n, bytes);
      this.#record({
        kind: "send",
        n,
        delivery,
        to,
        digest: digestOf(payload),
        durable: until === "quorum" || undefined,
      });
      return payload;
    });
    const attempt = async (): Promise<string[] | void> => {
      if (batch) return await channel.sendBatch("probe", payloads, options);
      if (ack) {
        const results = await channel.send("probe", payloads[0], { ...options, ack });
        return results.filter(({ status }) => status === "ok" && ack === "handled").map(({ member }) => member.id);
      }
      if (wait) return await channel.send("probe", payloads[0], options);
      if (!channel.trySend("probe", payloads[0], options)) throw new MusterError("overloaded", "The window is full");
    };
    const outcome = await this.#await(attempt());
    for (const n of numbers) {
      if (outcome instanceof MusterError) {
        this.#record({ kind: "failed", n, code: outcome.code, delivered: outcome.delivered }, member);
      } else this.#record({ kind: "sent", n, handledBy: outcome || undefined }, member);
    }
    // A caller may reuse its buffer from now on.
    for (const payload of payloads) payload.fill(0);
  }

  /** Flushes the channel. A `MusterError` is not thrown. */
  async flush(): Promise<void> {
    const [member, sends] = [this.#current(), this.#sends];
    const pending = member.pending ??= [];
    pending.push("flush");
    const outcome = await this.#await(this.#channel.flush());
    pending.pop();
    if (!outcome) this.#record({ kind: "flushed", sends }, member);
  }

  /** Notes that the channel's process has died. */
  crashed(): void {
    this.#crashed = true;
    this.#end("crashed");
  }

  async #await<T>(promise: Promise<T>): Promise<T | MusterError> {
    this.#measure();
    this.#unsettled++;
    try {
      return await promise;
    } catch (error) {
      if (error instanceof MusterError) return error;
      throw error;
    } finally {
      this.#unsettled--;
    }
  }

  #begin(): void {
    const { id, name, observer } = this.#channel.self;
    if (this.members.at(-1)?.id === id) return;
    // A member that ends after its first view but before `connect` resolves raises no `disconnected`.
    this.#end("stopped");
    const { discardOwn } = this.#channel.describe();
    // A simulated process that is killed in mid-turn finishes that turn, unheard.
    this.members.push({ id, name, observer, discardOwn, fate: this.#crashed ? "crashed" : "running", events: [] });
    this.#sends = 0;
  }

  #end(fate: MemberHistory["fate"]): void {
    const member = this.members.at(-1);
    if (member?.fate !== "running") return;
    const gaveUp = member.events.some((event) => event.kind === "error" && event.code === "timeout");
    member.fate = fate === "left" && gaveUp ? "stopped" : fate;
  }

  #current(): MemberHistory {
    const member = this.members.at(-1);
    if (!member) throw new MusterError("not-connected", "The recorder has seen no view yet: await connect() first");
    return member;
  }

  #record(event: HistoryEvent, member: MemberHistory | undefined = this.members.at(-1)): void {
    if (!member) return;
    member.events.push(event);
    this.#options.trace?.(event, member);
  }

  #measure(): Record<string, number> {
    const queues: Record<string, number> = { ...this.#channel.stats().queues };
    const member = this.members.at(-1);
    if (member?.fate !== "running") return queues;
    const peaks = member.peaks ??= {};
    for (const queue in queues) peaks[queue] = Math.max(peaks[queue] ?? 0, queues[queue]);
    return member.queues = queues;
  }
}

function payloadOf(n: number, bytes: number): Uint8Array {
  const payload = new Uint8Array(Math.max(bytes, NUMBER_BYTES));
  // No short period, so that fragments which change places change the digest.
  for (let i = NUMBER_BYTES; i < bytes; i++) payload[i] = Math.imul(i + n, 0x9e3779b1) >>> 24;
  writeUint(payload, 0, NUMBER_BYTES, n);
  return payload;
}

function digestOf(payload: Uint8Array): number {
  let hash = payload.length;
  for (let i = 0; i < payload.length; i++) hash = (Math.imul(hash, 31) + payload[i]) | 0;
  return hash;
}
