/**
 * Joins the replicas to the released rules, in `compat/state`, for the scopes that an older member holds. There the
 * notes travel in the cut, and each scope is planned as the cut arrives.
 */
import { MusterError } from "../../base/errors.ts";
import type { ScopeNote } from "../../compat/state/note.ts";
import { planScope } from "../../compat/state/plan.ts";
import { fitNotes, type LegacyScope, legacyScopesOf, readersOf } from "../../compat/state/scopes.ts";
import { afterLegacyCut, afterOtherCut, NO_STANDING, type Standing } from "../../compat/state/standing.ts";
import type { EpochSide } from "../../wire/control.ts";
import { type Ancestry, lineageFrom, mark, NO_ANCESTRY } from "./ancestry.ts";
import type { Offers } from "./offers.ts";
import { KEEP } from "./plan.ts";
import type { Replica } from "./replica.ts";
import { type CutFacts, periodOf } from "./settlement.ts";
import { Snapshot } from "./snapshot.ts";
import type { Decision, Step } from "./step.ts";
import { Transfer, type TransferTools } from "./transfer.ts";

/** Older members do not count updates. A copy of theirs that has any is taken to have many. */
const MANY_UPDATES = 2 ** 20;
/** Older members rank all copies as the sides of a split. */
const LINEAGE = "legacy";

/** What the released rules need of a connection. */
export interface LegacyHost {
  readonly self: string;
  readonly offers: Offers;
  readonly tools: TransferTools;
  readonly replicas: ReadonlyMap<string, Replica>;
  /** Puts a step into a scope's queue. With `lost`, the updates that wait before it confirm nothing. */
  enqueue(replica: Replica, facts: CutFacts, side: EpochSide, lost: boolean): Step;
}

export class LegacyStates {
  readonly #host: LegacyHost;
  /** Tells a replica's notes from those of an earlier scope of the same name. */
  readonly #serials = new WeakMap<Replica, number>();
  /** Of the replicas that have been planned by the released rules. All others share `#standing`. */
  readonly #standings = new WeakMap<Replica, Standing>();
  #standing = NO_STANDING;
  #lastSerial = 0;
  /** Those of the last cut. */
  #scopes: ReadonlyMap<string, LegacyScope> = new Map();

  constructor(host: LegacyHost) {
    this.#host = host;
  }

  /** As many as fit, beginning with the scopes that older members are known to hold. */
  notes(memberCount: number, stalled: boolean): ScopeNote[] {
    return fitNotes(this.#allNotes(stalled), memberCount);
  }

  /** Plans the scopes that older members hold, and returns their names. */
  receiveCut(facts: CutFacts, side: EpochSide): ReadonlyMap<string, unknown> {
    const { cut, quorum } = facts;
    const { self, replicas } = this.#host;
    const known = this.#scopes;
    const scopes = this.#scopes = legacyScopesOf(cut);
    const ageMs = cut.agesMs[cut.members.findIndex(({ id }) => id === self)];
    const advance = (standing: Standing): Standing => afterOtherCut(standing, side, quorum > 1 && side.primary, ageMs);
    for (const [scope, legacy] of scopes) this.#plan(scope, legacy, facts, side, known.has(scope));
    for (const [scope, replica] of this.#lastSerial > 0 ? replicas : []) {
      const standing = this.#standings.get(replica);
      if (standing && !scopes.has(scope) && replica.state === "current") {
        this.#standings.set(replica, advance(standing));
      }
    }
    this.#standing = advance(this.#standing);
    return scopes;
  }

  *#allNotes(stalled: boolean): Generator<ScopeNote> {
    for (const known of [true, false]) {
      for (const [scope, replica] of this.#host.replicas) {
        const takesPart = replica.registry.states.size > 0 && replica.state !== "broken";
        if (takesPart && this.#scopes.has(scope) === known) yield this.#noteOf(replica, stalled);
      }
    }
  }

  #noteOf(replica: Replica, stalled: boolean): ScopeNote {
    const { scope, state, names, wants, merges, avoid, prefer } = replica.describe();
    const { origin, version, footing } = this.#standingOf(replica);
    const changing = replica.steps.findLast(({ decision }) => decision === undefined || decision?.assignment.replace);
    const sources = changing?.decision?.assignment.sources ?? [];
    // One that has been running without a state is current by the released rules, and wants it.
    const current = state === "current" || (state === "blank" && !replica.starting);
    if (!this.#serials.has(replica)) this.#serials.set(replica, ++this.#lastSerial);
    return {
      ...{ scope, names, wants, merges, avoid, origin, version, footing, stalled },
      serial: this.#serials.get(replica)!,
      status: changing ? "fetching" : current ? "current" : "stale",
      blank: replica.starting,
      providers: sources.flatMap(({ providers }) => providers),
      prefer: prefer || undefined,
      updated: replica.log.position > 0 || replica.expectsUpdate,
    };
  }

  #standingOf(replica: Replica): Standing {
    return this.#standings.get(replica) ?? (replica.starting ? NO_STANDING : this.#standing);
  }

  #plan(scope: string, { holders, older }: LegacyScope, facts: CutFacts, side: EpochSide, known: boolean): void {
    const { self, offers, tools, replicas, enqueue } = this.#host;
    const { cut: { ballot: epoch }, quorum, peers } = facts;
    const replica = replicas.get(scope);
    const own = holders.find(({ member }) => member.id === self);
    const peerOf = (id: string) => peers.get(id)!;
    const base = { scope, epoch, peerOf, period: periodOf(facts), legacy: true, winner: undefined, founding: false };
    if (!own) {
      if (!replica || replica.registry.states.size === 0 || replica.state === "broken") return;
      // Its note came too late, or did not fit. One that did not even fit among the first never will.
      const error = known && this.#serials.has(replica) && replica.state === "stale"
        ? tooMany(scope, older)
        : undefined;
      const decision = { ...base, assignment: KEEP, result: (ancestry: Ancestry) => ancestry, excluded: { error } };
      return replica.decide(enqueue(replica, facts, side, false), decision);
    }
    const plan = planScope(epoch, holders, quorum);
    const assigned = plan.get(self)!;
    const { sources, unavailable, lost, chosen, updated } = assigned;
    const replace = assigned.replace || (replica?.state === "blank" && own.note.status === "current");
    const unchanged = [...plan.values()].every(({ replace }) => !replace);
    const decision: Decision = {
      ...base,
      assignment: { ...KEEP, replace, sources, unavailable, lost: lost && !chosen && sources.length > 0 },
      founding: holders.every(({ note }) => note.blank),
      result: (ancestry) => {
        const kept = lost && !chosen && sources.length > 0 ? taken(ancestry, updated) : ancestry;
        const marked = updated && !unchanged ? mark(kept, `${epoch}=`) : kept;
        return marked.lineage === LINEAGE ? marked : { ...marked, ...lineageFrom(marked, LINEAGE) };
      },
      replaced: () => {
        const standing = this.#standingOf(replica!);
        this.#standings.set(replica!, { ...standing, version: standing.coming });
      },
    };
    const captures = [...readersOf(self, plan)].map(([name, readers]) => {
      return { name, capture: offers.promise({ epoch, scope, name }, readers.map(peerOf)) };
    });
    const capture = (usable: boolean): void => {
      for (const { name, capture } of captures) {
        const state = usable ? replica!.registry.states.get(name) : undefined;
        capture(state && Snapshot.ofState(name, state));
      }
    };
    if (!replica || this.#serials.get(replica) !== own.note.serial) {
      capture(false);
      return new Transfer(tools, decision).cancel();
    }
    const step = enqueue(replica, facts, side, lost);
    // A copy that others were told to take, although it is blank or stale, is the best that the group has.
    step.onReach = (reached) =>
      capture(reached && (chosen || !(replica.starting || replica.state === "stale" || replica.state === "broken")));
    this.#standings.set(replica, afterLegacyCut(this.#standingOf(replica), own.note, assigned, side.epoch));
    replica.reported(step, own.note);
    replica.decide(step, decision);
  }
}

/** The ancestry of a copy that came from an older member. The stamp still tells what this member has confirmed. */
function taken({ position, stamp }: Ancestry, updated: boolean): Ancestry {
  return updated ? { ...NO_ANCESTRY, position: Math.max(position + 1, MANY_UPDATES), stamp } : NO_ANCESTRY;
}

function tooMany(scope: string, older: string): MusterError {
  const message = `${older} runs an older release, with which this many states and blocks cannot be shared, so ` +
    `"${scope.slice(1)}" takes no part: upgrade that member, and then connect again`;
  return new MusterError("state-failed", message);
}
