/**
 * Settles every scope's copies at one cut: exchanges the reports, plans each scope, and captures what others will read.
 *
 * Dispatch stands still until the reports are in, which takes one or two message delays. A scope whose only copy on some
 * side is still in a transfer waits on alone for that member's late report. So does one that needs its stored copy.
 *
 * A later cut may lose members that have not reported. The rest then go on without them, as a new _attempt_. Those that
 * were lost may settle on another copy, so an attempt has a key of its own, and its receipts count only with each other.
 */
import { MusterError, reasonOf } from "../../base/errors.ts";
import { invariant } from "../../base/invariant.ts";
import { type Deferred, deferred } from "../../base/waiting.ts";
import type { Checkpoint, Progress } from "../../messaging/receive/inbox.ts";
import type { Peer } from "../../messaging/roster.ts";
import { type Ballot, isFresh } from "../../wire/ballot.ts";
import type { Cut, EpochSide } from "../../wire/control.ts";
import { awaitedHolders, type CutMember, findCopies, type Holder } from "./copies.ts";
import { Exchange, type ExchangeMessage } from "./exchange.ts";
import type { HistoryAges } from "./history.ts";
import type { Inquiry, StoredOffer } from "./keeping.ts";
import type { Offers } from "./offers.ts";
import { type Contribution, KEEP, planScope, planWithoutStorage, type ScopePlan } from "./plan.ts";
import { rankCopies } from "./ranking.ts";
import type { Replica } from "./replica.ts";
import { type CopyReport, decodeReport, type EncodedReport, encodeReport } from "./report.ts";
import { joinSlices } from "./slices.ts";
import { type Capture, Snapshot } from "./snapshot.ts";
import type { Step } from "./step.ts";
import { inquiryOf, storedEpoch, writerOf } from "./stored_copy.ts";
import type { Period } from "./update_log.ts";

/** What a settlement needs of its connection. */
export interface SettlementHost {
  readonly self: string;
  readonly offers: Offers;
  now(): number;
  pause(): Promise<void> | undefined;
  encode(replica: Replica, report: CopyReport): EncodedReport;
  multicast(cut: Ballot, message: ExchangeMessage): void;
  /** Runs `checkpoint` in its turn among the events, or with none lets the one that waits try again. */
  schedule(checkpoint?: Checkpoint): void;
}

/** What is known of a cut when it arrives. */
export interface CutFacts {
  readonly cut: Cut;
  readonly quorum: number;
  /** What these members count for, against `quorum`. */
  readonly votesOf: (ids: readonly string[]) => number;
  /** Present if the view is a quorum of more than one. */
  readonly histories: readonly Ballot[] | undefined;
  readonly ages: HistoryAges;
  /** The members that will report, in view order. */
  readonly participants: readonly CutMember[];
  readonly peers: ReadonlyMap<string, Peer>;
}

interface Attempt {
  readonly period: Period;
  readonly participants: readonly CutMember[];
}

/** A scope of this member's that has yet to be planned. */
interface Pending {
  readonly replica: Replica;
  readonly step: Step;
  /** Made when a reader has to wait for the plan. */
  planned?: Deferred;
  /** By member: its late report, if its scope was still open, and the attempt during which that came. */
  late?: Map<string, { readonly report: CopyReport | undefined; readonly attempt: number }>;
  /** By attempt: what its reader has found in the storage, if that came during the attempt. */
  findings?: Map<number, Finding>;
  /** The last attempt for which this member has asked the storage, and what it has to offer since. */
  consulted?: { readonly attempt: number; offer?: StoredOffer };
}

type Finding = Extract<ExchangeMessage, { type: "stored" }>;

export class Settlement implements Checkpoint {
  /** Resolves once every scope has been planned. */
  readonly done: Deferred = deferred();
  readonly #host: SettlementHost;
  readonly #facts: CutFacts;
  readonly #exchange: Exchange;
  readonly #attempts: Attempt[];
  readonly #pending = new Map<string, Pending>();
  /** The view's voters that have stayed with this member since. */
  #voters: readonly string[];
  /** The attempt during which the exchange ended. */
  #exchangedIn: number | undefined;
  #unplanned: Iterator<Pending> | undefined;
  #submitted = false;
  #passed = false;

  constructor(host: SettlementHost, facts: CutFacts, steps: Iterable<readonly [Replica, Step]>) {
    const { cut, participants } = facts;
    this.#host = host;
    this.#facts = facts;
    this.#voters = cut.members.filter(({ observer }) => !observer).map(({ id }) => id);
    this.#attempts = [{ period: periodOf(facts), participants }];
    this.#exchange = new Exchange(
      host.self,
      participants.map(({ id }) => id),
      (message) => host.multicast(cut.ballot, message),
    );
    for (const [replica, step] of steps) this.#pending.set(replica.registry.name, { replica, step });
  }

  pass(deadline: number): Progress {
    if (!this.#submitted) this.#submit();
    if (this.#exchangedIn === undefined) return "waiting";
    this.#unplanned ??= this.#pending.values();
    for (let next; !(next = this.#unplanned.next()).done;) {
      if (!this.#plan(next.value)) this.#reportLate(next.value);
      if (this.#host.now() >= deadline) return "busy";
    }
    this.#passed = true;
    return this.#review([]);
  }

  /** Resolves once a scope has been planned, and so its offers made. */
  planned(scope: string): Promise<void> | undefined {
    const pending = this.#pending.get(scope);
    return pending && (pending.planned ??= deferred()).promise;
  }

  receive(from: string, message: ExchangeMessage): void {
    if (message.type === "stored") return this.#found(message);
    if (message.type !== "late") {
      this.#exchange.receive(from, message);
      return this.#noteExchanged();
    }
    const pending = this.#pending.get(message.scope);
    if (!pending || pending.late?.has(from)) return;
    (pending.late ??= new Map()).set(from, { report: decodeReport(message.bytes), attempt: this.#attempts.length - 1 });
    this.#planAgain([pending]);
  }

  /** A later cut has arrived, in which this member is on `side`. */
  cutArrived({ ballot, sides }: Cut, side: EpochSide): void {
    const before = this.#attempts.at(-1)!.participants;
    const participants = before.filter(({ id }) => side.members.includes(id));
    this.#voters = this.#voters.filter((id) => side.members.includes(id));
    if (participants.length === before.length) return;
    const { key, epoch, quorum } = this.#attempts[0].period;
    const voters = this.#facts.votesOf(this.#voters);
    const period = {
      key: `${key}/${ballot}/${sides.indexOf(side)}`,
      epoch,
      attempt: ballot,
      quorum: quorum && voters >= this.#facts.quorum ? { ...quorum, voters } : undefined,
    };
    this.#attempts.push({ period, participants });
    this.#exchange.retain(participants.map(({ id }) => id));
    this.#noteExchanged();
    this.#planAgain([...this.#pending.values()]);
  }

  #found(finding: Finding): void {
    const pending = this.#pending.get(finding.scope);
    const attempt = this.#attempts.length - 1;
    if (!pending || finding.key !== this.#attempts[attempt].period.key || pending.findings?.has(attempt)) return;
    (pending.findings ??= new Map()).set(attempt, finding);
    this.#planAgain([pending]);
  }

  /** Reads the storage, and tells all what it holds. */
  async #consult(pending: Pending, attempt: number, own: CopyReport, inquiry: Inquiry): Promise<void> {
    const consulted: Pending["consulted"] = pending.consulted = { attempt };
    const { key } = this.#attempts[attempt].period;
    let finding: Finding = { type: "stored", scope: own.scope, key, bytes: new Uint8Array(), wins: false };
    try {
      const offer = consulted.offer = await pending.replica.consult(inquiry);
      if (offer) {
        const { names, ancestry, wins } = offer;
        // No copy in memory has this digest, so each loads it.
        const block = pending.replica.block && { digest: -1, hasRemnant: false };
        const report = { ...own, state: "stale", names, wants: [], avoid: [], block, ancestry } as const;
        finding = { ...finding, bytes: encodeReport({ ...report, storage: undefined }).bytes, wins };
      }
    } catch (cause) {
      const invalid = (cause as MusterError).code === "storage-invalid";
      const code = pending.replica.closed ? "closed" : invalid ? "storage-invalid" : "storage-failed";
      finding = { ...finding, fault: { code, message: reasonOf(cause).slice(0, 2000) } };
    }
    this.#host.multicast(this.#facts.cut.ballot, finding);
  }

  #submit(): void {
    const reports: EncodedReport[] = [];
    for (const [scope, { replica, step }] of this.#pending) {
      const report = replica.report(step);
      if (report) reports.push(this.#host.encode(replica, report));
      else {
        this.#pending.delete(scope);
        replica.decide(step, null);
      }
    }
    this.#submitted = true;
    this.#exchange.submit(reports);
  }

  #noteExchanged(): void {
    if (this.#exchangedIn !== undefined || !this.#exchange.complete) return;
    this.#exchangedIn = this.#attempts.length - 1;
    this.#host.schedule();
  }

  /** Planning runs users' `get`, so it waits for its turn among the events. */
  #planAgain(scopes: readonly Pending[]): void {
    if (this.#unplanned) this.#host.schedule({ pass: () => this.#review(scopes) });
  }

  #review(scopes: readonly Pending[]): Progress {
    for (const pending of scopes) if (this.#pending.has(pending.replica.registry.name)) this.#plan(pending);
    if (this.#passed && this.#pending.size === 0) this.done.resolve();
    return "passed";
  }

  /** Others may be waiting to hear what a busy copy has become. */
  #reportLate({ replica, step }: Pending): void {
    const { self, encode, multicast } = this.#host;
    const scope = replica.registry.name;
    if (this.#exchange.reportsOn(scope)(self)?.state !== "busy") return;
    const send = (): void => {
      if (step.decision !== undefined) return;
      const report = replica.report(step);
      multicast(step.ballot, { type: "late", scope, bytes: report ? encode(replica, report).bytes : new Uint8Array() });
    };
    if (step.progress === "ahead" && !replica.registry.closed) step.onReach = send;
    else send();
  }

  /** Plans a scope in the first attempt during which all had come that it needs. False if there is none yet. */
  #plan(pending: Pending): boolean {
    const reportOf = this.#exchange.reportsOn(pending.replica.registry.name);
    for (let index = this.#exchangedIn!; index < this.#attempts.length; index++) {
      const attempt = this.#attempts[index];
      let holders: Holder[] = [];
      for (const member of attempt.participants) {
        const report = reportOf(member.id);
        if (report) holders.push({ member, report });
      }
      const awaited = awaitedHolders(holders);
      if (awaited.some(({ member }) => (pending.late?.get(member.id)?.attempt ?? Infinity) > index)) continue;
      if (awaited.length > 0) {
        holders = holders.flatMap((holder) => {
          const report = awaited.includes(holder) ? pending.late!.get(holder.member.id)!.report : holder.report;
          return report ? [{ member: holder.member, report }] : [];
        });
      }
      const writer = writerOf(holders);
      const { quorum, ages } = this.#facts;
      const inquiry = writer && inquiryOf(holders, rankCopies(findCopies(holders), quorum, ages), this.#newHistory);
      const finding = inquiry && pending.findings?.get(index);
      if (inquiry && !finding) {
        const isDue = index === this.#attempts.length - 1 && pending.consulted?.attempt !== index;
        if (isDue && writer.member.id === this.#host.self) this.#consult(pending, index, writer.report, inquiry);
        continue;
      }
      this.#decide(pending, holders, attempt, finding, inquiry);
      return true;
    }
    return false;
  }

  get #newHistory(): boolean {
    return this.#facts.histories?.[0] === this.#facts.cut.ballot;
  }

  #decide(
    pending: Pending,
    holders: readonly Holder[],
    { period, participants }: Attempt,
    finding: Finding | undefined,
    inquiry: Inquiry | undefined,
  ): void {
    const { replica, step, planned } = pending;
    const { quorum, ages, peers } = this.#facts;
    const scope = replica.registry.name;
    const own = holders.find(({ member }) => member.id === this.#host.self);
    this.#pending.delete(scope);
    planned?.resolve();
    if (!own) return replica.decide(step, null);
    const writer = writerOf(holders);
    const report = finding && finding.bytes.length > 0 ? decodeReport(finding.bytes) : undefined;
    const stored = report && { reader: writer!, report, wins: finding!.wins };
    const context = { key: period.key, quorum, ages, newHistory: this.#newHistory };
    const fault = inquiry?.vital ? finding?.fault : undefined;
    const plan = fault ? planWithoutStorage(holders, context) : planScope(holders, context, stored);
    // A voter that was lost may have a copy, and apply this view's updates to it. The cut that lost it founds anew.
    const postponed = plan.founding && votersIn(participants) < votersIn(this.#facts.participants);
    if (!postponed) this.#offer(pending, holders, plan, period.key);
    // A late report that was not awaited has asked for nothing.
    if (own.report.state === "busy") { for (const request of step.requests.splice(0)) request.taken = false; }
    replica.decide(step, {
      scope,
      epoch: period.key,
      period,
      assignment: postponed ? { ...KEEP, postponed } : plan.assignmentOf(own),
      legacy: false,
      founding: plan.founding,
      deserted: postponed ? this.#desertion(participants) : undefined,
      winner: plan.ancestries?.winner,
      result: (ancestry) => plan.ancestries?.result ?? ancestry,
      peerOf: (id) => peers.get(id)!,
      writer: writer?.member.id,
      unreadable: fault && new MusterError(fault.code, fault.message),
    });
  }

  /** A provider stands at the cut, so it captures at once. */
  #offer({ replica, step, consulted }: Pending, holders: readonly Holder[], plan: ScopePlan, epoch: string): void {
    const { self, offers } = this.#host;
    const wanted = new Map<string, { readonly readers: Peer[]; readonly contribution?: Contribution }>();
    const add = (reader: CutMember, name: string, contribution?: Contribution): void => {
      if (!wanted.has(name)) wanted.set(name, { readers: [], contribution });
      wanted.get(name)!.readers.push(this.#facts.peers.get(reader.id)!);
    };
    for (const holder of holders) {
      const { sources, contributions } = plan.assignmentOf(holder);
      for (const { name, providers, stored } of sources) {
        if (providers.some((id, index) => id === self && index !== stored)) add(holder.member, name);
        if (stored === undefined || providers[stored] !== self) continue;
        const key = { epoch: storedEpoch(epoch), scope: replica.registry.name, name };
        offers.promise(key, [this.#facts.peers.get(holder.member.id)!])(consulted?.offer?.capture(name));
      }
      for (const part of contributions) if (part.provider === self) add(holder.member, part.name, part);
    }
    invariant(wanted.size === 0 || step.progress === "reached", "a copy is captured exactly at the cut");
    for (const [name, { readers, contribution }] of wanted) {
      offers.promise({ epoch, scope: replica.registry.name, name }, readers)(
        this.#capture(replica, name, contribution),
      );
    }
  }

  #capture({ block, registry }: Replica, name: string, contribution: Contribution | undefined): Capture | undefined {
    const state = registry.states.get(name);
    if (!block) return state && Snapshot.ofState(name, state);
    const slices = contribution ? block.contribution(contribution.parting) : block.snapshot();
    return () => Snapshot.ofStream(joinSlices(slices, this.#host.pause));
  }

  /** Says so if all the running members that might have had a copy were lost before they had reported. */
  #desertion(remaining: readonly CutMember[]): string | undefined {
    const isRunning = ({ observer, side }: CutMember): boolean => !observer && !isFresh(side.epoch);
    const lost = remaining.some(isRunning) ? undefined : this.#facts.participants.find(isRunning);
    return lost && `${lost.name} left before it had handed over its state`;
  }
}

function votersIn(members: readonly CutMember[]): number {
  return members.filter(({ observer }) => !observer).length;
}

/** The epoch that a cut begins, if nobody is lost before it is settled. */
export function periodOf({ cut, histories, votesOf }: Pick<CutFacts, "cut" | "histories" | "votesOf">): Period {
  const voters = votesOf(cut.members.map(({ id }) => id));
  return { key: cut.ballot, epoch: cut.ballot, attempt: "", quorum: histories && { voters, histories } };
}
