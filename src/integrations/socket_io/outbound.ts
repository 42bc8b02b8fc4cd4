import type { Failures } from "../common/failures.ts";

/** The counts of one member. They outlive an adapter that is closed and made again on the same channel. */
export interface MemberCounts {
  member: string;
  seq: number;
  request: number;
}

/** Numbers what this member sends, and reports what it could not send. */
export class Outbound {
  readonly #counts: MemberCounts;
  /** For the rejection of a send. */
  readonly failed: (cause: unknown) => void;

  constructor(counts: MemberCounts, failures: Failures) {
    this.#counts = counts;
    this.failed = (cause) => failures.add("Socket.IO could not reach its other servers", cause);
  }

  /** The last `seq` that this member has used. The count starts anew with each of its ids. */
  lastSeq(self: string): number {
    return self === this.#counts.member ? this.#counts.seq : 0;
  }

  nextSeq(self: string): number {
    this.#counts.seq = this.lastSeq(self) + 1;
    this.#counts.member = self;
    return this.#counts.seq;
  }

  nextRequest(): number {
    return ++this.#counts.request;
  }
}
