/**
 * This member's copy of one scope's states, for one connection.
 *
 * Each cut puts a step into the scope's queue. When dispatch reaches it, the copy is exactly as of the cut: it is
 * reported, captured for others and, if it has lost, replaced. Between steps the copy counts the updates that it takes.
 */
import type { Member } from "../../api/member.ts";
import { MusterError } from "../../base/errors.ts";
import { invariant } from "../../base/invariant.ts";
import type { Logger } from "../../base/logger.ts";
import { type Deferred, deferred } from "../../base/waiting.ts";
import type { Barrier } from "../../messaging/receive/scope_queue.ts";
import type { ScopeState, Update } from "../../messaging/scope_state.ts";
import type { ScopeRegistry } from "../../messaging/scopes/registry.ts";
import type { Ballot } from "../../wire/ballot.ts";
import type { EpochSide } from "../../wire/control.ts";
import { NO_ANCESTRY } from "./ancestry.ts";
import type { Block } from "./block_state.ts";
import { blockOf, updateLogOf } from "./declarations.ts";
import type { TransferFailure } from "./download.ts";
import { FetchRequests } from "./fetch_requests.ts";
import {
  type Inquiry,
  type Keeper,
  keeperCode,
  type KeeperHost,
  type StartKeeper,
  storedNamesOf,
  type StoredOffer,
  subjectOf,
  tokenKeepers,
} from "./keeping.ts";
import type { CopyReport, CopyState } from "./report.ts";
import type { Decision, Step } from "./step.ts";
import { Transfer, type TransferTools } from "./transfer.ts";
import { type Period, placeOf, type UpdateLog } from "./update_log.ts";

/** A copy that could not be replaced tries again after a wait, which doubles with each failure. */
const RETRY = { firstMs: 1000, mostMs: 600_000 } as const;
/** After this many failures in a row a copy does without its `merge` functions, since they may be what fails. */
const MOST_MERGE_TRIES = 3;

/** What a replica needs of its connection. */
export interface ReplicaHost {
  readonly self: string;
  /** The name or id of the member to ask for the first state. */
  readonly provider: string | undefined;
  readonly logger: Required<Logger>;
  readonly tools: TransferTools;
  readonly keeping: KeeperHost;
  /** It may need a cut now. */
  changed(replica: Replica): void;
  /** The scope's events, and its sends, may go on. */
  resume(scope: string): void;
  /** The scope has its first state and view. */
  began(replica: Replica): void;
  /** The scope could not get its first state. True if that fails `connect`. */
  failed(error: MusterError): boolean;
}

export class Replica implements ScopeState {
  readonly registry: ScopeRegistry;
  /** Resolves once the scope has its first state and view. */
  readonly ready: Deferred = deferred();
  readonly log: UpdateLog;
  /** Whether a `total` message has arrived since the copy was last replaced. */
  expectsUpdate = false;
  /** Present once a state with a storage has been declared, and the code for that has been loaded. */
  keeper: Keeper | undefined;
  /** The id of the member that writes the scope to storage in this epoch. */
  writer: string | undefined;
  readonly #host: ReplicaHost;
  readonly #requests = new FetchRequests();
  /** States that were declared too late to come with the first. */
  readonly #late = new Set<string>();
  /** Those that the queue has not passed. */
  #steps: Step[] = [];
  #state: Exclude<CopyState, "busy">;
  #period: Period;
  /** Whether dispatch has begun, with a state if one was declared by then. */
  #begun = false;
  #closed = false;
  #avoid: readonly string[] = [];
  #lastError: MusterError | undefined;
  /** Why it has failed to get a group's copy since it was last current. */
  #missedCopy: string | undefined;
  /** How often it has given up since then. */
  #failures = 0;
  #cancelTimer = (): void => {};
  #keeping: Promise<Keeper> | undefined;
  /** Whether it needs a cut for the storage's sake. */
  #asksForCut = false;

  constructor(host: ReplicaHost, registry: ScopeRegistry, cluster: string) {
    this.#host = host;
    this.registry = registry;
    this.log = updateLogOf(registry);
    this.log.connect(cluster);
    this.#state = this.log.ancestry.segments.length > 0 ? "stale" : "blank";
    this.#period = { key: `~${host.self}`, epoch: "", attempt: "", quorum: undefined };
    this.#keep();
  }

  get closed(): boolean {
    return this.#closed;
  }

  /** Resolves with its keeper. Absent if it stores nothing. */
  get keeping(): Promise<Keeper> | undefined {
    return this.#keeping;
  }

  get block(): Block | undefined {
    return blockOf(this.registry);
  }

  get state(): Exclude<CopyState, "busy"> {
    return this.#state;
  }

  /** The steps that have yet to be passed, oldest first. */
  get steps(): readonly Step[] {
    return this.#steps;
  }

  /** A load of an earlier connection would overwrite whatever came before its end. A user's `set` may never end. */
  get loading(): Promise<unknown> | undefined {
    const { loading } = this.log;
    return loading && new Promise<void>((resolve) => {
      const cancel = this.#after(this.#host.tools.timeoutMs, resolve);
      loading.then(cancel).then(resolve);
    });
  }

  /** The scope has states, and has yet to get them for the first time. */
  get starting(): boolean {
    return !this.#begun && this.registry.states.size > 0;
  }

  get skipping(): boolean {
    return this.starting || (this.registry.updatesOnly && this.#isOutOfDate);
  }

  get lacking(): boolean {
    return this.skipping && this.#state !== "broken";
  }

  /** Whether it needs a cut that is not on its way. */
  get needsCut(): boolean {
    if (this.#closed || this.#steps.length > 0) return false;
    if (this.#asksForCut) return true;
    if (this.registry.states.size === 0) return false;
    return this.#state !== "broken" && (this.#state !== "current" || this.#requests.open.length > 0);
  }

  /** A copy that is out of date confirms nothing: its receipts name a place that no other member's do. */
  placeOf(placedBy: Ballot | undefined): string | undefined {
    const { self } = this.#host;
    return this.#isOutOfDate || placedBy === self ? self : placeOf(this.#period, placedBy);
  }

  applied(update: Update, messages: number, whole: boolean): void {
    const count = messages + this.log.status.extraUpdates;
    this.log.status.extraUpdates = 0;
    const hasStates = this.registry.states.size > 0;
    // A scope without states passes no cut, so it would count by sender for as long as it lives.
    const counted = hasStates ? update : { ...update, sender: "" };
    if (count > 0) this.log.count(this.#period, hasStates && this.#state === "current", counted, count);
    if (!whole) return;
    this.log.status.position = this.log.position + 1;
    this.keeper?.applied?.(update);
  }

  updateArrived(): void {
    this.expectsUpdate ||= !this.skipping;
  }

  viewShown(): void {
    this.#begun = true;
    this.ready.resolve();
    this.#host.began(this);
  }

  declared(name: string): void {
    if (this.registry.states.size === 1) this.#state = "blank";
    this.#keep();
    if (this.#begun) this.#fetchLate(name);
    this.#host.changed(this);
    this.#host.resume(this.registry.name);
  }

  withdrawn(name: string): void {
    this.#late.delete(name);
    if (this.writer === this.#host.self) this.askForCut();
    this.#requests.settle((request) => request.name === name);
    this.#host.resume(this.registry.name);
  }

  fetch(name: string, from?: Member): Promise<void> {
    if (this.#state === "broken") this.#state = "stale";
    const done = this.#requests.add(name, from);
    this.#host.changed(this);
    return done;
  }

  askForCut(): void {
    this.#asksForCut = true;
    this.#host.changed(this);
  }

  async consult(inquiry: Inquiry): Promise<StoredOffer | undefined> {
    return await (await this.#keeping!).consult(inquiry);
  }

  /** A cut has arrived. Returns its step, and the barrier to put into the scope's queue. */
  enqueue(ballot: Ballot, side: EpochSide): [Step, Barrier] {
    const nothing = { onReach: undefined, decision: undefined, transfer: undefined, outcome: undefined };
    const step: Step = { ballot, side, progress: "ahead", names: [], requests: [], ...nothing };
    this.#steps.push(step);
    this.#asksForCut = false;
    return [step, { kind: "barrier", pass: () => this.#pass(step) }];
  }

  /** What it would report if it were exactly as of a cut. */
  describe(): Omit<CopyReport, "ancestry" | "block"> {
    const { name: scope, states } = this.registry;
    const { open } = this.#requests;
    const names = [...states.keys()];
    const stored = this.#keeping ? storedNamesOf(this.registry) : [];
    return {
      scope,
      state: this.#state,
      names: names.filter((name) => !this.#late.has(name)),
      wants: open.map(({ name }) => name),
      merges: this.#failures < MOST_MERGE_TRIES ? names.filter((name) => states.get(name)!.merge) : [],
      avoid: this.#avoid,
      prefer: open.find(({ from }) => from)?.from?.id ?? (this.starting ? this.#host.provider : undefined) ?? "",
      ...stored.length > 0 && { storage: { names: stored, wanted: false, saved: 0, ...this.keeper?.report } },
    };
  }

  /** Its report for the cut of `step`, if it has states. */
  report(step: Step): CopyReport | undefined {
    const { block, log, registry: { states } } = this;
    if (states.size === 0 || this.#closed) return undefined;
    const report: CopyReport = step.progress === "reached"
      ? {
        ...this.describe(),
        ancestry: log.ancestry,
        block: block &&
          { digest: block.digest(), hasRemnant: block.hasRemnant, clock: block.clock, byEntries: block.byEntries },
      }
      : {
        ...this.describe(),
        state: "busy",
        names: [...states.keys()],
        wants: [],
        ancestry: NO_ANCESTRY,
        block: undefined,
      };
    this.reported(step, report);
    return report;
  }

  reported(step: Step, { names, wants }: Pick<CopyReport, "names" | "wants">): void {
    step.names = [...names, ...wants];
    if (wants.length > 0) step.requests = this.#requests.take(wants);
  }

  decide(step: Step, decision: Decision | null): void {
    const { sources = [], contributions = [] } = decision?.assignment ?? {};
    invariant(step.decision === undefined, "a cut decides a copy once");
    step.decision = decision;
    if (decision && sources.length + contributions.length > 0) step.transfer = new Transfer(this.#host.tools, decision);
    if (this.#closed) step.transfer?.cancel();
    else if (step.progress === "reached") this.#host.resume(this.registry.name);
  }

  close(error: MusterError = new MusterError("closed", "The scope has been closed")): void {
    this.#closed = true;
    this.#cancelTimer();
    this.ready.reject(error);
    for (const step of this.#steps) {
      if (step.progress === "ahead") step.onReach?.(false);
      step.transfer?.cancel();
      this.#raiseDiscards(step);
    }
    this.#requests.settle(() => true, error);
    this.keeper?.stop(error);
  }

  #keep(): void {
    if (this.#keeping || storedNamesOf(this.registry).length === 0) return;
    const start = (startKeeper: StartKeeper): Keeper => {
      keeperCode.loaded = startKeeper;
      if (this.#closed) throw new MusterError("closed", "The scope has been closed");
      return this.keeper = startKeeper(this.#host.keeping, this);
    };
    const { loaded, load } = keeperCode;
    if (this.block?.storesTokens) tokenKeepers.set(this.block, this);
    this.#keeping = loaded && !this.#closed ? Promise.resolve(start(loaded)) : load!().then(start);
    this.#keeping.catch(() => {});
  }

  get #isOutOfDate(): boolean {
    return (this.#state === "stale" || this.#state === "broken") && this.registry.states.size > 0;
  }

  #fetchLate(name: string): void {
    this.#late.add(name);
    this.fetch(name).catch((error: MusterError) => {
      if (error.code === "state-failed") this.registry.raise({ kind: "error", error });
    });
  }

  #pass(step: Step): boolean {
    if (step.progress === "ahead") {
      invariant(this.#steps[0] === step, "a scope passes its cuts in order");
      step.progress = "reached";
      if (this.#state === "current" && step.side.safe === undefined) this.log.endEpoch(step.side.epoch, step.ballot);
      step.onReach?.(true);
    }
    if (step.progress === "reached" && step.decision !== undefined) this.#start(step);
    else if (step.outcome) this.#conclude(step, step.decision!, step.outcome.failure);
    return step.progress === "done";
  }

  #start(step: Step): void {
    const { decision, transfer } = step;
    if (!decision) return this.#finish(step);
    const { assignment, excluded } = decision;
    this.#period = decision.period;
    this.#noteWriter(decision.writer);
    if (this.keeper) step.ancestry = this.log.ancestry;
    this.log.status.legacy = decision.legacy;
    this.log.status.quorate = decision.period.quorum !== undefined;
    if (decision.legacy) this.block?.besideOlder?.();
    this.#missedCopy ??= decision.deserted;
    const isVoid = excluded !== undefined || assignment.postponed ||
      (assignment.buildsOnOwn && this.#state !== "current");
    if ((assignment.replace || isVoid) && this.#state === "current") this.#state = "stale";
    if (excluded?.error) this.#giveUp(excluded.error);
    // A member that has closed its scope could not say what the storage holds, and the next cut asks another.
    if (isVoid || decision.unreadable?.code === "closed") return this.#finish(step);
    if (decision.unreadable) return this.#conclude(step, decision, { error: decision.unreadable });
    const [unavailable] = assignment.unavailable;
    if (unavailable !== undefined) {
      const error = this.#lastError ?? new MusterError("state-failed", `Nobody could provide "${unavailable}"`);
      return this.#conclude(step, decision, { error });
    }
    this.#requests.refuseUnserved(step.requests, assignment.sources, this.#lastError);
    // A transfer that replaces the copy changes the ancestry with it.
    if (assignment.replace ? !transfer : this.#state === "current") {
      this.log.ancestry = decision.result(this.log.ancestry);
    }
    if (!transfer) return this.#conclude(step, decision, undefined);
    step.progress = "running";
    const { registry: { states }, log } = this;
    transfer.run({ states, log, block: decision.legacy ? undefined : this.block }).then((failure) => {
      step.outcome = { failure };
      if (this.#closed) this.#raiseDiscards(step);
      else this.#host.resume(this.registry.name);
    });
  }

  #noteWriter(writer: string | undefined): void {
    if (writer !== undefined && this.writer === undefined && storedNamesOf(this.registry).length === 0) {
      const subject = subjectOf(this.registry);
      this.#host.logger.warn(
        `Other members keep ${subject} in a storage, and this one names none: give it the same "storage", or ` +
          `nothing is saved or loaded while they are away`,
      );
    }
    this.writer = writer;
  }

  #conclude(step: Step, decision: Decision, failure: TransferFailure | undefined): void {
    const { assignment: { replace }, founding } = decision;
    if (failure?.provider) {
      this.#host.logger.warn(failure.error.message);
      this.#lastError = failure.error;
      if (replace && !founding) this.#missedCopy = failure.error.message;
      if (!failure.provider.gone) this.#avoid = [...this.#avoid, failure.provider.member.id];
    } else {
      this.#requests.settle((request) => step.requests.includes(request), failure?.error);
      if (!failure) { for (const { name } of step.requests) this.#late.delete(name); }
      if (replace && failure) {
        this.#giveUp(failure.error);
        this.#retryLater();
        // Another may be able to write the scope meanwhile.
        if (this.writer === this.#host.self && !decision.unreadable) this.#asksForCut = true;
      } else if (replace) this.#becomeCurrent(step, decision);
      if (replace || step.requests.length > 0) [this.#avoid, this.#lastError] = [[], undefined];
    }
    const discarded = step.transfer !== undefined && step.transfer.discards.length > 0;
    this.#raiseDiscards(step);
    this.#finish(step, discarded);
  }

  #becomeCurrent({ names }: Step, decision: Decision): void {
    const { registry, block } = this;
    const deserted = decision.founding ? this.#missedCopy : undefined;
    this.#state = "current";
    this.#begun = true;
    this.#missedCopy = undefined;
    this.#failures = 0;
    if (decision.assignment.lost) this.expectsUpdate = false;
    decision.replaced?.();
    for (const name of registry.states.keys()) {
      if (!names.includes(name) && !this.#late.has(name)) this.#fetchLate(name);
    }
    const subject = block ? `the ${block.kind} "${block.name}"` : `"${[...registry.states.keys()].join(`", "`)}"`;
    if (deserted) {
      const message = `${deserted}. No other member has ${subject}, so it starts anew: restore it if it held data`;
      registry.raise({ kind: "error", error: new MusterError("state-failed", message) });
    }
    if (decision.assignment.diverged) {
      const message =
        `This member's copy of ${subject} differed from the group's after the same updates, and has been ` +
        `replaced. This is a bug to report`;
      registry.raise({ kind: "error", error: new MusterError("state-diverged", message) });
    }
  }

  /** What a transfer has replaced is gone, also if the transfer or the connection ended before the rest was. */
  #raiseDiscards({ transfer }: Step): void {
    const { registry } = this;
    for (const discard of transfer?.discards.splice(0) ?? []) {
      const scope = (discard.block ? registry.parent! : registry).name.slice(1);
      registry.raise({ kind: "discarded", ...discard, scope });
    }
  }

  /** No provider could help. The copy stays as it is until it tries again, or until it is the best that is left. */
  #giveUp(error: MusterError): void {
    this.#state = "broken";
    this.#begun = true;
    this.ready.reject(error);
    if (!this.#host.failed(error)) this.registry.raise({ kind: "error", error });
  }

  /** The wait begins once a `set` that has outlasted its transfer has ended. */
  async #retryLater(): Promise<void> {
    const waitMs = Math.min(RETRY.firstMs * 2 ** this.#failures++, RETRY.mostMs);
    await this.log.loading;
    if (this.#closed) return;
    this.#after(waitMs, () => {
      if (this.#state === "broken") this.#state = "stale";
      this.#host.changed(this);
    });
  }

  #after(ms: number, then: () => void): () => void {
    this.#cancelTimer();
    return this.#cancelTimer = this.#host.tools.clock.after(ms, then);
  }

  #finish(step: Step, discarded = false): void {
    step.progress = "done";
    step.transfer?.cancel();
    for (const request of step.requests) request.taken = false;
    this.#steps = this.#steps.slice(1);
    this.keeper?.settled(step.ancestry ?? this.log.ancestry, discarded);
    this.#host.changed(this);
    if (step.decision?.assignment.replace) this.#host.resume(this.registry.name);
  }
}
