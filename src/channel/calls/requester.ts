import { abortError, type Delivered, MusterError, reasonOf } from "../../errors.ts";
import { onAbort } from "../../waiting.ts";
import { Mode } from "../../wire/bundle.ts";
import { decodeExtras, encodeExtras } from "../../wire/extras.ts";
import { Encoding, Lane, MessageKind, type MessageRecord } from "../../wire/message.ts";
import { RemoteError } from "../api/errors.ts";
import type { Member } from "../api/member.ts";
import type { AckOptions, CallAllOptions, CallOptions, Result } from "../api/message.ts";
import type { Namespace } from "../namespace.ts";
import type { PayloadFormat } from "../payload.ts";
import type { Peer } from "../roster.ts";
import type { Gate, Waiter } from "../sending/gate.ts";
import { memberList, notAMember } from "../sending/sender.ts";
import type { Session } from "../session.ts";
import { droppedByLayer } from "../stack/stack.ts";
import { checkChoice, checkKeys } from "../validation.ts";
import { decodeFailure } from "./failure.ts";
import { Tally } from "./tally.ts";
import { Timeouts } from "./timeouts.ts";

const CALL_KEYS = ["timeout", "signal", "headers", "stack"];
const CALL_ALL_KEYS = [...CALL_KEYS, "to", "until"];
const NOTHING = new Uint8Array();

/** A request or an acknowledged message that waits for answers. */
interface Inquiry {
  readonly record: Pick<MessageRecord, "number" | "type">;
  readonly tally: Tally;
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
  readonly #inquiries = new Map<number, Inquiry>();
  readonly #timeouts: Timeouts;

  constructor(session: Session) {
    this.#session = session;
    this.#timeouts = new Timeouts(session.clock);
  }

  get pending(): number {
    return this.#inquiries.size;
  }

  /** May throw. */
  call(
    namespace: Namespace,
    member: Member,
    method: string,
    input: unknown,
    options: CallOptions = {},
  ): Promise<unknown> {
    checkKeys(options, CALL_KEYS, "call");
    if (typeof member?.id !== "string") throw new TypeError("The first argument of call must be a member of the view");
    if (!this.#session.sender.reaches(member)) throw notAMember(member);
    return this.#request(namespace, [member], method, input, options, ({ tally, unsent }) => {
      const [result] = tally.results;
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
    namespace: Namespace,
    method: string,
    input: unknown,
    options: CallAllOptions = {},
  ): Promise<Result<unknown>[]> {
    checkKeys(options, CALL_ALL_KEYS, "callAll");
    checkChoice("until", options.until, ["first", "majority", "all"]);
    const everyone = () => this.#session.roster.view!.members.filter((member) => !member.observer);
    const members = options.to === undefined ? everyone() : memberList(options.to);
    return this.#request(namespace, members, method, input, options, ({ tally }) => tally.results);
  }

  /** Collects the answers to a message with `ack`, which `post` sends. */
  awaitReceipts(
    record: MessageRecord,
    members: readonly Member[],
    options: Partial<AckOptions>,
    post: (signal: AbortSignal | undefined) => Promise<void>,
  ): Promise<Result[]> {
    const { promise, inquiry } = this.#open(record, members, options, undefined, ({ tally }) => {
      if (options.until !== "quorum" || tally.durable) return tally.results as Result[];
      throw notDurable(tally);
    });
    post(options.signal).then(() => this.#startTimer(inquiry, options.timeout), (error: MusterError) => {
      if (error.code !== "member-left") inquiry.settle(error);
    });
    this.#review(inquiry);
    return promise;
  }

  /** Takes in a response or an error. */
  receive({ member, abroad }: Peer, record: MessageRecord): void {
    const inquiry = this.#inquiries.get(record.number);
    if (!inquiry?.tally.awaits(member.id)) return;
    // A site answers only for its own members.
    if (abroad && !inquiry.tally.awaited.some(({ id, site }) => id === member.id && site === abroad.site)) return;
    try {
      if (record.kind === MessageKind.error) {
        const error = new RemoteError(member, inquiry.record.type, decodeFailure(record.payload));
        inquiry.tally.add({ member, status: "error", error });
      } else {
        const { call } = inquiry;
        const { layers } = this.#session;
        const extras = record.extras && decodeExtras(record.extras);
        const response = layers && call
          ? layers.up(record, extras, call.scope, member, inquiry.record.type)?.record
          : record;
        if (!response) inquiry.tally.add({ member, status: "error", error: droppedByLayer("yes") });
        else inquiry.tally.add({ member, status: "ok", value: call?.output.decode(response) }, extras?.placedBy);
      }
    } catch (cause) {
      const message = `The answer of ${member.name} is invalid. ${reasonOf(cause)}`;
      const code = cause instanceof MusterError && cause.code.startsWith("layer-") ? cause.code : "invalid-data";
      inquiry.tally.add({
        member,
        status: "error",
        error: new MusterError(code, message, { delivered: "yes", cause }),
      });
    }
    this.#review(inquiry);
  }

  /** Ends the inquiry about message `number`. False if there is none. */
  fail(number: number, error: MusterError): boolean {
    const inquiry = this.#inquiries.get(number);
    inquiry?.settle(error);
    return inquiry !== undefined;
  }

  /** Ends the wait for one member's answer to message `number`. False if there is none. */
  failAt(number: number, id: string, error: () => MusterError): boolean {
    const inquiry = this.#inquiries.get(number);
    const member = inquiry?.tally.awaited.find((member) => member.id === id);
    if (!inquiry || !member) return false;
    inquiry.tally.add({ member, status: "error", error: error() });
    this.#review(inquiry);
    return true;
  }

  membersLeft(members: readonly Member[]): void {
    if (members.length === 0) return;
    for (const inquiry of this.#inquiries.values()) {
      for (const member of members) inquiry.tally.add({ member, status: "left" });
      this.#review(inquiry);
    }
  }

  stop(error: (delivered: Delivered) => MusterError): void {
    for (const inquiry of this.#inquiries.values()) inquiry.settle(error("maybe"));
    this.#timeouts.stop();
  }

  #request<T>(
    namespace: Namespace,
    members: readonly Member[],
    method: string,
    input: unknown,
    options: CallAllOptions,
    conclude: (inquiry: Inquiry) => T,
  ): Promise<T> {
    const { outbox, sender, sites, layers } = this.#session;
    const { input: format, output } = namespace.procedure(method);
    const extras = encodeExtras({ headers: options.headers, stack: options.stack || undefined });
    const bare = sender.record(MessageKind.request, method, format, input, extras);
    const record = layers ? layers.down(bare, namespace.name) : bare;
    if (!record) throw droppedByLayer();
    const { promise, inquiry } = this.#open(record, members, options, { scope: namespace.name, output }, conclude);
    for (const member of inquiry.tally.awaited) {
      const abroad = sites.exports.destinationOf(member);
      const [gate, request] = outbox.toward(namespace.name, Lane.requests, member.id, record, abroad);
      if (!outbox.isOpen(gate)) this.#session.responder.advances.advance();
      if (outbox.isOpen(gate)) outbox.write(gate, Mode.fifo, request);
      else this.#hold(inquiry, member, gate, request);
    }
    this.#startTimer(inquiry, options.timeout);
    this.#review(inquiry);
    // A lone call has nothing to be bundled with. One that this member alone answers must let the event loop turn.
    const { driver, inbox, self } = this.#session;
    if (this.#inquiries.size === 1 && !inbox.pending && !inquiry.tally.awaits(self.id)) driver.hurry();
    return promise;
  }

  #hold(inquiry: Inquiry, member: Member, gate: Gate, request: MessageRecord): void {
    const unsent = inquiry.unsent ??= new Map();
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
    const waiter = this.#session.outbox.hold(gate, Mode.fifo, [request], { settled, onLeave });
    if (!left) unsent.set(member.id, waiter);
  }

  #open<T>(
    { number, type }: MessageRecord,
    members: readonly Member[],
    { until, signal }: Pick<Partial<AckOptions>, "until" | "signal">,
    call: Inquiry["call"],
    conclude: (inquiry: Inquiry) => T,
  ): { promise: Promise<T>; inquiry: Inquiry } {
    const { roster, sender, self, settings: { limits } } = this.#session;
    if (signal?.aborted) throw abortError(`"${type}"`, signal);
    if (this.#inquiries.size >= limits.pendingCalls) {
      const message =
        `${limits.pendingCalls} calls already wait for answers: await some, or raise "limits.pendingCalls"`;
      throw new MusterError("overloaded", message);
    }
    const tally = new Tally(members, until, self.id, roster.view!.quorum);
    for (const member of members) if (!sender.reaches(member)) tally.add({ member, status: "left" });
    let inquiry!: Inquiry;
    const promise = new Promise<T>((resolve, reject) => {
      const unlisten = signal && onAbort(signal, () => {
        settle(abortError(`"${type}"`, signal, inquiry.unsent?.size === members.length ? "no" : "maybe"));
      });
      const settle = (error?: Error) => {
        if (!this.#inquiries.delete(number)) return;
        unlisten?.();
        this.#withdraw(inquiry);
        if (error) return reject(error);
        try {
          resolve(conclude(inquiry));
        } catch (failure) {
          reject(failure);
        }
      };
      this.#inquiries.set(number, inquiry = { record: { number, type }, tally, call, settle });
    });
    return { promise, inquiry };
  }

  #startTimer(inquiry: Inquiry, timeoutMs: number = this.#session.settings.timeouts.call): void {
    if (!this.#inquiries.has(inquiry.record.number)) return;
    inquiry.cancelTimer = this.#timeouts.after(timeoutMs, () => {
      for (const member of inquiry.tally.awaited) inquiry.tally.add({ member, status: "timeout" });
      inquiry.settle();
    });
  }

  #review(inquiry: Inquiry): void {
    if (inquiry.tally.complete) inquiry.settle();
  }

  /** Stops whatever still works towards an inquiry that has ended. */
  #withdraw({ record: { number }, tally, call, unsent, cancelTimer }: Inquiry): void {
    const { outbox, sender, sites, stopped } = this.#session;
    cancelTimer?.();
    for (const waiter of unsent?.values() ?? []) outbox.withdraw(waiter);
    if (!call || stopped) return;
    for (const { member, status } of tally.results) {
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
      const abroad = sites.exports.destinationOf(member);
      const [gate, record] = outbox.toward(call.scope, Lane.requests, member.id, cancel, abroad);
      outbox.write(gate, Mode.fifo, record);
    }
  }
}

function notDurable({ own, results, confirmations }: Tally): MusterError {
  if (own?.status === "error") return own.error;
  const code = results.some(({ status }) => status === "timeout") ? "timeout" : "no-quorum";
  const message =
    `Only ${confirmations} of the members confirmed the message, which is no quorum, so a merge may undo it: check and retry`;
  return new MusterError(code, message, { delivered: "maybe" });
}
