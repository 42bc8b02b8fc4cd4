import { invariant } from "../../base/invariant.ts";
import { type Ballot, makeBallot } from "../../wire/ballot.ts";
import type { Contact, ControlBody, Cut, SignedReport } from "../../wire/control.ts";
import type { Context } from "../common/context.ts";
import { Retry } from "../common/retry.ts";
import { planCut } from "./cut.ts";

/** The leader's half of one view change: propose, collect the reports, send the cut, collect the readies, install. */
export class Round {
  readonly ballot: Ballot;
  readonly participants: readonly Contact[];
  readonly #context: Context;
  readonly #send: (to: Contact, body: ControlBody) => void;
  readonly #failed: readonly string[];
  readonly #ids: ReadonlySet<string>;
  readonly #reports = new Map<string, SignedReport>();
  readonly #ready = new Set<string>();
  readonly #retry: Retry;
  #cut: Cut | undefined;
  /** When the current step began. */
  stepAt: number;

  constructor(
    context: Context,
    participants: readonly Contact[],
    failed: readonly string[],
    send: (to: Contact, body: ControlBody) => void,
  ) {
    this.ballot = makeBallot(++context.counter, context.self.id);
    invariant(this.ballot > context.ballot, "a round has a higher ballot than its leader's epoch");
    this.participants = participants;
    this.#ids = new Set(participants.map(({ id }) => id));
    this.stepAt = context.now;
    this.#context = context;
    this.#failed = failed;
    this.#send = send;
    this.#retry = new Retry(context);
    this.#ask();
  }

  /** The participants that the current step waits for. */
  get awaited(): Contact[] {
    if (this.#cut) return this.participants.filter(({ id }) => !this.#ready.has(id));
    // One that was ready for a cut which another has installed must install it too, and report from there. Otherwise
    // the death of that cut's leader would look like a partition.
    const installed = new Set([...this.#reports.values()].map((report) => report.epoch));
    return this.participants.filter(({ id }) => {
      const report = this.#reports.get(id);
      return !report || (report.ready !== undefined && installed.has(report.ready));
    });
  }

  includes(id: string): boolean {
    return this.#ids.has(id);
  }

  /** False when the report voids the cut, since its member has moved to another epoch. */
  receiveReport(from: string, report: SignedReport): boolean {
    const before = this.#reports.get(from);
    if (!this.includes(from) || (before && report.epoch <= before.epoch)) return true;
    if (this.#cut) return false;
    this.#reports.set(from, report);
    if (this.#reports.size < this.participants.length) return true;
    if (this.awaited.length === 0) {
      this.#cut = planCut(this.ballot, [...this.#reports.values()], this.#failed);
      this.stepAt = this.#context.now;
      this.#retry.reset();
    }
    this.#ask();
    return true;
  }

  receiveReady(from: string): void {
    if (!this.#cut || !this.includes(from) || this.#ready.has(from)) return;
    this.#ready.add(from);
    if (this.#ready.size < this.participants.length) return;
    for (const participant of this.participants) this.#send(participant, { type: "install", ballot: this.ballot });
  }

  poll(): void {
    if (this.#retry.due()) this.#ask();
  }

  #ask(): void {
    const { ballot } = this;
    const members = [...this.#ids];
    for (const participant of this.awaited) {
      const missed = this.#reports.get(participant.id)?.ready;
      if (this.#cut) this.#send(participant, this.#cut);
      else if (missed) this.#send(participant, { type: "install", ballot: missed });
      // The proposal is repeated after an install too: it draws the new report, should that be lost.
      if (!this.#cut) {
        this.#send(participant, { type: "propose", ballot, address: this.#context.self.address, members });
      }
    }
  }
}
