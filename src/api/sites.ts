/** What this member knows of one other site. The counters are those of its own time as a gateway. */
export interface SiteStats {
  /** Whether the site answers. */
  up: boolean;
  /** The site or hub that its traffic passes through, if it has no link of its own. */
  via: string | undefined;
  /** What this member keeps because the site has yet to acknowledge it. */
  backlogBytes: number;
  /** Whether this member, as the master, holds senders back because the site takes less than they send. */
  behind: boolean;
  sentBytes: number;
  /** The part of `sentBytes` that had been sent before. */
  resentBytes: number;
  receivedBytes: number;
  /** Messages that were given up, and reported to their senders as `site-unreachable`. */
  undelivered: number;
}

/** What one HTTP link of this member has done. */
export interface LinkStats {
  /** Whether this end dials the other, dials it and also polls, or waits to be polled. */
  mode: "push" | "push-and-poll" | "polled";
  batches: number;
  bytes: number;
  /** Requests that failed. */
  failures: number;
  /** Packets that found the queue full. Their origins send them again. */
  drops: number;
  queuedBytes: number;
  /** Why the last request failed, until one succeeds. */
  problem: string | undefined;
}

/** The bridge between sites, as one member sees it. */
export interface RelayStats {
  /** A `member` does not run the bridge, and a `candidate` stands by for the `master`. */
  role: "master" | "candidate" | "member";
  /** The id of the site master, if there is one. */
  master: string | undefined;
  /** The ids of the members that run the bridge, the master first. */
  candidates: string[];
  /** By site. */
  sites: Record<string, SiteStats>;
  /** By neighbour. Empty at a member that does not run the bridge. */
  links: Record<string, LinkStats>;
}
