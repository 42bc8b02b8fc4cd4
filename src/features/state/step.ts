/** One cut's place in one scope's queue of events. The queue waits there until the scope's copy has been settled. */
import type { MusterError } from "../../base/errors.ts";
import type { Ballot } from "../../wire/ballot.ts";
import type { EpochSide } from "../../wire/control.ts";
import type { Ancestry } from "./ancestry.ts";
import type { TransferFailure } from "./download.ts";
import type { FetchRequest } from "./fetch_requests.ts";
import type { Transfer, TransferOrder } from "./transfer.ts";
import type { Period } from "./update_log.ts";

/** What has been decided for one member's copy. */
export interface Decision extends TransferOrder {
  readonly period: Period;
  /** Whether an older member has the scope too. */
  readonly legacy: boolean;
  /** Nobody had a copy. */
  readonly founding: boolean;
  /** Why the group's copy, if it had one, is out of reach. */
  readonly deserted?: string;
  /** The copy cannot take part in this cut. With an error it gives up, and otherwise it asks for another. */
  readonly excluded?: { readonly error: MusterError | undefined };
  /** The id of the member that writes the scope to storage. */
  readonly writer?: string;
  /** The storage could not be read, and the group has nothing to go on from without it. */
  readonly unreadable?: MusterError;
  /** Called once the copy has been replaced. */
  replaced?(): void;
}

export interface Step {
  readonly ballot: Ballot;
  /** This member's. */
  readonly side: EpochSide;
  /** - `ahead`: earlier events wait. - `reached`: it waits for its decision. - `running`: for its transfer. */
  progress: "ahead" | "reached" | "running" | "done";
  /** Called when the copy is exactly as of the cut, or with `false` when it never will be. */
  onReach: ((reached: boolean) => void) | undefined;
  /** The states that this member has told the others of. */
  names: readonly string[];
  requests: FetchRequest[];
  /** That of the copy at the cut, if it is stored. */
  ancestry?: Ancestry;
  /** `null` if the scope has no part in the cut. */
  decision: Decision | null | undefined;
  transfer: Transfer | undefined;
  /** Set when the transfer has ended. */
  outcome: { readonly failure: TransferFailure | undefined } | undefined;
}
