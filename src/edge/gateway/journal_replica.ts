/**
 * Keeps a gateway's journal: writes the channel's messages into it, and keeps it in one lineage with the others'.
 *
 * A new gateway listens first, and then gets another's journal as the state of a scope. That state is taken after a
 * cut, so the two together leave nothing out. A merge starts a new lineage, since each side has missed the other's.
 */
import type { Message } from "../../api/message.ts";
import type { Channel } from "../../channel/channel.ts";
import type { Scope } from "../../channel/scope.ts";
import { type MusterError, reasonOf } from "../../base/errors.ts";
import { clusterTagOf } from "../../wire/frame.ts";
import { msgpack } from "../../codec/msgpack.ts";
import { DelimitedReader, encodeGap } from "../protocol.ts";
import { Journal, type JournalLimits } from "./journal.ts";

export class JournalReplica {
  readonly #channel: Channel;
  readonly #limits: JournalLimits;
  readonly #changed: () => void;
  readonly #scope: Scope;
  readonly #unsubscribers: (() => void)[] = [];
  #journal: Journal | undefined;
  /** Whether the journal's lineage is final. Until then another gateway's may replace it. */
  #settled = false;

  /** Calls `changed` when the journal has grown or has been superseded. Throws for a type that the channel lacks. */
  constructor(channel: Channel, types: readonly string[], limits: JournalLimits, changed: () => void) {
    this.#channel = channel;
    this.#limits = limits;
    this.#changed = changed;
    // Only gateways that keep the same types can stand in for each other.
    this.#scope = channel.scope(`$edge-${clusterTagOf(JSON.stringify([...types].sort()))}`);
    try {
      for (const type of types) this.#unsubscribers.push(channel.onBatch(type, (messages) => this.#record(messages)));
    } catch (error) {
      this.close();
      throw error;
    }
    this.#scope.state("journal", { get: () => this.#give(), set: (stream) => this.#take(stream) });
    this.#unsubscribers.push(
      channel.watch("view", ({ merged, id }) => merged && this.#replace(new Journal(id, channel.clock, limits))),
      channel.watch("disconnected", () => this.#replace(undefined)),
    );
  }

  /** The journal, once subscribers can rely on it. */
  async ready(signal: AbortSignal): Promise<Journal> {
    await this.#scope.ready({ signal });
    this.#settled = true;
    return this.#current();
  }

  /** Raises the channel's `error` event. */
  report(error: MusterError): void {
    this.#scope.report(error);
  }

  close(): void {
    for (const unsubscribe of this.#unsubscribers) unsubscribe();
    this.#scope.close();
    this.#replace(undefined);
  }

  #current(): Journal {
    const { self, clock } = this.#channel;
    return this.#journal ??= new Journal(`${self.id}.${Math.floor(1000 * clock.now())}`, clock, this.#limits);
  }

  #replace(journal: Journal | undefined): void {
    if (this.#journal) this.#journal.superseded = true;
    this.#journal = journal;
    this.#settled = journal !== undefined;
    this.#changed();
  }

  #record(messages: readonly Message[]): void {
    const journal = this.#current();
    for (const message of messages) {
      const { id, type, from, to } = message;
      // A unicast is for this member alone.
      if (!to) journal.append(from.id, Number(id.slice(from.id.length + 1)), type, eventOf(message));
    }
    this.#changed();
  }

  async *#give(): AsyncGenerator<Uint8Array> {
    // Messages from before the cut may still wait behind the channel's own state.
    await this.#channel.ready();
    yield* this.#current().write();
  }

  async #take(stream: ReadableStream<Uint8Array>): Promise<void> {
    if (this.#settled) return await stream.cancel();
    const reader = stream.getReader();
    const copy = await Journal.read(new DelimitedReader(() => reader.read()), this.#channel.clock, this.#limits);
    const own = this.#current();
    // If entries that came meanwhile are already gone, the copy cannot be continued.
    if (this.#settled || own.first > 0) return;
    for (let position = 0; position < own.end; position++) {
      const { mark: [sender], number, type, event } = own.at(position)!;
      copy.append(sender, number, type, event);
    }
    this.#replace(copy);
  }
}

/** Clients do not learn a member's address or `meta`. */
function eventOf({ type, data, id, headers, from }: Message): Uint8Array {
  try {
    const message = { type, data, id, headers, from: { id: from.id, name: from.name, site: from.site } };
    return msgpack.encode({ kind: "message", message });
  } catch (error) {
    return encodeGap(`A "${type}" was left out, since what its schema made of it cannot travel. ${reasonOf(error)}`);
  }
}
