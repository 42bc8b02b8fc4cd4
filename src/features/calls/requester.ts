/** The caller's half of calls, and of acknowledged messages. Every wait ends: by answers, a view change or a timer. */
import { RemoteError } from "../../api/errors.ts";
import type { Member } from "../../api/member.ts";
import type { AckOptions, CallAllOptions, CallOptions, Result } from "../../api/message.ts";
import { checkChoice, checkKeys } from "../../base/checks.ts";
import { abortError, type Delivered, MusterError } from "../../base/errors.ts";
import { onAbort } from "../../base/waiting.ts";
import { droppedByLayer, notAMember } from "../../messaging/errors.ts";
import { decodeFailure } from "../../messaging/failure.ts";
import type { Peer } from "../../messaging/roster.ts";
import type { PayloadFormat } from "../../messaging/scopes/payload_format.ts";
import type { ScopeRegistry } from "../../messaging/scopes/registry.ts";
import type { RequesterSeam } from "../../messaging/seams.ts";
import type { CreditWindow, Waiter } from "../../messaging/send/credit_window.ts";
import { memberList } from "../../messaging/send/sender.ts";
import { Mode } from "../../wire/bundle.ts";
import { decodeExtras, encodeExtras } from "../../wire/extras.ts";
import { Encoding, Lane, MessageKind, type MessageRecord } from "../../wire/message.ts";
import { ParcelReader } from "../../wire/parcel.ts";
import type { FeatureParts } from "../feature.ts";
import { CallTimers } from "./call_timers.ts";
import { invalidAnswer, unanswered } from "./errors.ts";
import { PlainCalls } from "./plain_calls.ts";
import { type QuorumRule, ReplyCollector } from "./reply_collector.ts";

const CALL_KEYS = ["timeout", "signal", "headers", "stack"];
const CALL_ALL_KEYS = [...CALL_KEYS, "to", "until"];
const NOTHING = new Uint8Array();

interface Call {
  readonly scope: string;
  readonly output: PayloadFormat;
}

/** A request or an acknowledged message that waits for answers. */
interface PendingRequest {
  readonly record: Pick<MessageRecord, "number" | "type">;
  readonly replies: ReplyCollector;
  /** Absent for an acknowledged message. */
  readonly call?: Call;
  /** By member: the requests that had to wait for credit, until they leave. */
  unsent?: Map<string, Waiter>;
  cancelTimer?: () => void;
  settle(error?: Error): void;
}

export interface RequesterParts extends
  Pick<
    FeatureParts,
    "clock" | "timeouts" | "limits" | "connection" | "roster" | "driver" | "seams" | "outbox" | "sender" | "inbox"
  > {
  /** Whether this member has `quorum: "majority"`. */
  readonly followsMajority: boolean;
}

export class Requester implements RequesterSeam {
  readonly #parts: RequesterParts;
  readonly #requests = new Map<number, PendingRequest>();
  /** The writes whose epoch is still open. Under a majority it is the voters of that one that must confirm them. */
  readonly #unplaced = new Map<number, PendingRequest>();
  readonly #timers: CallTimers;
  readonly #plain: PlainCalls;

  constructor(parts: RequesterParts) {
    this.#parts = parts;
    this.#timers = new CallTimers(parts.clock);
    this.#plain = new PlainCalls(this.#timers, (scope, member, number) => this.#cancel(scope, member, number));
  }

  get pending(): number {
    return this.#requests.size + this.#plain.size;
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
    if (!this.#parts.sender.reaches(member)) throw notAMember(member);
    const { outbox, timeouts, seams: { layers, router } } = this.#parts;
    const { input: format, output } = registry.procedure(method);
    const record = this.#encode(registry, method, format, input, options);
    const direct = !layers && !options.signal && !router.destinationOf(member);
    const window = direct && outbox.window(registry.name, Lane.requests, member.id);
    if (!window || !outbox.isOpen(window)) {
      return this.#request({ scope: registry.name, output }, [member], record, options, onlyAnswer);
    }
    this.#checkRoom();
    outbox.write(window, Mode.fifo, record);
    const { timeout = timeouts.call } = options;
    const answer = this.#plain.await(registry.name, member, record, output, timeout);
    this.#expedite(member.id === this.#parts.roster.self.id);
    return answer;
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
    const everyone = () => this.#parts.roster.view!.members.filter((member) => !member.observer);
    const members = options.to === undefined ? everyone() : memberList(options.to);
    const { input: format, output } = registry.procedure(method);
    const record = this.#encode(registry, method, format, input, options);
    return this.#request({ scope: registry.name, output }, members, record, options, ({ replies }) => replies.results);
  }

  /** Collects the answers to a message with `ack`, which `post` sends. */
  awaitReceipts(
    record: MessageRecord,
    members: readonly Member[],
    options: Partial<AckOptions>,
    post: (signal: AbortSignal | undefined) => Promise<void>,
  ): Promise<Result[]> {
    const { promise, pending } = this.#open(record, members, options, undefined, ({ replies }) => {
      if (options.until !== "quorum" || replies.durable) return replies.results as Result[];
      throw notDurable(replies);
    });
    if (options.until === "quorum" && this.#parts.followsMajority) this.#unplaced.set(record.number, pending);
    post(options.signal).then(() => this.#startTimer(pending, options.timeout), (error: MusterError) => {
      if (error.code !== "member-left") pending.settle(error);
    });
    this.#review(pending);
    return promise;
  }

  placed(parcel: Uint8Array): void {
    if (this.#unplaced.size === 0) return;
    for (const reader = new ParcelReader(parcel); reader.next();) this.#unplaced.delete(reader.number);
  }

  epochBegan(): void {
    for (const { replies } of this.#unplaced.values()) replies.moveTo(this.#parts.roster.view!.members, this.#quorum);
  }

  /** Takes in a response or an error. */
  receive(peer: Peer, record: MessageRecord): void {
    if (!this.#plain.receive(peer, record)) this.#collect(peer, record);
    if (this.pending === 0) this.#parts.driver.expectNoAnswer();
  }

  excuse(number: number, id: string): void {
    const pending = this.#requests.get(number);
    if (pending?.replies.excuse(id)) this.#review(pending);
  }

  /** Ends the wait for the answers to message `number`. False if there is none. */
  fail(number: number, error: MusterError): boolean {
    const pending = this.#requests.get(number);
    pending?.settle(error);
    return pending !== undefined;
  }

  /** Ends the wait for one member's answer to message `number`. False if there is none. */
  failAt(number: number, id: string, error: () => MusterError): boolean {
    const pending = this.#requests.get(number);
    const member = pending?.replies.awaited.find((member) => member.id === id);
    if (!pending || !member) return false;
    pending.replies.add({ member, status: "error", error: error() });
    this.#review(pending);
    return true;
  }

  membersLeft(members: readonly Member[]): void {
    if (members.length === 0) return;
    this.#plain.membersLeft(members);
    for (const pending of this.#requests.values()) {
      for (const member of members) pending.replies.add({ member, status: "left" });
      this.#review(pending);
    }
  }

  stop(error: (delivered: Delivered) => MusterError): void {
    for (const pending of this.#requests.values()) pending.settle(error("maybe"));
    this.#plain.stop(() => error("maybe"));
    this.#timers.stop();
  }

  get #quorum(): QuorumRule {
    const { view, majority } = this.#parts.roster;
    return { size: view!.quorum, voters: majority?.voters };
  }

  #collect({ member, remoteRoute }: Peer, record: MessageRecord): void {
    const pending = this.#requests.get(record.number);
    if (!pending?.replies.awaits(member.id)) return;
    // A site answers only for its own members.
    if (
      remoteRoute &&
      !pending.replies.awaited.some(({ id, site }) => id === member.id && site === remoteRoute.site)
    ) return;
    try {
      if (record.kind === MessageKind.error) {
        const error = new RemoteError(member, pending.record.type, decodeFailure(record.payload));
        pending.replies.add({ member, status: "error", error });
      } else {
        const { call } = pending;
        const { layers } = this.#parts.seams;
        const extras = record.extras && decodeExtras(record.extras);
        if (extras?.outside && !call && pending.replies.excuse(member.id)) return this.#review(pending);
        const response = layers && call
          ? layers.up(record, extras, call.scope, member, pending.record.type)?.record
          : record;
        if (!response) pending.replies.add({ member, status: "error", error: droppedByLayer("yes") });
        else pending.replies.add({ member, status: "ok", value: call?.output.decode(response) }, extras?.placedBy);
      }
    } catch (cause) {
      pending.replies.add({ member, status: "error", error: invalidAnswer(member, cause) });
    }
    this.#review(pending);
  }

  #encode(
    registry: ScopeRegistry,
    method: string,
    format: PayloadFormat,
    input: unknown,
    { headers, stack }: CallOptions,
  ): MessageRecord {
    const { sender, seams: { layers } } = this.#parts;
    const extras = headers !== undefined || stack ? encodeExtras({ headers, stack: stack || undefined }) : undefined;
    const bare = sender.record(MessageKind.request, method, format, input, extras);
    const record = layers ? layers.down(bare, registry.name) : bare;
    if (!record) throw droppedByLayer();
    return record;
  }

  #request<T>(
    call: Call,
    members: readonly Member[],
    record: MessageRecord,
    options: CallAllOptions,
    conclude: (pending: PendingRequest) => T,
  ): Promise<T> {
    const { outbox, roster, seams: { router, responder } } = this.#parts;
    const { promise, pending } = this.#open(record, members, options, call, conclude);
    for (const member of pending.replies.awaited) {
      const remoteRoute = router.destinationOf(member);
      const [window, request] = outbox.toward(call.scope, Lane.requests, member.id, record, remoteRoute);
      if (!outbox.isOpen(window)) responder?.releaseCredit();
      if (outbox.isOpen(window)) outbox.write(window, Mode.fifo, request);
      else this.#hold(pending, member, window, request);
    }
    this.#startTimer(pending, options.timeout);
    this.#review(pending);
    this.#expedite(pending.replies.awaits(roster.self.id));
    return promise;
  }

  /** A lone call has nothing to be bundled with. One that this member answers must let the event loop turn. */
  #expedite(toSelf: boolean): void {
    const { driver, inbox } = this.#parts;
    driver.expectAnswer();
    if (this.pending === 1 && !inbox.pending && !toSelf) driver.hurry();
  }

  #checkRoom(): void {
    const { pendingCalls } = this.#parts.limits;
    if (this.pending < pendingCalls) return;
    const message = `${pendingCalls} calls already wait for answers: await some, or raise "limits.pendingCalls"`;
    throw new MusterError("overloaded", message);
  }

  #hold(pending: PendingRequest, member: Member, window: CreditWindow, request: MessageRecord): void {
    const unsent = pending.unsent ??= new Map();
    let left = false;
    const onLeave = (): void => {
      left = true;
      unsent.delete(member.id);
    };
    // Later, since the outbox is at work. Any other failure ends the request by itself.
    const settled = (error?: Error): void => {
      if (!(error instanceof MusterError) || error.code !== "overloaded") return;
      const fail = (): boolean => this.failAt(request.number, member.id, () => error);
      Promise.resolve().then(() => this.#parts.connection.guard(fail));
    };
    const waiter = this.#parts.outbox.hold(window, Mode.fifo, [request], { settled, onLeave });
    if (!left) unsent.set(member.id, waiter);
  }

  #open<T>(
    { number, type }: MessageRecord,
    members: readonly Member[],
    { until, signal }: Pick<Partial<AckOptions>, "until" | "signal">,
    call: PendingRequest["call"],
    conclude: (pending: PendingRequest) => T,
  ): { promise: Promise<T>; pending: PendingRequest } {
    const { roster, sender } = this.#parts;
    if (signal?.aborted) throw abortError(`"${type}"`, signal);
    this.#checkRoom();
    const replies = new ReplyCollector(members, until, roster.self.id, this.#quorum);
    for (const member of members) if (!sender.reaches(member)) replies.add({ member, status: "left" });
    let pending!: PendingRequest;
    const promise = new Promise<T>((resolve, reject) => {
      const unlisten = signal && onAbort(signal, () => {
        settle(abortError(`"${type}"`, signal, pending.unsent?.size === members.length ? "no" : "maybe"));
      });
      const settle = (error?: Error) => {
        if (!this.#requests.delete(number)) return;
        this.#unplaced.delete(number);
        unlisten?.();
        this.#withdraw(pending);
        if (error) return reject(error);
        try {
          resolve(conclude(pending));
        } catch (failure) {
          reject(failure);
        }
      };
      this.#requests.set(number, pending = { record: { number, type }, replies, call, settle });
    });
    return { promise, pending };
  }

  #startTimer(pending: PendingRequest, timeoutMs: number = this.#parts.timeouts.call): void {
    if (!this.#requests.has(pending.record.number)) return;
    pending.cancelTimer = this.#timers.after(timeoutMs, () => {
      for (const member of pending.replies.awaited) pending.replies.add({ member, status: "timeout" });
      pending.settle();
    });
  }

  #review(pending: PendingRequest): void {
    if (pending.replies.complete) pending.settle();
  }

  /** Stops whatever still works towards a request that has ended. */
  #withdraw({ record: { number }, replies, call, unsent, cancelTimer }: PendingRequest): void {
    const { outbox, sender, connection: { stopped } } = this.#parts;
    cancelTimer?.();
    for (const waiter of unsent?.values() ?? []) outbox.withdraw(waiter);
    if (!call || stopped) return;
    for (const { member, status } of replies.results) {
      const working = (status === "pending" || status === "timeout") && !unsent?.has(member.id);
      if (working && sender.reaches(member)) this.#cancel(call.scope, member, number);
    }
  }

  /** In the request's own lane, so that it cannot overtake the request. */
  #cancel(scope: string, member: Member, number: number): void {
    const { outbox, seams: { router } } = this.#parts;
    const cancel = {
      kind: MessageKind.cancel,
      type: "",
      number,
      encoding: Encoding.bytes,
      extras: undefined,
      payload: NOTHING,
    };
    const [window, record] = outbox.toward(scope, Lane.requests, member.id, cancel, router.destinationOf(member));
    outbox.write(window, Mode.fifo, record);
  }
}

function onlyAnswer({ record, replies: { results: [result] }, unsent }: PendingRequest): unknown {
  if (result.status === "ok") return result.value;
  if (result.status === "error") throw result.error;
  const why = result.status === "left" ? "member-left" : "timeout";
  throw unanswered(result.member, record.type, why, unsent?.has(result.member.id) ? "no" : "maybe");
}

function notDurable({ own, results, confirmations }: ReplyCollector): MusterError {
  if (own?.status === "error") return own.error;
  const code = results.some(({ status }) => status === "timeout") ? "timeout" : "no-quorum";
  const message =
    `Only ${confirmations} of the members confirmed the message, which is no quorum, so a merge may undo it: check and retry`;
  return new MusterError(code, message, { delivered: "maybe" });
}
