/**
 * The calls that wait for one answer and nothing else: to a member of the view, with no layers and no signal, and with
 * a request that has left. Most are, and they need no list of results.
 */
import { RemoteError } from "../../api/errors.ts";
import type { Member } from "../../api/member.ts";
import { decodeFailure } from "../../messaging/failure.ts";
import type { Peer } from "../../messaging/roster.ts";
import type { PayloadFormat } from "../../messaging/scopes/payload_format.ts";
import { MessageKind, type MessageRecord } from "../../wire/message.ts";
import type { CallTimers } from "./call_timers.ts";
import { invalidAnswer, unanswered } from "./errors.ts";

interface PlainCall {
  readonly member: Member;
  readonly method: string;
  readonly output: PayloadFormat;
  readonly resolve: (value: unknown) => void;
  readonly reject: (error: Error) => void;
  readonly cancelTimer: () => void;
}

/** Tells a member that its answer is no longer wanted. */
type Cancel = (scope: string, member: Member, number: number) => void;

export class PlainCalls {
  readonly #calls = new Map<number, PlainCall>();
  readonly #timers: CallTimers;
  readonly #cancel: Cancel;

  constructor(timers: CallTimers, cancel: Cancel) {
    this.#timers = timers;
    this.#cancel = cancel;
  }

  get size(): number {
    return this.#calls.size;
  }

  await(
    scope: string,
    member: Member,
    { number, type: method }: MessageRecord,
    output: PayloadFormat,
    timeoutMs: number,
  ): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const cancelTimer = this.#timers.after(timeoutMs, () => {
        this.#calls.delete(number);
        this.#cancel(scope, member, number);
        reject(unanswered(member, method, "timeout", "maybe"));
      });
      this.#calls.set(number, { member, method, output, resolve, reject, cancelTimer });
    });
  }

  /** Takes in a response or an error. False if it is for none of these calls. */
  receive({ member, remoteRoute }: Peer, record: MessageRecord): boolean {
    const call = this.#calls.get(record.number);
    if (call?.member.id !== member.id || remoteRoute) return false;
    this.#end(record.number, call);
    try {
      if (record.kind !== MessageKind.error) call.resolve(call.output.decode(record));
      else call.reject(new RemoteError(member, call.method, decodeFailure(record.payload)));
    } catch (cause) {
      call.reject(invalidAnswer(member, cause));
    }
    return true;
  }

  membersLeft(members: readonly Member[]): void {
    for (const [number, call] of this.#calls) {
      if (!members.some(({ id }) => id === call.member.id)) continue;
      this.#end(number, call);
      call.reject(unanswered(call.member, call.method, "member-left", "maybe"));
    }
  }

  stop(error: () => Error): void {
    for (const [number, call] of this.#calls) {
      this.#end(number, call);
      call.reject(error());
    }
  }

  #end(number: number, { cancelTimer }: PlainCall): void {
    this.#calls.delete(number);
    cancelTimer();
  }
}
