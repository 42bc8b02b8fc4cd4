import { type Delivered, type ErrorCode, MusterError } from "../base/errors.ts";
import type { Member } from "./member.ts";

/** What a {@link MessageError} says about its message. */
export interface MessageErrorDetails {
  readonly from: Member;
  readonly type: string;
  readonly data?: unknown;
  readonly delivered: Delivered;
  readonly cause?: unknown;
}

/** A failure of one message that no promise was waiting for. It is raised as an `invalid` or `error` event. */
export class MessageError extends MusterError {
  /** The message's sender. */
  readonly from: Member;
  /** The message's type. */
  readonly type: string;
  /** The message's data, where it could be read. */
  readonly data: unknown;

  /** Makes an error about one message. */
  constructor(code: ErrorCode, message: string, details: MessageErrorDetails) {
    super(code, message, details);
    this.from = details.from;
    this.type = details.type;
    this.data = details.data;
  }
}

/** A message that a site did not get, or may not have got. */
export interface UndeliveredMessage {
  /** The `id` that its receivers saw. */
  readonly id: string;
  readonly type: string;
  /** Absent if a layer changed the payload, or if the far site refused the message. */
  readonly data: unknown;
}

/** Messages that were given up for a site. It is raised at their sender, as `site-unreachable`. */
export class UnreachableError extends MusterError {
  /** The site that they were for. */
  readonly site: string;
  readonly #list: () => UndeliveredMessage[];
  #messages: readonly UndeliveredMessage[] | undefined;

  /** Makes the error. `list` is called when `messages` is first read, since there may be many. */
  constructor(
    code: ErrorCode,
    message: string,
    details: { readonly site: string; readonly delivered: Delivered; list(): UndeliveredMessage[] },
  ) {
    super(code, message, details);
    this.site = details.site;
    this.#list = details.list;
  }

  /** The messages, in the order in which they were sent. */
  get messages(): readonly UndeliveredMessage[] {
    return this.#messages ??= this.#list();
  }
}

/** A failure as one member tells it to another. */
export interface Failure {
  readonly code: ErrorCode;
  readonly reason: string;
  readonly delivered: Delivered;
  readonly remoteCode?: string;
  readonly remoteStack?: string;
}

/** A call, or a message with `ack`, failed at the member that received it. */
export class RemoteError extends MusterError {
  /** Where it failed. */
  readonly member: Member;
  /** The message of what was thrown there. */
  readonly reason: string;
  /** The `code` of what the handler threw, if that was a string. */
  readonly remoteCode: string | undefined;
  /** The handler's stack trace, if the call asked for it. */
  readonly remoteStack: string | undefined;

  /** Makes the error for what `member` answered to `type`. */
  constructor(member: Member, type: string, failure: Failure) {
    super(failure.code, `"${type}" failed at ${member.name}: ${failure.reason}`, { delivered: failure.delivered });
    this.member = member;
    this.reason = failure.reason;
    this.remoteCode = failure.remoteCode;
    this.remoteStack = failure.remoteStack;
  }
}
