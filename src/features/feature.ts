/**
 * What a feature is. Each is one folder here, and one line in `src/channel/features.ts`.
 *
 * A feature lives for one connection. It takes the parts that it uses, plugs into messaging through `seams` and
 * `receiver`, and hears of the connection's life through the hooks of `Feature`.
 */
import type { View } from "../api/member.ts";
import type { Limits, Timeouts } from "../api/options.ts";
import type { Clock } from "../base/adapter.ts";
import type { MusterError } from "../base/errors.ts";
import type { Logger } from "../base/logger.ts";
import type { ConnectionState } from "../messaging/connection_state.ts";
import type { Driver } from "../messaging/driver.ts";
import type { Meter } from "../messaging/meter.ts";
import type { CreditReturn } from "../messaging/receive/credit_return.ts";
import type { Inbox } from "../messaging/receive/inbox.ts";
import type { Receiver } from "../messaging/receive/receiver.ts";
import type { Roster } from "../messaging/roster.ts";
import type { ScopeRegistry } from "../messaging/scopes/registry.ts";
import type { Seams } from "../messaging/seams.ts";
import type { Outbox } from "../messaging/send/outbox.ts";
import type { Sender } from "../messaging/send/sender.ts";
import type { Cut, MemberInfo } from "../wire/control.ts";

/** All that a feature may take. */
export interface FeatureParts {
  readonly timeouts: Timeouts;
  readonly limits: Limits;
  /** Its callbacks are guarded. */
  readonly clock: Clock;
  readonly logger: Required<Logger>;
  readonly meter: Meter;
  readonly connection: ConnectionState;
  readonly roster: Roster;
  readonly driver: Driver;
  readonly seams: Seams;
  readonly outbox: Outbox;
  readonly sender: Sender;
  readonly receiver: Receiver;
  readonly inbox: Inbox;
  readonly credit: CreditReturn;
  /** The scope of the library's own messages and methods. */
  readonly system: ScopeRegistry;
  /** A feature's `note` or `needsCut` may have changed. */
  readonly noteChanged: () => void;
}

/** The hooks of all features run in the order of their list. Those that return nothing run inside a turn. */
export interface Feature {
  /** Its part of this member's note, which every member gets with the cut. `besideOlder`: some may be older releases. */
  note?(memberCount: number, besideOlder: boolean): object | undefined;
  /** Whether it needs a cut that is not on its way. */
  readonly needsCut?: boolean;
  /** This member's own timers ran late. */
  onStall?(): void;
  /** The roster has a new view, whose cut comes next. `members` is what they say of themselves. */
  onViewInstalled?(view: View, members: readonly MemberInfo[]): void;
  onCut?(cut: Cut): void;
  /** A view has been lined up for users, behind its cut. */
  onView?(view: View): void;
  onScopeClosed?(registry: ScopeRegistry): void;
  /** Leaving, first step: finishes what others wait for, while calls are still answered. The last feature goes first. */
  finish?(): Promise<void> | undefined;
  /** Leaving, second step: hands over what only this member keeps. */
  handOver?(): Promise<void> | undefined;
  /** Leaving, last step: the member is about to say goodbye. */
  onGoodbye?(): void;
  stop(reason: MusterError): void;
}
