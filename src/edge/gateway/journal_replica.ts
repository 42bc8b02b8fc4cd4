/**
 * Keeps a gateway's journal: writes the channel's messages into it, and keeps it in one lineage with the others'.
 *
 * A new gateway listens first, and then gets another's journal as the state of a scope. That state is taken after a
 * cut, so the two together leave no multicast out. A topic's unicasts know no cut, so a gateway that keeps topics first
 * has the group flush: what was sent before its subscriptions were known is then in the journal that it copies.
 * A merge starts a new lineage, since each side has missed the other's messages.
 */
import type { Message } from "../../api/message.ts";
import type { Channel } from "../../channel/channel.ts";
import type { Scope } from "../../channel/scope.ts";
import { type Carriage, flushGroup, tapMessages } from "../../channel/tap.ts";
import { MusterError, reasonOf } from "../../base/errors.ts";
import { type Fail, guardCallback } from "../../base/guard.ts";
import { abortable, deferred } from "../../base/waiting.ts";
import { clusterTagOf } from "../../wire/frame.ts";
import { coversTopic } from "../../wire/topic.ts";
import { msgpack } from "../../codec/msgpack.ts";
import { DelimitedReader, encodeGap } from "../protocol.ts";
import { Journal, type JournalEntry, type JournalLimits } from "./journal.ts";

/** What a journal keeps. With no `types`, it is all of them. */
export interface Kept {
  readonly types: readonly string[] | undefined;
  readonly topics: readonly string[];
}

export interface JournalWatcher {
  appended(journal: Journal, entry: JournalEntry): void;
  superseded(): void;
}

/** A member's streams keep no order among themselves, so each has marks of its own. */
const STREAM_SUFFIXES: Record<Carriage, string> = { "multicast": "", "unicast": "/t", "unordered-unicast": "/u" };

export class JournalReplica {
  readonly kept: Kept;
  readonly #channel: Channel;
  readonly #limits: JournalLimits;
  readonly #watcher: JournalWatcher;
  readonly #fail: Fail;
  readonly #unsubscribers: (() => void)[];
  /** Absent until the group has flushed. */
  #scope: Scope | undefined;
  /** Resolves when this connection has its scope, and rejects when it ends without. */
  #opening = deferred<Scope>();
  /** Ends this connection's subscriptions to topics. */
  #leaving = new AbortController();
  /** Who has flushed, and where the journal stood then. */
  #flushed = { members: new Set() as ReadonlySet<string>, position: 0 };
  #journal: Journal | undefined;
  /** Whether the journal's lineage is final. Until then another gateway's may replace it. */
  #settled = false;

  /** Throws for a type that the channel lacks. */
  constructor(channel: Channel, kept: Kept, limits: JournalLimits, watcher: JournalWatcher, fail: Fail) {
    this.kept = kept;
    this.#channel = channel;
    this.#limits = limits;
    this.#watcher = watcher;
    this.#fail = fail;
    const record = guardCallback((message: Message, carriage: Carriage) => this.#record(message, carriage), (cause) => {
      this.#replace(new Journal(this.#newLineage(), channel.clock, limits));
      fail(cause);
    });
    this.#unsubscribers = [
      tapMessages(channel, kept.types ?? [], record),
      channel.watch("view", ({ merged, id }) => {
        if (merged && this.#scope) this.#replace(new Journal(id, channel.clock, limits));
      }),
      channel.watch("disconnected", () => this.#leave()),
    ];
    if (kept.topics.length === 0) this.#open();
    else {
      this.#unsubscribers.push(channel.watch("connected", () => this.#join()));
      if (channel.status === "connected") this.#join();
    }
  }

  /** The journal, once subscribers can rely on it. */
  async ready(signal: AbortSignal): Promise<Journal> {
    const scope = this.#scope ?? await abortable(this.#opening.promise, signal, "The subscription");
    await scope.ready({ signal });
    this.#settled = true;
    return this.#current();
  }

  close(): void {
    for (const unsubscribe of this.#unsubscribers) unsubscribe();
    this.#scope?.close();
    this.#leave();
  }

  #open(): void {
    const { types, topics } = this.kept;
    // Only gateways that keep the same can stand in for each other. Without topics, released ones are among them.
    const sorted = types ? [...types].sort() : "*";
    const tag = clusterTagOf(JSON.stringify(topics.length > 0 ? [sorted, [...topics].sort()] : sorted));
    const scope = this.#scope = this.#channel.scope(`$edge-${tag}`);
    scope.state("journal", { get: () => this.#give(), set: (stream) => this.#take(stream) });
    this.#opening.resolve(scope);
  }

  async #join(): Promise<void> {
    const channel = this.#channel;
    const opening = this.#opening;
    const isCurrent = () => opening === this.#opening && channel.status === "connected";
    try {
      const { signal } = this.#leaving;
      await Promise.all(this.kept.topics.map((topic) => channel.subscribe(topic, { signal })));
      let members: ReadonlySet<string> | undefined;
      while (isCurrent() && !(members = await flushGroup(channel)));
      if (!isCurrent()) return;
      this.#flushed = { members: members!, position: this.#journal?.end ?? 0 };
      this.#open();
    } catch (cause) {
      if (isCurrent()) this.#fail(cause);
    }
  }

  #leave(): void {
    this.#replace(undefined);
    if (this.kept.topics.length === 0) return;
    this.#scope?.close();
    this.#scope = undefined;
    this.#opening.reject(new MusterError("not-connected", "This gateway has left its group: try another"));
    this.#opening = deferred();
    this.#leaving.abort();
    this.#leaving = new AbortController();
  }

  #newLineage(): string {
    const { self, clock } = this.#channel;
    return `${self.id}.${Math.floor(1000 * clock.now())}`;
  }

  #current(): Journal {
    return this.#journal ??= new Journal(this.#newLineage(), this.#channel.clock, this.#limits);
  }

  #replace(journal: Journal | undefined): void {
    if (this.#journal) this.#journal.superseded = true;
    this.#journal = journal;
    this.#settled = journal !== undefined;
    this.#watcher.superseded();
  }

  #record(message: Message, carriage: Carriage): void {
    const { id, type, topic, from, to } = message;
    const { types, topics } = this.kept;
    // What has a `to` is for this member alone, and so is a topic that only the application subscribes to.
    if (to || (types && !types.includes(type)) || (topic !== undefined && !coversTopic(topics, topic))) return;
    // The copy will have it, unless its lineage began later.
    if (carriage === "multicast" && !this.#scope) return;
    const journal = this.#current();
    const entry = journal.append({
      sender: from.id + STREAM_SUFFIXES[carriage],
      counted: carriage !== "unicast",
      type,
      topic,
      number: Number(id.slice(from.id.length + 1)),
      event: eventOf(message),
    });
    if (entry) this.#watcher.appended(journal, entry);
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
      const entry = own.at(position)!;
      const [sender, , count] = entry.mark;
      // A member that died before it had flushed may have left a hole between the copy's messages and these.
      if (position < this.#flushed.position && !this.#flushed.members.has(sender.split("/")[0])) continue;
      copy.append({ ...entry, sender, counted: count > 0 });
    }
    this.#replace(copy);
  }
}

/** Clients do not learn a member's address or `meta`. */
function eventOf({ type, topic, data, id, headers, from }: Message): Uint8Array {
  try {
    const message = { type, data, id, headers, from: { id: from.id, name: from.name, site: from.site } };
    return msgpack.encode({ kind: "message", message: topic === undefined ? message : { ...message, topic } });
  } catch (error) {
    return encodeGap(`A "${type}" was left out, since what its schema made of it cannot travel. ${reasonOf(error)}`);
  }
}
