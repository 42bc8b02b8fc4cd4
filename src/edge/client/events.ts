/** What a subscriber reads. */
import type { Member } from "../../api/member.ts";
import type { Messages, OutputOf } from "../../api/schema.ts";
import type { MusterError } from "../../base/errors.ts";

/** A message as a subscriber gets it. Testing its `type` narrows its `data`. */
export type EdgeMessage<M extends Messages = Messages, T extends keyof M = keyof M & string> = {
  [K in T]: {
    readonly type: K;
    /** The payload, as the gateway's schema put it out. */
    readonly data: OutputOf<M[K]>;
    /** The topic that it was sent with, if any. */
    readonly topic?: string;
    /** The member that sent it. For a client's message, that client's gateway. */
    readonly from: Pick<Member, "id" | "name" | "site">;
    /** The same as at the members. */
    readonly id: string;
    readonly headers: Readonly<Record<string, string>>;
  };
}[T];

/**
 * What a subscription yields.
 *
 * - `connected`: it is live, for the first time or again.
 * - `gap`: messages may have been missed here, so fetch afresh what they would have told. Later ones follow as usual.
 * - `disconnected`: the connection broke or could not be made, and it keeps trying.
 */
export type EdgeEvent<M extends Messages = Messages, T extends keyof M = keyof M & string> =
  | { readonly kind: "message"; readonly message: EdgeMessage<M, T> }
  | { readonly kind: "connected" }
  | { readonly kind: "gap"; readonly reason: string }
  | { readonly kind: "disconnected"; readonly error: MusterError };

/** The events of one `subscribe`. */
export interface EdgeSubscription<M extends Messages = Messages, T extends keyof M = keyof M & string>
  extends AsyncIterableIterator<EdgeEvent<M, T>> {
  /**
   * Replaces its topics, and keeps its place. So it misses nothing of a topic that stays, nor anything that is sent to a
   * new one after this call. If the grant lacks one, the subscription throws, as it would have at its start.
   */
  setTopics(topics: readonly string[]): void;
}
