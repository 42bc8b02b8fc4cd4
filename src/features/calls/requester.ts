import { RemoteError } from "../../api/errors.ts";
import type { Member } from "../../api/member.ts";
import type { AckOptions, CallAllOptions, CallOptions, Result } from "../../api/message.ts";
import { checkChoice, checkKeys } from "../../base/checks.ts";
import { abortError, type Delivered, MusterError, reasonOf } from "../../base/errors.ts";
import { onAbort } from "../../base/waiting.ts";
import type { Session } from "../../channel/session.ts";
import { decodeFailure } from "../../messaging/failure.ts";
import type { Peer } from "../../messaging/roster.ts";
import type { PayloadFormat } from "../../messaging/scopes/payload_format.ts";
import type { ScopeRegistry } from "../../messaging/scopes/registry.ts";
import type { CreditWindow, Waiter } from "../../messaging/send/credit_window.ts";
import { memberList, notAMember } from "../../messaging/send/sender.ts";
import { Mode } from "../../wire/bundle.ts";
import { decodeExtras, encodeExtras } from "../../wire/extras.ts";
import { Encoding, Lane, MessageKind, type MessageRecord } from "../../wire/message.ts";
import { droppedByLayer } from "../layer_stack/stack.ts";
import { ReplyCollector } from "./reply_collector.ts";
import { Timeouts } from "./timeouts.ts";

const CALL_KEYS = ["timeout", "signal", "headers", "stack"];
const CALL_ALL_KEYS = [...CALL_KEYS, "to", "until"];
const NOTHING = new Uint8Array();

/** A request or an acknowledged message that waits for answers. */
interface PendingRequest {
  readonly record: Pick<MessageRecord, "number" | "type">;
  readonly replies: ReplyCollector;
  /** Absent for an acknowledged message. */
  readonly call?: { readonly scope: string; readonly output: PayloadFormat };
  /** By member: the requests that had to wait for credit, until they leave. */
  unsent?: Map<string, Waiter>;
  cancelTimer?: () => void;
  settle(error?: Error): void;
}

/** The caller's half of calls, and of acknowledged messages. Every inquiry ends: by answers, a view change or a timer. */
export class Requester {
  readonly #session: Session;
  readonly #requests = new Map<number, PendingRequest>();
  readonly #timeouts: Timeouts;

  constructor(session: Session) {
    this.#session = session;
    this.#timeouts = new Timeouts(session.clock);
  }

  get pending(): number {
    return this.#requests.size;
  }

  /** May throw. */
  call(
    registry: ScopeRegistry,
    member: Member,
    method: string,
    input: unknown,
    options: CallOptions = {},
  ): Promise<unknown> {
    checkKeys(options, CALL_KEYS, "call");
    if (typeof member?.id !== "string") throw new TypeError("The first argument of call must be a member of the view");
    if (!this.#session.sender.reaches(member)) throw notAMember(member);
    return this.#request(registry, [member], method, input, options, ({ replies, unsent }) => {
      const [result] = replies.results;
      if (result.status === "ok") return result.value;
      if (result.status === "error") throw result.error;
      const delivered: Delivered = unsent?.has(member.id) ? "no" : "maybe";
      const outcome = delivered === "no" ? "It did not run" : "It may have run";
      if (result.status === "left") {
        throw new MusterError("member-left", `${member.name} left before it answered "${method}". ${outcome}`, {
          delivered,
        });
      }
      const message = `${member.name} did not answer "${method}" in time. ${outcome}: allow more with "timeout"`;
      throw new MusterError("timeout", message, { delivered });
    });
  }

  /** May throw. */
  callAll(
    registry: ScopeRegistry,
    method: string,
    input: unknown,
    options: CallAllOptions = {},
  ): Promise<Result<unknown>[]> {
    checkKeys(options, CALL_ALL_KEYS, "callAll");
    checkChoice("until", options.until, ["first", "majority", "all"]);
    const everyone = () => this.#session.roster.view!.members.filter((member) => !member.observer);
    const members = options.to === undefined ? everyone() : memberList(options.to);
    return this.#request(registry, members, method, input, options, ({ replies }) => replies.results);
  }

  /** Collects the answers to a message with `ack`, which `post` sends. */
  awaitReceipts(
    record: MessageRecord,
    members: readonly Member[],
    options: Partial<AckOptions>,
    post: (signal: AbortSignal | undefined) => Promise<void>,
  ): Promise<Result[]> {
    const { promise, pendingRequest } = this.#open(record, members, options, undefined, ({ replies }) => {
      if (options.until !== "quorum" || replies.durable) return replies.results as Result[];
      throw notDurable(replies);
    });
    post(options.signal).then(() => this.#startTimer(pendingRequest, options.timeout), (error: MusterError) => {
      if (error.code !== "member-left") pendingRequest.settle(error);
    });
    this.#review(pendingRequest);
    return promise;
  }

  /** Takes in a response or an error. */
  receive({ member, remoteRoute }: Peer, record: MessageRecord): void {
    const pendingRequest = this.#requests.get(record.number);
    if (!pendingRequest?.replies.awaits(member.id)) return;
    // A site answers only for its own members.
    if (
      remoteRoute &&
      !pendingRequest.replies.awaited.some(({ id, site }) => id === member.id && site === remoteRoute.site)
    ) return;
    try {
      if (record.kind === MessageKind.error) {
        const error = new RemoteError(member, pendingRequest.record.type, decodeFailure(record.payload));
        pendingRequest.replies.add({ member, status: "error", error });
      } else {
        const { call } = pendingRequest;
        const { layers } = this.#session;
        const extras = record.extras && decodeExtras(record.extras);
        const response = layers && call
          ? layers.up(record, extras, call.scope, member, pendingRequest.record.type)?.record
          : record;
        if (!response) pendingRequest.replies.add({ member, status: "error", error: droppedByLayer("yes") });
        else {pendingRequest.replies.add(
            { member, status: "ok", value: call?.output.decode(response) },
            extras?.placedBy,
          );}
      }
    } catch (cause) {
      const message = `The answer of ${member.name} is invalid. ${reasonOf(cause)}`;
      const code = cause instanceof MusterError && cause.code.startsWith("layer-") ? cause.code : "invalid-data";
      pendingRequest.replies.add({
        member,
        status: "error",
        error: new MusterError(code, message, { delivered: "yes", cause }),
      });
    }
    this.#review(pendingRequest);
  }

  /** Ends the inquiry about message `number`. False if there is none. */
  fail(number: number, error: MusterError): boolean {
    const pendingRequest = this.#requests.get(number);
    pendingRequest?.settle(error);
    return pendingRequest !== undefined;
  }

  /** Ends the wait for one member's answer to message `number`. False if there is none. */
  failAt(number: number, id: string, error: () => MusterError): boolean {
    const pendingRequest = this.#requests.get(number);
    const member = pendingRequest?.replies.awaited.find((member) => member.id === id);
    if (!pendingRequest || !member) return false;
    pendingRequest.replies.add({ member, status: "error", error: error() });
    this.#review(pendingRequest);
    return true;
  }

  membersLeft(members: readonly Member[]): void {
    if (members.length === 0) return;
    for (const pendingRequest of this.#requests.values()) {
      for (const member of members) pendingRequest.replies.add({ member, status: "left" });
      this.#review(pendingRequest);
    }
  }

  stop(error: (delivered: Delivered) => MusterError): void {
    for (const pendingRequest of this.#requests.values()) pendingRequest.settle(error("maybe"));
    this.#timeouts.stop();
  }

  #request<T>(
    registry: ScopeRegistry,
    members: readonly Member[],
    method: string,
    input: unknown,
    options: CallAllOptions,
    conclude: (pendingRequest: PendingRequest) => T,
  ): Promise<T> {
    const { outbox, sender, sites, layers } = this.#session;
    const { input: format, output } = registry.procedure(method);
    const extras = encodeExtras({ headers: options.headers, stack: options.stack || undefined });
    const bare = sender.record(MessageKind.request, method, format, input, extras);
    const record = layers ? layers.down(bare, registry.name) : bare;
    if (!record) throw droppedByLayer();
    const { promise, pendingRequest } = this.#open(
      record,
      members,
      options,
      { scope: registry.name, output },
      conclude,
    );
    for (const member of pendingRequest.replies.awaited) {
      const remoteRoute = sites.egress.destinationOf(member);
      const [window, request] = outbox.toward(registry.name, Lane.requests, member.id, record, remoteRoute);
      if (!outbox.isOpen(window)) this.#session.responder.earlyRelease.release();
      if (outbox.isOpen(window)) outbox.write(window, Mode.fifo, request);
      else this.#hold(pendingRequest, member, window, request);
    }
    this.#startTimer(pendingRequest, options.timeout);
    this.#review(pendingRequest);
    // A lone call has nothing to be bundled with. One that this member alone answers must let the event loop turn.
    const { driver, inbox, self } = this.#session;
    if (this.#requests.size === 1 && !inbox.pending && !pendingRequest.replies.awaits(self.id)) driver.hurry();
    return promise;
  }

  #hold(pendingRequest: PendingRequest, member: Member, window: CreditWindow, request: MessageRecord): void {
    const unsent = pendingRequest.unsent ??= new Map();
    let left = false;
    const onLeave = (): void => {
      left = true;
      unsent.delete(member.id);
    };
    // Later, since the outbox is at work. Any other failure ends the inquiry by itself.
    const settled = (error?: Error): void => {
      if (!(error instanceof MusterError) || error.code !== "overloaded") return;
      Promise.resolve().then(() => this.failAt(request.number, member.id, () => error));
    };
    const waiter = this.#session.outbox.hold(window, Mode.fifo, [request], { settled, onLeave });
    if (!left) unsent.set(member.id, waiter);
  }

  #open<T>(
    { number, type }: MessageRecord,
    members: readonly Member[],
    { until, signal }: Pick<Partial<AckOptions>, "until" | "signal">,
    call: PendingRequest["call"],
    conclude: (pendingRequest: PendingRequest) => T,
  ): { promise: Promise<T>; pendingRequest: PendingRequest } {
    const { roster, sender, self, settings: { limits } } = this.#session;
    if (signal?.aborted) throw abortError(`"${type}"`, signal);
    if (this.#requests.size >= limits.pendingCalls) {
      const message =
        `${limits.pendingCalls} calls already wait for answers: await some, or raise "limits.pendingCalls"`;
      throw new MusterError("overloaded", message);
    }
    const replies = new ReplyCollector(members, until, self.id, roster.view!.quorum);
    for (const member of members) if (!sender.reaches(member)) replies.add({ member, status: "left" });
    let pendingRequest!: PendingRequest;
    const promise = new Promise<T>((resolve, reject) => {
      const unlisten = signal && onAbort(signal, () => {
        settle(abortError(`"${type}"`, signal, pendingRequest.unsent?.size === members.length ? "no" : "maybe"));
      });
      const settle = (error?: Error) => {
        if (!this.#requests.delete(number)) return;
        unlisten?.();
        this.#withdraw(pendingRequest);
        if (error) return reject(error);
        try {
          resolve(conclude(pendingRequest));
        } catch (failure) {
          reject(failure);
        }
      };
      this.#requests.set(number, pendingRequest = { record: { number, type }, replies, call, settle });
    });
    return { promise, pendingRequest };
  }

  #startTimer(pendingRequest: PendingRequest, timeoutMs: number = this.#session.settings.timeouts.call): void {
    if (!this.#requests.has(pendingRequest.record.number)) return;
    pendingRequest.cancelTimer = this.#timeouts.after(timeoutMs, () => {
      for (const member of pendingRequest.replies.awaited) pendingRequest.replies.add({ member, status: "timeout" });
      pendingRequest.settle();
    });
  }

  #review(pendingRequest: PendingRequest): void {
    if (pendingRequest.replies.complete) pendingRequest.settle();
  }

  /** Stops whatever still works towards an inquiry that has ended. */
  #withdraw({ record: { number }, replies, call, unsent, cancelTimer }: PendingRequest): void {
    const { outbox, sender, sites, stopped } = this.#session;
    cancelTimer?.();
    for (const waiter of unsent?.values() ?? []) outbox.withdraw(waiter);
    if (!call || stopped) return;
    for (const { member, status } of replies.results) {
      if ((status !== "pending" && status !== "timeout") || unsent?.has(member.id) || !sender.reaches(member)) {
        continue;
      }
      // In the request's own lane, so that it cannot overtake the request.
      const cancel = {
        kind: MessageKind.cancel,
        type: "",
        number,
        encoding: Encoding.bytes,
        extras: undefined,
        payload: NOTHING,
      };
      const remoteRoute = sites.egress.destinationOf(member);
      const [window, record] = outbox.toward(call.scope, Lane.requests, member.id, cancel, remoteRoute);
      outbox.write(window, Mode.fifo, record);
    }
  }
}

function notDurable({ own, results, confirmations }: ReplyCollector): MusterError {
  if (own?.status === "error") return own.error;
  const code = results.some(({ status }) => status === "timeout") ? "timeout" : "no-quorum";
  const message =
    `Only ${confirmations} of the members confirmed the message, which is no quorum, so a merge may undo it: check and retry`;
  return new MusterError(code, message, { delivered: "maybe" });
}
