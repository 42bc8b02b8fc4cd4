/**
 * This member's part in the quorum, above the protocol. It tells the operator when the quorum goes and comes back. Under
 * `"majority"` it asks for the cuts at which this member becomes a voter, stops being one, or resets the quorum.
 */
import type { View } from "../../api/member.ts";
import { describeShortfall } from "../../api/shortfall.ts";
import { abortError, MusterError } from "../../base/errors.ts";
import type { VoterStatus } from "../../protocol/membership/voting_memory.ts";
import { type BlockSet, blockSetOf, hasAllBlocks } from "../../wire/block_set.ts";
import type { Cut, MemberInfo } from "../../wire/control.ts";
import type { Feature, FeatureParts } from "../feature.ts";

export interface QuorumParts
  extends
    Pick<FeatureParts, "clock" | "timeouts" | "logger" | "connection" | "roster" | "driver" | "inbox" | "noteChanged"> {
  readonly states: { readonly caughtUp: boolean; readonly blockScopes: readonly string[] };
  readonly followsMajority: boolean;
  readonly setVoterStatus: (status: VoterStatus) => void;
}

export class Quorum implements Feature, VoterStatus {
  leaving = false;
  readonly #parts: QuorumParts;
  /** How many calls of `resetQuorum` wait. */
  #resets = 0;
  /** Whether the last cut was planned by an older observer, which counts no votes. */
  #uncounted = false;
  /** What its first report since the last cut said, since a leader takes no second one. Absent between rounds. */
  #reportedLeaving: boolean | undefined;
  /** Whether the last cut knew that it is leaving. */
  #askedToLeave = false;
  #wasPrimary: boolean | undefined;
  #lastWarning: string | undefined;

  constructor(parts: QuorumParts) {
    this.#parts = parts;
    parts.setVoterStatus(this);
  }

  get caughtUp(): boolean {
    return this.#parts.states.caughtUp;
  }

  get blocks(): BlockSet | undefined {
    return blockSetOf(this.#parts.states.blockScopes);
  }

  get reset(): boolean {
    return this.#resets > 0 && !this.#parts.roster.view!.primary;
  }

  get needsCut(): boolean {
    const { majority, self } = this.#parts.roster;
    if (!majority) return false;
    if (this.#uncounted || (this.reset && this.#canReset)) return true;
    // While others are behind, a leaving voter stays one, and it is they who ask when they have caught up.
    if (this.leaving && this.#isNeeded && !this.#askedToLeave) return true;
    return majority.behind.includes(self.id) && this.caughtUp && hasAllBlocks(this.blocks, majority.blocks);
  }

  /** Resolves once the view is primary. */
  async resetQuorum(signal: AbortSignal | undefined): Promise<void> {
    const { roster, connection, driver, inbox, timeouts, logger } = this.#parts;
    if (!roster.majority) {
      const message = `Only quorum: "majority" can be reset, and this view does not use it: start more members`;
      throw new MusterError("unsupported", message);
    }
    if (roster.view!.primary) return;
    logger.warn(`Resetting the quorum, although ${describeShortfall(roster.view!)}`);
    this.#resets++;
    try {
      await this.#waitWhile(() => this.reset && this.#canReset && !signal?.aborted, timeouts.call);
    } finally {
      this.#resets--;
    }
    // The program hears of a view in the turn after its arrival.
    if (roster.view!.primary) return inbox.pending && !connection.stopped ? await driver.nextTurn() : undefined;
    if (signal?.aborted) throw abortError("resetQuorum", signal, "maybe");
    if (connection.refusal) throw new MusterError(connection.refusal.code, connection.refusal.message);
    if (!this.#canReset) {
      throw new MusterError("no-quorum", "Only observers are left, and they cannot vote: start a member");
    }
    throw new MusterError("timeout", `The quorum was not reset within "timeouts.call": try again`, {
      delivered: "maybe",
    });
  }

  onViewInstalled(view: View, members: readonly MemberInfo[]): void {
    const { logger } = this.#parts;
    if (view.primary && this.#wasPrimary === false) logger.info(`View ${view.id} has a quorum`);
    // A member that has just connected may only be the first of its group.
    if (!view.primary && (this.#wasPrimary !== false || view.missing?.length)) {
      const level = this.#wasPrimary === undefined && !view.missing?.length ? "info" : "warn";
      logger[level](`No quorum, so "total" sends and writes fail: ${describeShortfall(view)}`);
    }
    this.#wasPrimary = view.primary;
    const warning = this.#warningFor(view, members.filter(({ observer }) => !observer));
    if (warning && warning !== this.#lastWarning) logger.warn(warning);
    this.#lastWarning = warning;
  }

  onCut({ members, voting }: Cut): void {
    this.#uncounted = !voting && members.some(({ observer }) => !observer);
    this.#askedToLeave = this.#reportedLeaving ?? false;
    this.#reportedLeaving = undefined;
  }

  note(): undefined {
    this.#reportedLeaving ??= this.leaving;
  }

  /** A voter stops counting before it goes, at a cut that the others pass with it. */
  finish(): Promise<void> | undefined {
    this.leaving = true;
    const mustStay = (): boolean => this.#isNeeded || this.#mayBeElected;
    if (!mustStay()) return undefined;
    const { timeouts, connection, logger } = this.#parts;
    return this.#waitWhile(mustStay, timeouts.leave).then(() => {
      if (!this.#isNeeded || connection.stopped) return;
      logger.warn(`Leaving as a voter, since "timeouts.leave" passed first: the rest may lose their quorum`);
    });
  }

  stop(): void {}

  get #canReset(): boolean {
    const { majority, view } = this.#parts.roster;
    return majority !== undefined && view!.members.some(({ observer }) => !observer);
  }

  /** Whether the group would miss this member's vote. */
  get #isNeeded(): boolean {
    const { majority, self } = this.#parts.roster;
    return majority !== undefined && majority.voters.includes(self.id) && !majority.final;
  }

  /** Whether a round is under way that takes this member to be staying, and so may make it a voter. */
  get #mayBeElected(): boolean {
    const { followsMajority, roster } = this.#parts;
    return followsMajority && this.#reportedLeaving === false && !roster.self.observer;
  }

  async #waitWhile(test: () => boolean, timeoutMs: number): Promise<void> {
    const { clock, driver, connection, noteChanged } = this.#parts;
    const deadline = clock.now() + timeoutMs;
    noteChanged();
    while (test() && !connection.stopped && clock.now() < deadline) await driver.nextTurn();
  }

  #warningFor({ quorum, missing }: View, voters: readonly MemberInfo[]): string | undefined {
    if (missing) return undefined;
    if (this.#parts.followsMajority) {
      return `Not every member has quorum: "majority", so the group uses a quorum of ${quorum} until all do`;
    }
    if (quorum === 0 || voters.length < 2 * quorum) return undefined;
    return `The group has ${
      2 * quorum
    } members or more, so both sides of a split could have the quorum of ${quorum}: ` +
      `raise it, or use quorum: "majority"`;
  }
}
