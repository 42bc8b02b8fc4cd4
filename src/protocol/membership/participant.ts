/**
 * Every member's half of a view change: freeze, report, fetch the cut, say ready.
 *
 * Nothing here unfreezes. When a round dies, the member stays frozen until a higher one installs.
 */
import { invariant } from "../../base/invariant.ts";
import { type Ballot, leaderOf } from "../../wire/ballot.ts";
import type { Contact, ControlBody, Cut, EpochSide, Propose } from "../../wire/control.ts";
import { WIRE_LIMITS } from "../../wire/limits.ts";
import type { Context } from "../common/context.ts";
import { Retry } from "../common/retry.ts";
import type { Traffic } from "../streams/traffic.ts";
import { sideOf } from "./cut.ts";
import { VotingMemory } from "./voting_memory.ts";

/** A cut, and this member's side of it. */
export interface CutSide {
  readonly cut: Cut;
  readonly side: EpochSide;
}

/** Makes the application's note for a view of this many members, of which some may be of the first release. */
export type NoteSource = (memberCount: number, besideOlder: boolean) => Uint8Array;

interface AcceptedProposal {
  readonly ballot: Ballot;
  readonly leader: Contact;
  readonly members: readonly string[];
  cutSide?: CutSide;
  answerDue: boolean;
}

export class Participant {
  /** The highest ballot that this member has agreed to. It takes part in no lower one. */
  promised: Ballot;
  /** The last cut that this member said it was ready for. Any sign that somebody installed it installs it here. */
  ready: CutSide | undefined;
  /** When this member entered the current step of its round. Repeats of a step do not count. */
  stepAt = 0;
  readonly voting: VotingMemory;
  readonly #context: Context;
  readonly #traffic: Traffic;
  readonly #send: (to: Contact, body: ControlBody) => void;
  readonly #retry: Retry;
  #proposal: AcceptedProposal | undefined;
  #note: { readonly epoch: Ballot; readonly source: NoteSource };
  readonly #revisionOf: (id: string) => number | undefined;

  constructor(
    context: Context,
    traffic: Traffic,
    send: (to: Contact, body: ControlBody) => void,
    revisionOf: (id: string) => number | undefined,
  ) {
    this.#revisionOf = revisionOf;
    this.#context = context;
    this.#traffic = traffic;
    this.#send = send;
    this.#retry = new Retry(context);
    this.voting = new VotingMemory(context.self);
    this.promised = context.ballot;
    this.#note = { epoch: "", source: () => new Uint8Array() };
  }

  /** The leader of the round that this member is in, while that round may still complete. */
  get leader(): Contact | undefined {
    return this.#proposal?.leader;
  }

  /** The members that the cut names as holders of what this one still lacks. */
  get debtors(): string[] {
    const side = this.#proposal?.cutSide?.side;
    const { positions } = this.#traffic.multicast;
    return side?.positions.flatMap((end, rank) => positions[rank] < end ? side.members[side.holders[rank]] : []) ?? [];
  }

  /** A report waits for the note of the current epoch, so that it never describes the application as it was before. */
  setNote(epoch: Ballot, source: NoteSource): void {
    this.#note = { epoch, source };
  }

  accept({ ballot, address, members }: Propose): void {
    invariant(ballot >= this.promised, "a member takes part in no ballot below the one that it has promised");
    if (ballot > this.promised || !this.#proposal) {
      this.promised = ballot;
      this.#proposal = { ballot, leader: { id: leaderOf(ballot), address }, members, answerDue: true };
      this.#traffic.multicast.frozen = true;
      this.stepAt = this.#context.now;
      this.#retry.reset();
    }
    this.#proposal.answerDue = true;
  }

  receiveCut(cut: Cut): void {
    const proposal = this.#proposal;
    if (proposal?.ballot !== cut.ballot) return;
    proposal.answerDue = true;
    if (proposal.cutSide) return;
    const side = sideOf(cut, this.#context.epoch, this.#context.self.id);
    if (!side) return;
    proposal.cutSide = { cut, side };
    this.stepAt = this.#context.now;
    this.#traffic.multicast.startFetching();
    this.#retry.reset();
  }

  /** Gives up on the round of `ballot`, or on whichever round this member is in. */
  abandon(ballot: Ballot | undefined = this.#proposal?.ballot): void {
    if (this.#proposal?.ballot === ballot) this.#proposal = undefined;
  }

  /** Starts the context's new epoch, frozen if a higher ballot has been promised meanwhile. */
  enter(): void {
    this.ready = undefined;
    this.#traffic.multicast.frozen = this.promised > this.#context.ballot;
    if (!this.#traffic.multicast.frozen) this.#proposal = undefined;
    else if (this.#proposal) Object.assign(this.#proposal, { cutSide: undefined, answerDue: true });
  }

  poll(): void {
    const context = this.#context;
    const proposal = this.#proposal;
    if (!proposal) return;
    // Answering again draws the leader's verdict, should that have been lost.
    if (this.#retry.due()) proposal.answerDue = true;
    if (proposal.cutSide && this.ready !== proposal.cutSide) {
      if (!this.#traffic.multicast.fetch(proposal.cutSide.side)) return;
      this.ready = proposal.cutSide;
      this.voting.attempt(this.ready.cut);
      proposal.answerDue = true;
    }
    if (!proposal.answerDue || this.#note.epoch !== context.ballot) return;
    proposal.answerDue = false;
    if (proposal.cutSide) this.#send(proposal.leader, { type: "ready", ballot: proposal.ballot });
    else this.#report(proposal);
  }

  #report({ leader, ballot, members }: AcceptedProposal): void {
    const { self, epoch, now, startedAt } = this.#context;
    const { positions, safe, frozen } = this.#traffic.multicast;
    invariant(frozen, "a member reports only while it is frozen");
    this.#send(leader, {
      type: "report",
      ballot,
      member: self,
      view: epoch.view,
      rank: epoch.ranks.get(self.id)!,
      // Under a majority no count of members is a quorum.
      quorum: epoch.majority ? WIRE_LIMITS.members + 1 : epoch.quorum,
      primary: epoch.primary,
      ageMs: now - startedAt,
      positions,
      safe,
      ready: this.ready?.cut.ballot,
      note: this.#note.source(members.length, members.some((id) => this.#revisionOf(id) === undefined)),
      vote: this.voting.voteIn(epoch),
    });
  }
}
