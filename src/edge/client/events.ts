/** What a subscriber reads. */
import type { Member } from "../../api/member.ts";
import type { Messages, OutputOf } from "../../api/schema.ts";
import type { MusterError } from "../../base/errors.ts";

/** A multicast as a subscriber gets it. Testing its `type` narrows its `data`. */
export type EdgeMessage<M extends Messages = Messages, T extends keyof M = keyof M & string> = {
  [K in T]: {
    readonly type: K;
    /** The payload, as the gateway's schema put it out. */
    readonly data: OutputOf<M[K]>;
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
