import type { Ballot } from "../../wire/ballot.ts";
import type { BlockSet } from "../../wire/block_set.ts";
import type { Cut, MemberInfo } from "../../wire/control.ts";
import type { Vote, VotingRecord } from "../../wire/voting.ts";
import type { Epoch } from "../common/epoch.ts";

/** What the application says of its member under `quorum: "majority"`. It is read when the member reports. */
export interface VoterStatus {
  /** Its copies hold all that the current epoch began with. */
  readonly caughtUp: boolean;
  readonly blocks?: BlockSet | undefined;
  readonly leaving: boolean;
  /** It asks the group to go on without the voters that are missing. */
  readonly reset: boolean;
}

/** An epoch, and the succession that it belongs to. */
interface PrimaryEpoch {
  readonly origin: Ballot;
  readonly ballot: Ballot;
}

/** What one member remembers of primary epochs, and says of them in its reports. */
export class VotingMemory {
  status: VoterStatus = { caughtUp: true, leaving: false, reset: false };
  readonly #self: MemberInfo;
  #record: VotingRecord | undefined;
  #fixed: number | undefined;
  #veteran = false;
  /** The last primary epoch that this member has installed, and the last in which it had caught up. */
  #entered: PrimaryEpoch | undefined;
  #caughtUpIn: PrimaryEpoch | undefined;

  constructor(self: MemberInfo) {
    this.#self = self;
  }

  voteIn({ ballot, majority }: Epoch): Vote | undefined {
    const { status } = this;
    if (!this.#self.founders && !status.reset) return undefined;
    // A member that has caught up stays so for as long as it stays with the quorum.
    const caughtUp = !majority?.behind.includes(this.#self.id) || status.caughtUp;
    if (caughtUp && this.#entered?.ballot === ballot) this.#caughtUpIn = this.#entered;
    const [record, fixed, veteran, { blocks, leaving, reset }] = [this.#record, this.#fixed, this.#veteran, status];
    const asOf = this.#caughtUpIn?.origin === record?.origin ? this.#caughtUpIn?.ballot : undefined;
    const known = { ...record && { record }, ...fixed && { fixed }, ...veteran && { veteran }, ...asOf && { asOf } };
    return { ...known, caughtUp, ...blocks && { blocks }, leaving, reset };
  }

  /** This member is about to say that it is ready for a cut, after which others may install it unknown to this one. */
  attempt({ voting }: Cut): void {
    if (!voting || this.#self.observer) return;
    const { record, next } = voting;
    if (record && next) this.#record = { ...record, attempts: [...record.attempts, next] };
    else if (!record || !this.#record || record.origin === this.#record.origin) this.#record = record;
  }

  installed({ voting }: Cut, { majority, primary, quorum }: Epoch): void {
    if (this.#self.observer) return;
    if (!majority) {
      this.#fixed = quorum;
      if (primary) [this.#record, this.#veteran] = [undefined, false];
    } else if (voting?.record && voting.next) {
      this.#record = { origin: voting.record.origin, last: voting.next, attempts: [] };
      this.#entered = { origin: voting.record.origin, ballot: voting.next.ballot };
      this.#fixed = undefined;
      this.#veteran = !voting.next.final;
    }
  }
}
