/** What a relay's `topology` answers: who is at which site. */
import type { Member } from "../api/member.ts";
import type { WaitOptions } from "../api/message.ts";
import { printable } from "../base/logger.ts";

/** Options of `topology`. */
export interface TopologyOptions extends WaitOptions {
  /** With `false`, only this site, at once. Default `true`. */
  readonly all?: boolean;
  /** How many milliseconds other sites have to answer. Default 3,000. */
  readonly timeout?: number;
}

/** Who is at one site. */
export interface SiteTopology {
  readonly name: string;
  /** Whether it is the site of the member that asked. */
  readonly local: boolean;
  /** A site that did not answer in time has no members here. */
  readonly status: "ok" | "timeout";
  readonly master: Member | undefined;
  /** Longest in the group first. */
  readonly members: readonly Member[];
}

/** Who is where. */
export interface Topology {
  /** This site first. */
  readonly sites: readonly SiteTopology[];
  /** A line for each site, and one for each member. */
  toString(): string;
}

export function makeTopology(sites: readonly SiteTopology[]): Topology {
  // Not enumerable, so that it compares and clones as plain data.
  return Object.defineProperty({ sites }, "toString", {
    value: () => sites.flatMap(linesOf).map(printable).join("\n"),
  });
}

function linesOf({ name, local, status, master, members }: SiteTopology): string[] {
  return [
    `${name}${local ? " (this site)" : status === "timeout" ? " (no answer)" : ""}`,
    ...members.map(({ id, name, address }) => `  ${name} ${address}${id === master?.id ? " (master)" : ""}`),
  ];
}
