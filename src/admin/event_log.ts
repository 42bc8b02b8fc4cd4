import type { Member, View } from "../channel/api/member.ts";
import type { MusterError } from "../errors.ts";
import { type Cause, type Monitored, type ViewChange, viewOf } from "./status.ts";

const MOST_CHANGES = 50;
/** A suspicion is withdrawn without an event, so one that no view has followed in this many timeouts has lapsed. */
const SUSPICION_TIMEOUTS = 2;

interface LoggedChange extends Omit<ViewChange, "causes"> {
  readonly atMs: number;
  readonly members: readonly { readonly id: string; readonly name: string; kind: Cause["kind"] }[];
}

/** The last event of a kind, by the channel's clock. */
export interface Incident {
  readonly atMs: number;
  readonly error: MusterError;
}

/** Remembers a channel's events: its view changes with their causes, its suspicions, pauses and errors. */
export class EventLog {
  /** Those who have paused the group, by id. */
  readonly pausers: Map<string, Member> = new Map();
  readonly last: { error?: Incident; invalid?: Incident } = {};
  readonly totals: Record<"error" | "invalid", number> = { error: 0, invalid: 0 };
  /** How many members have come or gone for each cause. */
  readonly moves: Record<"joined" | "left" | "failed" | "merged", number> = {
    joined: 0,
    left: 0,
    failed: 0,
    merged: 0,
  };
  /** Why the connection ended, if that was not asked for. */
  lostTo: MusterError | undefined;
  readonly #channel: Monitored;
  readonly #suspectedAtMs = new Map<string, number>();
  #entries: LoggedChange[] = [];
  #inView = false;

  constructor(channel: Monitored) {
    this.#channel = channel;
    channel.watch("view", (view) => this.#record(view));
    channel.watch("suspect", ({ id }) => this.#suspectedAtMs.set(id, channel.clock.now()));
    channel.watch("block", (member) => this.pausers.set(member.id, member));
    channel.watch("unblock", ({ id }) => this.pausers.delete(id));
    channel.watch("connected", () => this.lostTo = undefined);
    channel.watch("disconnected", ({ error }) => {
      this.lostTo = error;
      this.#inView = false;
      this.#suspectedAtMs.clear();
      this.pausers.clear();
    });
    for (const kind of ["error", "invalid"] as const) {
      channel.watch(kind, (error) => {
        this.totals[kind]++;
        this.last[kind] = { error, atMs: channel.clock.now() };
      });
    }
    const view = viewOf(channel);
    if (view) this.#record(view);
  }

  /** Newest first. */
  get changes(): ViewChange[] {
    return this.#entries.map(({ members, atMs: _, ...change }) => ({
      ...change,
      causes: [...new Set(members.map(({ kind }) => kind))].map((kind) => ({
        kind,
        members: members.filter((member) => member.kind === kind).map(({ name }) => name),
      })),
    }));
  }

  isSuspected({ id }: Member): boolean {
    const atMs = this.#suspectedAtMs.get(id);
    if (atMs === undefined) return false;
    return this.#channel.clock.now() - atMs < SUSPICION_TIMEOUTS * this.#channel.describe().timeouts.suspect;
  }

  /** The names of those that have been lost since `atMs`, once for each time. */
  lostSince(atMs: number): string[] {
    return this.#entries.filter((entry) => entry.atMs >= atMs).flatMap(({ members }) => members)
      .filter(({ kind }) => kind === "failed" || kind === "separated").map(({ name }) => name);
  }

  #record(view: View): void {
    const { id, seq, primary } = view;
    const because = (kind: Cause["kind"], { id, name }: Member) => ({ id, name, kind });
    const wasApart = (member: Member) => view.merged?.some((side) => side.some(({ id }) => id === member.id));
    const members = !this.#inView ? view.members.map((member) => because("connected", member)) : [
      ...view.left.map((member) => because(this.isSuspected(member) ? "failed" : "left", member)),
      ...view.joined.map((member) => because(wasApart(member) ? "merged" : "joined", member)),
    ];
    for (const { kind } of members) if (kind !== "connected" && kind !== "separated") this.moves[kind]++;
    // An id is new at each `connect`, so one that comes back had neither crashed nor said goodbye.
    for (const earlier of this.#entries.flatMap((entry) => entry.members)) {
      if (["left", "failed"].includes(earlier.kind) && view.has(earlier)) earlier.kind = "separated";
    }
    for (const suspect of this.#suspectedAtMs.keys()) if (!view.has(suspect)) this.#suspectedAtMs.delete(suspect);
    const atMs = this.#channel.clock.now();
    const entry = { time: Date.now(), id, seq, size: view.members.length, primary, atMs, members };
    this.#entries = [entry, ...this.#entries.slice(0, MOST_CHANGES - 1)];
    this.#inView = true;
  }
}
