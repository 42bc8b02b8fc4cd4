import { MusterError } from "../../errors.ts";
import { type Deferred, deferred } from "../../waiting.ts";
import type { Ballot } from "../../wire/ballot.ts";
import type { Member } from "../api/member.ts";
import type { Namespace } from "../namespace.ts";
import type { Barrier } from "../receiving/mailbox.ts";
import type { Session } from "../session.ts";
import type { ScopeNote } from "./note.ts";
import type { Assignment } from "./plan.ts";
import { type Setback, Transfer } from "./transfer.ts";
import { type Footing, NO_FOOTING, NO_VERSION, type Version } from "./version.ts";

/** A wish for one state from another member, although this member's copy is current. */
interface Wish {
  readonly name: string;
  /** No other provider will do. */
  readonly from: Member | undefined;
  readonly granted: Deferred;
  /** Whether a transfer for it is planned or under way. */
  taken: boolean;
}

/** One assignment, from the cut's arrival until the mailbox has passed it. */
interface Job {
  assignment: Assignment;
  readonly transfer: Transfer;
  readonly wishes: readonly Wish[];
  cancel(): void;
}

/**
 * This member's copy of one scope's states, for one connection.
 *
 * It lives at two points of the event order. What it tells the others (`note`, `plan`) goes by the newest cut. What it
 * does to the state, and what it lets handlers see (`skipping`, `lacking`), goes by the cut that dispatch has reached.
 */
export class Replica {
  /** Resolves once the scope has its first state and view. */
  readonly ready: Deferred = deferred();
  /** Tells its notes from those of an earlier scope of the same name. */
  readonly serial: number;
  readonly #session: Session;
  readonly #namespace: Namespace;
  /** States that were declared too late to come with the first. */
  readonly #late = new Set<string>();
  /** Those that the mailbox has not passed. */
  readonly #jobs = new Set<Job>();
  #wishes: Wish[] = [];
  /** The newest job that replaces the copy, while it has not ended. */
  #replacing: Job | undefined;
  #avoid: string[] = [];
  #lastError: MusterError | undefined;
  /** Whether dispatch has begun, with a state if one was declared by then. */
  #begun = false;
  #stale = false;
  /** Set when no provider could help. The copy then takes no part until `fetch` is called. */
  #broken = false;
  #origin: Ballot = "";
  #version: Version = NO_VERSION;
  #footing: Footing = NO_FOOTING;

  constructor(session: Session, namespace: Namespace) {
    this.#session = session;
    this.#namespace = namespace;
    this.serial = session.outbox.nextNumber();
    if (session.stopped) this.ready.reject(session.refusal);
  }

  /** The scope has states, and has yet to get them for the first time. */
  get blank(): boolean {
    return !this.#begun && this.#namespace.states.size > 0;
  }

  /** Multicasts are left to the coming snapshot. */
  get skipping(): boolean {
    return this.blank || (this.#stale && this.#namespace.updatesOnly);
  }

  /** Views, unicasts and requests wait for the coming snapshot. */
  get lacking(): boolean {
    return this.skipping && !this.#broken;
  }

  /** Whether it needs a cut that is not on its way. */
  get needsCut(): boolean {
    const outdated = (this.blank || this.#stale) && !this.#replacing;
    return !this.#broken && this.#namespace.states.size > 0 && (outdated || this.#wishes.some((wish) => !wish.taken));
  }

  note(stalled: boolean): ScopeNote | undefined {
    const { name: scope, states, updated } = this.#namespace;
    if (states.size === 0 || this.#broken) return undefined;
    const open = this.#wishes.filter((wish) => !wish.taken);
    const names = [...states.keys()];
    return {
      scope,
      serial: this.serial,
      status: this.#replacing ? "fetching" : this.blank || this.#stale ? "stale" : "current",
      blank: this.blank,
      names: names.filter((name) => !this.#late.has(name)),
      wants: open.map((wish) => wish.name),
      merges: names.filter((name) => states.get(name)!.merge),
      providers: this.#replacing?.transfer.providers ?? [],
      avoid: this.#avoid,
      prefer: open.find((wish) => wish.from)?.from?.id ?? (this.blank ? this.#session.provider : undefined),
      origin: this.#origin,
      version: this.#version,
      footing: this.#footing,
      updated,
      stalled,
    };
  }

  noteUpdate(): void {
    if (this.#namespace.updated) return;
    this.#namespace.updated = true;
    this.#changed();
  }

  /** A `total` message has arrived. It may be confirmed just after this member has reported, so it counts from now. */
  expectUpdate(): void {
    if (!this.skipping) this.noteUpdate();
  }

  viewShown(): void {
    this.#begun = true;
    this.ready.resolve();
    this.#session.states.readinessChanged();
  }

  declared(name: string): void {
    if (this.#begun || this.#replacing) {
      this.#late.add(name);
      this.fetch(name).catch((error: MusterError) => {
        if (error.code === "state-failed") this.#namespace.raise({ kind: "error", error });
      });
    }
    this.#session.outbox.review();
    this.#changed();
  }

  withdrawn(name: string): void {
    this.#late.delete(name);
    this.#grant(this.#wishes.filter((wish) => wish.name === name));
    this.#session.inbox.resume(this.#namespace.name);
    this.#session.outbox.review();
  }

  fetch(name: string, from?: Member): Promise<void> {
    const wish = { name, from, granted: deferred(), taken: false };
    this.#wishes.push(wish);
    this.#broken = false;
    this.#changed();
    return wish.granted.promise;
  }

  /** A cut has arrived. Returns the barrier at which to `capture` for others, and then do this member's part. */
  plan(
    epoch: Ballot,
    before: Ballot,
    note: ScopeNote,
    assignment: Assignment,
    capture: (usable: boolean) => void,
  ): Barrier {
    const { replace, sources, version } = assignment;
    const wishes = this.#wishes.filter((wish) => !wish.taken && note.wants.includes(wish.name));
    const transfer = new Transfer(this.#session, this.#namespace, epoch, sources);
    const cancel = (): void => {
      if (progress === "ahead") capture(false);
      transfer.cancel();
    };
    const job: Job = { assignment, wishes, transfer, cancel };
    this.#jobs.add(job);
    for (const wish of wishes) wish.taken = true;
    this.#footing = assignment.footing;
    if (note.status === "current") this.#origin = before;
    if (replace) {
      if (note.status === "current") this.#version = assignment.own;
      this.#replacing = job;
    } else if (this.#replacing) this.#replacing.assignment = { ...this.#replacing.assignment, version };
    else if (!this.#stale && !this.blank) this.#version = version;
    let progress: "ahead" | "running" | "done" = "ahead";
    const pass = (): boolean => {
      if (progress !== "ahead") return progress === "done";
      // A copy that others were told to take, although it is blank or stale, is the best that the group has.
      capture(assignment.chosen || !(this.blank || this.#stale));
      const refusal = this.#refusal(job);
      progress = refusal || sources.length === 0 ? "done" : "running";
      if (replace) this.#stale = true;
      if (progress === "done") this.#conclude(job, refusal);
      else {
        transfer.run().then((setback) => {
          progress = "done";
          this.#conclude(job, setback);
        });
      }
      return progress === "done";
    };
    return { kind: "barrier", pass };
  }

  close(error: MusterError = new MusterError("closed", "The scope has been closed")): void {
    this.ready.reject(error);
    for (const { cancel } of this.#jobs) cancel();
    this.#grant(this.#wishes, error);
  }

  /** Why a job cannot even start. */
  #refusal({ assignment: { sources, unavailable }, wishes }: Job): Setback | undefined {
    if (unavailable.length > 0) {
      return { error: this.#lastError ?? new MusterError("state-failed", `Nobody could provide "${unavailable[0]}"`) };
    }
    for (const { name, from } of wishes) {
      if (!from || sources.some((source) => source.name === name && source.providers.includes(from.id))) continue;
      const message =
        `${from.name} cannot provide the state "${name}": it has left, is an observer or does not have it`;
      this.#grant(
        wishes.filter((wish) => wish.from === from),
        this.#lastError ?? new MusterError("state-failed", message),
      );
    }
    return undefined;
  }

  #conclude(job: Job, setback: Setback | undefined): void {
    const { assignment, wishes, transfer } = job;
    const namespace = this.#namespace;
    transfer.cancel();
    this.#jobs.delete(job);
    if (this.#session.stopped || namespace.closed) return;
    if (this.#replacing === job) this.#replacing = undefined;
    if (setback?.provider) {
      this.#session.logger.warn(setback.error.message);
      this.#lastError = setback.error;
      if (!setback.provider.gone) this.#avoid.push(setback.provider.member.id);
      for (const wish of wishes) wish.taken = false;
    } else if (setback) this.#giveUp(job, setback.error);
    else {
      if (assignment.replace) {
        // Its updates, also those of an earlier connection, went with the copy that has been replaced.
        if (assignment.lost && !assignment.chosen && assignment.sources.length > 0) namespace.updated = false;
        this.#stale = false;
        this.#begun = true;
        this.#version = assignment.version;
        namespace.updated ||= assignment.updated;
      }
      for (const { name } of wishes) this.#late.delete(name);
      this.#grant(wishes);
    }
    if (!setback?.provider && (assignment.replace || wishes.length > 0)) {
      this.#avoid = [];
      this.#lastError = undefined;
    }
    if (!assignment.replace && assignment.sources.length === 0) return;
    this.#session.inbox.resume(namespace.name);
    this.#session.outbox.review();
    this.#changed();
  }

  #giveUp({ assignment, wishes }: Job, error: MusterError): void {
    this.#grant(wishes, error);
    if (!assignment.replace) return;
    this.#broken = this.#begun = true;
    this.ready.reject(error);
    if (!this.#session.states.failed(error)) this.#namespace.raise({ kind: "error", error });
  }

  #grant(wishes: readonly Wish[], error?: MusterError): void {
    if (wishes.length === 0) return;
    for (const { granted } of wishes) {
      if (error) granted.reject(error);
      else granted.resolve();
    }
    this.#wishes = this.#wishes.filter((wish) => !wishes.includes(wish));
    this.#changed();
  }

  #changed(): void {
    this.#session.states.noteChanged();
  }
}
