/** Counts what is thrown away, and explains each reason in the log at a limited rate. */
import type { Endpoint } from "../base/adapter.ts";
import { formatAddress } from "../base/address.ts";
import { WIRE_VERSION } from "../wire/frame.ts";
import type { TransportOptions } from "./transport.ts";

/** How long a reason stays quiet after a warning. Its counter goes on. */
const QUIET_MS = 10_000;

/** Every reason for which a transport throws something away, and what to tell the operator. */
const EXPLANATIONS = {
  "malformed": (peer) => `Dropped bytes from ${peer} that are not Muster frames: check what else uses this port`,
  "http-request": (peer) => `Dropped an HTTP request from ${peer}: this port serves members, so probe another one`,
  "truncated": (peer) => `Dropped a truncated frame from ${peer}`,
  "oversized": (peer) => `Dropped a frame from ${peer} that is longer than any member sends`,
  "other-cluster": (peer) =>
    `Dropped traffic of another cluster from ${peer}: if it should join, give both the same name in connect()`,
  "incompatible-version": (peer) =>
    `Dropped traffic from ${peer} in an incompatible wire version (this member speaks ${WIRE_VERSION}): ` +
    `run compatible releases of Muster`,
  "other-transport": (peer) => `A member at ${peer} uses the other transport: give all members the same "transport"`,
  "wrong-secret": (peer) => `Dropped traffic from ${peer} under a different secret: members must share a "secret"`,
  "missing-secret": (peer) => `Only one of this member and ${peer} has a secret: give all members the same "secret"`,
  "unauthenticated": (peer) => `Dropped a frame from ${peer} that was altered, or whose sender has not proved itself`,
  "rejected": (peer) =>
    `${peer} accepts connections but none of this member's frames: compare the cluster name, "secret", "tls", ` +
    `"transport" and "advertise", and see its log`,
  "missing-tls": (peer) => `${peer} speaks TLS and this member does not: give all members "tls", or none`,
  "tls-failed": (peer) =>
    `TLS with ${peer} failed: both ends need "tls" with an unexpired certificate that the same CA signed`,
  "unreachable-address": (peer) =>
    `The advertised address ${peer} cannot be reached: check that member's "advertise" and "bind", and any firewall`,
  "loopback-address": (peer) =>
    `This member is on loopback, where ${peer} cannot reach it: set "bind" to an address on the network, such as "0.0.0.0:7800"`,
  "send-failed": (peer) => `The system refused to send a datagram to ${peer}`,
  "address-in-use": (peer) => `Cannot bind ${peer}: the port is in use`,
  "dial-failed": (peer) => `Cannot connect to ${peer}`,
  "unresolved-name": (peer) => `Cannot resolve ${peer} to an IP address that this member's socket can reach`,
  "link-stalled": (peer) => `${peer} has not been reading, so its connection is replaced`,
  "link-full": (peer) => `Dropped frames for ${peer}, which does not keep up; they will be sent again`,
  "handshake-timeout": (peer) => `Closed a connection from ${peer} that showed no valid frame in time`,
  "too-many-connections": (peer) => `Closed a connection from ${peer}: too many are open`,
  "too-many-peers": (peer) => `Dropped frames for ${peer}: too many addresses are in use`,
  "reassembly-full": (peer) => `Dropped a half-assembled frame from ${peer} to make room for another`,
} satisfies Record<string, (peer: string) => string>;

/** Why a transport threw something away: a key of `stats().drops`. */
export type DropReason = keyof typeof EXPLANATIONS;

/** The reasons that a healthy cluster has too, since networks repeat datagrams and members restart. */
export type QuietReason = "replayed" | "misdirected";

/** What to tell an operator about a key of `stats().drops`, if it is a sign of trouble in a transport. */
export function explainDrop(reason: string, peer: string): string | undefined {
  return Object.hasOwn(EXPLANATIONS, reason) ? EXPLANATIONS[reason as DropReason](peer) : undefined;
}

export class Diagnosis {
  readonly #options: Pick<TransportOptions, "adapter" | "logger" | "dropped">;
  readonly #isLongLost: (address: string) => boolean;
  readonly #warnedAtMs = new Map<DropReason, number>();

  /** Reports to the logger and counter of `options`, except about the addresses of members that are long gone. */
  constructor(
    options: Pick<TransportOptions, "adapter" | "logger" | "dropped">,
    isLongLost: (address: string) => boolean = () => false,
  ) {
    this.#options = options;
    this.#isLongLost = isLongLost;
  }

  /** Counts one drop, and warns unless this reason did lately. */
  report(reason: DropReason, peer: Endpoint | string, detail?: string): void {
    const address = typeof peer === "string" ? peer : formatAddress(peer);
    if (this.#isLongLost(address)) return;
    this.#options.dropped(reason, peer);
    const nowMs = this.#options.adapter.clock.now();
    if (nowMs - (this.#warnedAtMs.get(reason) ?? -Infinity) < QUIET_MS) return;
    this.#warnedAtMs.set(reason, nowMs);
    const text = EXPLANATIONS[reason](address);
    this.#options.logger.warn(detail ? `${text} (${detail})` : text);
  }

  /** Counts one drop, and says nothing. */
  count(reason: QuietReason): void {
    this.#options.dropped(reason);
  }
}

/** Names the protocol that a stream which is not ours seems to speak, from its first bytes. */
export function foreignProtocol(start: Uint8Array): DropReason {
  if (start[0] === 0x16 && start[1] === 0x03) return "missing-tls";
  const text = String.fromCharCode(...start.subarray(0, 8));
  return /^(GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS|CONNECT|PRI) /.test(text) ? "http-request" : "malformed";
}
