/**
 * Decides who leads a view change, when, and with whom. One kind of round serves join, leave, crash and merge.
 *
 * The first member that this one believes alive is its leader. A member follows anybody else only into a view that
 * keeps all whom it believes alive, so two rivals never take turns at pulling the group over to their side.
 */
import { Queue } from "../../base/queue.ts";
import { type Ballot, isFresh, leaderOf } from "../../wire/ballot.ts";
import type { Contact, Control, ControlBody, Decline, Propose } from "../../wire/control.ts";
import type { Context } from "../common/context.ts";
import type { FailureDetector } from "../detection/failure_detector.ts";
import type { Neighbours } from "../detection/neighbours.ts";
import type { Traffic } from "../streams/traffic.ts";
import { MergePolicy } from "./merge_policy.ts";
import { type CutSide, Participant } from "./participant.ts";
import { Round } from "./round.ts";

export class Membership {
  readonly participant: Participant;
  readonly #context: Context;
  readonly #traffic: Traffic;
  readonly #detector: FailureDetector;
  readonly #neighbours: Neighbours;
  readonly #mergePolicy: MergePolicy;
  readonly #install: (cutSide: CutSide) => void;
  /** What this member, as leader, sends to itself. */
  readonly #loopback = new Queue<Control>();
  #round: Round | undefined;
  /** This member, or another of this epoch, needs a round although nobody has come or gone. */
  #wanted = false;
  #requested = false;
  /** Since when this member has told its leader of a failure, with no round to show for it. */
  #unheededSince: number | undefined;

  constructor(
    context: Context,
    parts: { traffic: Traffic; detector: FailureDetector; neighbours: Neighbours },
    install: (cutSide: CutSide) => void,
  ) {
    this.#context = context;
    this.#traffic = parts.traffic;
    this.#detector = parts.detector;
    this.#neighbours = parts.neighbours;
    this.#install = install;
    this.#mergePolicy = new MergePolicy(context, parts.neighbours);
    this.participant = new Participant(context, parts.traffic, this.#send, (id) => parts.neighbours.revisionOf(id));
  }

  /** Whether this member needs its leader to start a round. */
  get wantsRound(): boolean {
    return !this.participant.leader && (this.#requested || this.#traffic.multicast.frozen);
  }

  /** Asks for a round even if nobody comes or goes. The next epoch, whatever its cause, answers the request. */
  request(): void {
    this.#requested = true;
  }

  /** Installs `ballot` if this member is ready for it. A member that is in that epoch shows that everybody was. */
  catchUp(ballot: Ballot): void {
    const { ready } = this.participant;
    if (ready?.cut.ballot !== ballot) return;
    if (this.#round && this.#round.ballot <= ballot) this.#round = undefined;
    this.#wanted = this.#requested = false;
    this.#install(ready);
    // A higher round that is under way was proposed without the newcomers, and would throw them out again.
    const { leader, promised } = this.participant;
    if (!leader || ready.cut.sides.length === 1) return;
    this.participant.abandon();
    this.#decline(leader, promised);
  }

  /** The members of other groups that pass `test` have stopped. */
  lose(test: (contact: Contact) => boolean): void {
    const isStranger = (contact: Contact) => !this.#context.epoch.ranks.has(contact.id) && test(contact);
    this.#neighbours.forget(test);
    if (this.#round?.participants.some(isStranger)) this.#retreat();
    else if (this.participant.leader && isStranger(this.participant.leader)) this.participant.abandon();
  }

  /** This member did not run for `durationMs`, so the others are not late. */
  excuse(durationMs: number): void {
    if (this.#round) this.#round.stepAt += durationMs;
    this.participant.stepAt += durationMs;
    if (this.#unheededSince !== undefined) this.#unheededSince += durationMs;
  }

  receive(from: string, control: Control): void {
    const context = this.#context;
    const round = this.#round;
    switch (control.type) {
      case "status":
        if (control.wantsRound && control.epoch === context.ballot && !this.participant.leader) this.#wanted = true;
        return;
      case "propose":
        return this.#consider(from, control);
      case "cut":
        return this.participant.receiveCut(control);
      case "install":
        return this.catchUp(control.ballot);
      case "decline":
        return this.#declined(from, control);
      case "report":
        if (round?.ballot !== control.ballot) this.#dismiss(control.member, control.ballot);
        else if (!round.receiveReport(from, control)) this.#start([]);
        return;
      case "ready":
        if (round?.ballot === control.ballot) round.receiveReady(from);
        else this.#dismiss(context.epoch.members.find(({ id }) => id === from), control.ballot);
    }
  }

  poll(): void {
    do {
      for (let control; (control = this.#loopback.shift());) this.receive(this.#context.self.id, control);
      this.#steer();
      this.#round?.poll();
      this.participant.poll();
    } while (this.#loopback.length > 0);
  }

  readonly #send = (to: Contact, body: ControlBody): void => {
    const context = this.#context;
    if (to.id === context.self.id) this.#loopback.push({ ...body, to: to.id, epoch: context.ballot });
    else context.send(to, body);
  };

  #consider(from: string, proposal: Propose): void {
    const context = this.#context;
    const { ballot, members } = proposal;
    const { participant } = this;
    if (!members.includes(context.self.id) || ballot === context.ballot) return;
    const proposer = { id: from, address: proposal.address };
    if (ballot !== participant.promised && from !== this.#detector.leader && from !== context.self.id) {
      const named = new Set(members);
      const agrees = context.epoch.members.every(({ id }) => named.has(id) === this.#detector.isHealthy(id));
      // A member of our view that takes over may only be ahead of us in its suspicion, and will ask again. A refusal
      // would make it bid higher, and two rivals would then restart each other's rounds before either could time out.
      if (!agrees) return context.epoch.ranks.has(from) ? undefined : this.#decline(proposer, ballot);
    }
    if (ballot < participant.promised) return this.#decline(proposer, ballot);
    if (this.#round && this.#round.ballot < ballot) this.#round = undefined;
    participant.accept(proposal);
  }

  #declined(from: string, { ballot }: Decline): void {
    if (this.#round?.ballot === ballot && this.#round.includes(from)) this.#retreat();
    else if (leaderOf(ballot) === from) this.participant.abandon(ballot);
  }

  #decline(to: Contact, ballot: Ballot): void {
    this.#send(to, { type: "decline", ballot, counter: this.#context.counter });
  }

  /** Answers a member that still waits on a round which this one led and has finished or given up. */
  #dismiss(member: Contact | undefined, ballot: Ballot): void {
    if (!member) return;
    if (ballot === this.#context.ballot) this.#send(member, { type: "install", ballot });
    else this.#decline(member, ballot);
  }

  #steer(): void {
    const { epoch, self } = this.#context;
    const { participant } = this;
    this.#expectRound();
    if (this.#round) return this.#supervise(this.#round);
    if (participant.leader) this.#watch(participant.leader);
    if (this.#detector.leader !== self.id) return;
    if (this.#detector.survivors().length < epoch.members.length) return this.#start([]);
    if (participant.leader) return;
    const invitees = this.#mergePolicy.invitees();
    if (invitees) this.#start(invitees);
    else if (!isFresh(epoch.ballot) && (this.#wanted || this.wantsRound)) this.#start([]);
  }

  /** Passes over a leader that leaves a failure unanswered. It may believe that another member leads. */
  #expectRound(): void {
    const context = this.#context;
    const gossip = this.#round || this.participant.leader ? undefined : this.#detector.gossip();
    const failed = gossip && gossip.suspects.length + gossip.crashed.length + gossip.left.length > 0;
    this.#unheededSince = failed ? this.#unheededSince ?? context.now : undefined;
    if (this.#unheededSince === undefined || !context.due(this.#unheededSince + 3 * context.settings.suspectMs)) return;
    this.#unheededSince = undefined;
    this.#detector.condemn(this.#detector.leader, "unresponsive");
  }

  /** Stops following a leader that has failed, or that takes much longer over a step than a working one allows itself. */
  #watch({ id }: Contact): void {
    const context = this.#context;
    const { participant } = this;
    const { suspectMs } = context.settings;
    const ours = context.epoch.ranks.has(id);
    if (ours && !this.#detector.isHealthy(id)) return participant.abandon();
    if (!context.due(participant.stepAt + (ours ? 3 * suspectMs : suspectMs / 2))) return;
    this.#detector.condemn(id, "unresponsive");
    participant.abandon();
  }

  #supervise(round: Round): void {
    const context = this.#context;
    const { epoch, settings } = context;
    const kept = new Set(this.#detector.survivors().map(({ id }) => id));
    if (round.participants.some(({ id }) => epoch.ranks.has(id) && !kept.has(id))) return this.#start([]);
    // The group stands still meanwhile, so outsiders get much less time than it takes to suspect a member.
    if (round.participants.some(({ id }) => !epoch.ranks.has(id))) {
      if (!context.due(round.stepAt + settings.suspectMs / 4)) return;
      const silent = new Set(round.awaited.map(({ id }) => id));
      if (isFresh(epoch.ballot)) this.#neighbours.forget(({ id }) => silent.has(id));
      else this.#neighbours.shun(silent);
      return this.#retreat();
    }
    if (!context.due(round.stepAt + 2 * settings.suspectMs)) return;
    // If a holder fails even the leader, those who wait for the same bundles are not at fault.
    const { debtors } = this.participant;
    const culprits = debtors.length > 0 ? debtors : round.awaited.map(({ id }) => id);
    for (const id of culprits) this.#detector.condemn(id, "unresponsive");
    this.#start([]);
  }

  /** Gives up a round that met resistance, and unfreezes our own group with one that invites nobody. */
  #retreat(): void {
    this.#mergePolicy.backOff();
    if (isFresh(this.#context.ballot)) this.#cancel();
    else this.#start([]);
  }

  #cancel(): void {
    const round = this.#round;
    this.#round = undefined;
    if (!round) return;
    for (const participant of round.participants) this.#decline(participant, round.ballot);
  }

  #start(invitees: readonly Contact[]): void {
    const context = this.#context;
    const strangers = this.#round?.participants.filter(({ id }) => !context.epoch.ranks.has(id)) ?? [];
    for (const stranger of strangers) this.#decline(stranger, this.#round!.ballot);
    const kept = this.#detector.survivors();
    const failed = context.epoch.members.filter((m) => !kept.includes(m) && this.#detector.hasFailed(m.id));
    this.#wanted = false;
    this.#round = new Round(context, [...kept, ...invitees], failed.map(({ id }) => id), this.#send);
  }
}
