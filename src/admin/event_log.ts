/**
 * Remembers a channel's events: its view changes with their causes, its suspicions, pauses, errors and discards.
 *
 * A view says only who is gone. Why may show later, when the member merges back or its evictor's report arrives, so
 * the log amends its earlier entries.
 */
import { describeDiscard, type Discard } from "../api/events.ts";
import type { Member, View } from "../api/member.ts";
import type { MusterError } from "../base/errors.ts";
import { type Cause, type DiscardStatus, type Monitored, type ViewChange, viewOf } from "./status.ts";

const MOST_ENTRIES = 50;
/** A suspicion is withdrawn without an event, so one that no view has followed in this many timeouts has lapsed. */
const SUSPICION_TIMEOUTS = 2;

/** One member's part in a view change. */
export interface Move extends Pick<Member, "id" | "name"> {
  kind: Cause["kind"];
  evictedBy: string | undefined;
}

interface LoggedChange extends Omit<ViewChange, "causes"> {
  readonly atMs: number;
  readonly moves: readonly Move[];
}

type IncidentKind = "error" | "invalid" | "discarded" | "state-diverged";

export class EventLog {
  /** Those who have paused the group, by id. */
  readonly pausers: Map<string, Member> = new Map();
  /** The last event of each kind, by the channel's clock. */
  readonly last: Map<IncidentKind, { readonly atMs: number; readonly message: string }> = new Map();
  readonly totals: Record<IncidentKind | "discardedUpdates" | "evictions", number> = {
    error: 0,
    invalid: 0,
    discarded: 0,
    "state-diverged": 0,
    discardedUpdates: 0,
    evictions: 0,
  };
  /** How many members have come or gone for each cause. */
  readonly moves: Record<"joined" | "left" | "failed" | "merged", number> = {
    joined: 0,
    left: 0,
    failed: 0,
    merged: 0,
  };
  /** Newest first. */
  discards: readonly DiscardStatus[] = [];
  /** Why the connection ended, if that was not asked for. */
  lostTo: MusterError | undefined;
  readonly #channel: Monitored;
  readonly #suspectedAtMs = new Map<string, number>();
  /** For members that have been evicted and are still in the view, the evictor's name. */
  readonly #evictors = new Map<string, string>();
  #changes: LoggedChange[] = [];
  #view: View | undefined;

  constructor(channel: Monitored) {
    this.#channel = channel;
    channel.watch("view", (view) => this.#recordView(view));
    channel.watch("suspect", ({ id }) => this.#suspectedAtMs.set(id, channel.clock.now()));
    channel.watch("block", (member) => this.pausers.set(member.id, member));
    channel.watch("unblock", ({ id }) => this.pausers.delete(id));
    channel.watch("connected", () => this.lostTo = undefined);
    channel.watch("disconnected", ({ error }) => {
      this.lostTo = error;
      this.#view = undefined;
      for (const members of [this.#suspectedAtMs, this.#evictors, this.pausers]) members.clear();
    });
    channel.watch("invalid", ({ message }) => this.#recordIncident("invalid", message));
    channel.watch("error", ({ code, message }) => {
      // A kind of its own, so that no later error takes its place on the page.
      this.#recordIncident((code as string) === "state-diverged" ? "state-diverged" : "error", message);
    });
    channel.watch("discarded", (discard) => this.#recordDiscard(discard));
    const view = viewOf(channel);
    if (view) this.#recordView(view);
  }

  /** Newest first. */
  get changes(): ViewChange[] {
    return this.#changes.map(({ moves, atMs: _, ...change }) => ({ ...change, causes: causesOf(moves) }));
  }

  isSuspected({ id }: Member): boolean {
    const atMs = this.#suspectedAtMs.get(id);
    if (atMs === undefined) return false;
    return this.#channel.clock.now() - atMs < SUSPICION_TIMEOUTS * this.#channel.describe().timeouts.suspect;
  }

  /** Newest first. */
  movesSince(atMs: number): readonly Readonly<Move>[] {
    return this.#changes.filter((change) => change.atMs >= atMs).flatMap(({ moves }) => moves);
  }

  /** Those that have been evicted, and that no view has dropped yet. */
  get beingEvicted(): readonly Readonly<Move>[] {
    return (this.#view?.members ?? []).filter(({ id }) => this.#evictors.has(id))
      .map(({ id, name }) => ({ id, name, kind: "left", evictedBy: this.#evictors.get(id) }));
  }

  /** `evictor` has evicted the members with these ids, which may have gone already. Repeats are harmless. */
  noteEvictions(evictor: Member, ids: readonly string[]): void {
    for (const id of ids) {
      if (this.#view?.has(id) && !this.#evictors.has(id)) this.#evictors.set(id, evictor.name);
      const move = this.#changes.flatMap(({ moves }) => moves).find((move) => move.id === id && move.kind === "left");
      if (!move || move.evictedBy !== undefined) continue;
      move.evictedBy = evictor.name;
      this.totals.evictions++;
    }
  }

  #recordIncident(kind: IncidentKind, message: string): void {
    this.totals[kind]++;
    this.last.set(kind, { message, atMs: this.#channel.clock.now() });
  }

  /** Keys and values may be secret, and stay out. */
  #recordDiscard(discard: Discard): void {
    const { state, block, scope, updates, keys } = discard;
    this.#recordIncident("discarded", `${describeDiscard(discard)}.`);
    this.totals.discardedUpdates += updates;
    const entry = { time: Date.now(), state, block, scope, updates, keyCount: keys.length };
    this.discards = [entry, ...this.discards.slice(0, MOST_ENTRIES - 1)];
  }

  #recordView(view: View): void {
    const { id, seq, primary } = view;
    const because = (kind: Cause["kind"], { id, name }: Member): Move => {
      return { id, name, kind, evictedBy: kind === "left" ? this.#evictors.get(id) : undefined };
    };
    const wasApart = (member: Member) => view.merged?.some((side) => side.some(({ id }) => id === member.id));
    const moves = !this.#view ? view.members.map((member) => because("connected", member)) : [
      ...view.left.map((member) => because(this.isSuspected(member) ? "failed" : "left", member)),
      ...view.joined.map((member) => because(wasApart(member) ? "merged" : "joined", member)),
    ];
    for (const { kind, evictedBy } of moves) {
      if (kind !== "connected" && kind !== "separated") this.moves[kind]++;
      if (evictedBy !== undefined) this.totals.evictions++;
    }
    // An id is new at each `connect`, so one that comes back had neither crashed nor said goodbye.
    for (const earlier of this.#changes.flatMap(({ moves }) => moves)) {
      if (["left", "failed"].includes(earlier.kind) && view.has(earlier)) earlier.kind = "separated";
    }
    for (const members of [this.#suspectedAtMs, this.#evictors]) {
      for (const id of members.keys()) if (!view.has(id)) members.delete(id);
    }
    const atMs = this.#channel.clock.now();
    const change = { time: Date.now(), id, seq, size: view.members.length, primary, atMs, moves };
    this.#changes = [change, ...this.#changes.slice(0, MOST_ENTRIES - 1)];
    this.#view = view;
  }
}

function causesOf(moves: readonly Move[]): Cause[] {
  const causes: (Omit<Cause, "members"> & { members: string[] })[] = [];
  for (const { kind, evictedBy, name } of moves) {
    const same = causes.find((cause) => cause.kind === kind && cause.evictedBy === evictedBy);
    if (same) same.members.push(name);
    else causes.push({ kind, members: [name], evictedBy });
  }
  return causes;
}
