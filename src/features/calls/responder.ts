/** The callee's half of calls, and of acknowledged messages. The stream delivers a request once, so it runs once. */
import type { Failure } from "../../api/errors.ts";
import type { Member } from "../../api/member.ts";
import type { CallContext } from "../../api/message.ts";
import { MusterError, reasonOf } from "../../base/errors.ts";
import { isThenable } from "../../base/waiting.ts";
import { droppedByLayer } from "../../messaging/errors.ts";
import { failureOf, shortened } from "../../messaging/failure.ts";
import { NO_HEADERS } from "../../messaging/receive/received_message.ts";
import type { Peer } from "../../messaging/roster.ts";
import type { PayloadFormat } from "../../messaging/scopes/payload_format.ts";
import type { Holdable } from "../../messaging/scopes/pending_consumers.ts";
import { type ScopeRegistry, SYSTEM_SCOPE } from "../../messaging/scopes/registry.ts";
import type { ResponderSeam } from "../../messaging/seams.ts";
import { Mode } from "../../wire/bundle.ts";
import { costOf, type Extras, Lane, MessageKind, type MessageRecord } from "../../wire/message.ts";
import type { FeatureParts } from "../feature.ts";
import { EarlyCreditRelease } from "./early_credit_release.ts";

/** One running handler. Its signal is made only if it is read, since most handlers never do. */
class Invocation implements CallContext {
  readonly from: Member;
  readonly headers: Readonly<Record<string, string>>;
  declare readonly notes?: Readonly<Record<string, unknown>>;
  #controller: AbortController | undefined;

  constructor(from: Member, extras: Extras | undefined) {
    this.from = from;
    this.headers = extras?.headers ?? NO_HEADERS;
    if (extras?.notes) this.notes = extras.notes;
  }

  get signal(): AbortSignal {
    return (this.#controller ??= new AbortController()).signal;
  }

  static abort(invocation: Invocation, reason: MusterError): void {
    (invocation.#controller ??= new AbortController()).abort(reason);
  }

  static isAborted(invocation: Invocation): boolean {
    return invocation.#controller?.signal.aborted ?? false;
  }
}

export type ResponderParts = Pick<
  FeatureParts,
  "clock" | "timeouts" | "limits" | "connection" | "seams" | "outbox" | "sender"
>;

export class Responder implements ResponderSeam {
  readonly #earlyRelease: EarlyCreditRelease;
  readonly #parts: ResponderParts;
  readonly #running = new Map<Peer, Map<number, Invocation>>();

  constructor(parts: ResponderParts) {
    this.#parts = parts;
    this.#earlyRelease = new EarlyCreditRelease(parts.clock, parts.timeouts.overdraft, parts.limits.queueBytes / 2);
  }

  get releasedBytes(): number {
    return this.#earlyRelease.releasedBytes;
  }

  /** Answers with no value, or with a failure. It needs no credit: the message that it answers still holds some. */
  answer(peer: Peer, number: number, failure?: Failure, placedBy?: string): void {
    if (peer.gone) return;
    const kind = failure ? MessageKind.error : MessageKind.response;
    const extras = placedBy === undefined ? undefined : { placedBy };
    this.#parts.outbox.signal(
      peer.remoteRoute ?? peer.member.id,
      "",
      failure && shortened(failure),
      kind,
      number,
      extras,
    );
  }

  decline(peer: Peer, number: number, placedBy: string | undefined): void {
    if (peer.gone) return;
    this.#parts.outbox.signal(peer.member.id, "", undefined, MessageKind.response, number, { placedBy, outside: true });
  }

  /** Throws for input that is invalid. The request holds its credit until the response has left, or it is let go early. */
  serve(
    registry: ScopeRegistry,
    peer: Peer,
    request: MessageRecord,
    extras: Extras | undefined,
    source: Holdable,
  ): void {
    const { type, number } = request;
    const cost = costOf(request);
    const procedure = registry.findProcedure(type);
    if (!procedure?.handler) {
      const reason = "it has no handler for this method: register one with handle()";
      return this.answer(peer, number, { code: "unknown-method", reason, delivered: "no" });
    }
    const input = procedure.input.decode(request);
    const invocation = new Invocation(peer.member, extras);
    if (peer.gone) Invocation.abort(invocation, callerLeft(peer));
    const fail = (thrown: unknown) => this.answer(peer, number, failureOf(thrown, extras?.stack));
    let pending: PromiseLike<unknown> | undefined;
    try {
      const result = procedure.handler(input, invocation);
      if (!isThenable(result)) pending = this.#respond(peer, registry, type, number, procedure.output, result);
      else {
        if (!peer.gone) this.#invocationsOf(peer).set(number, invocation);
        pending = Promise.resolve(result).then((value) => {
          if (Invocation.isAborted(invocation)) return;
          return this.#respond(peer, registry, type, number, procedure.output, value);
        }, fail);
      }
    } catch (thrown) {
      fail(thrown);
    }
    if (!pending) return;
    this.#earlyRelease.hold(source.hold(), cost, pending.then(() => this.#finished(peer, number)));
  }

  cancel(peer: Peer, number: number): void {
    const invocation = this.#running.get(peer)?.get(number);
    if (invocation) Invocation.abort(invocation, new MusterError("aborted", `${peer.member.name} gave up the call`));
  }

  releaseCredit(): void {
    this.#earlyRelease.release();
  }

  /** Aborts the handlers whose callers have left, or with `error` all of them. */
  sweep(error?: MusterError): void {
    for (const [peer, invocations] of this.#running) {
      if (!peer.gone && !error) continue;
      this.#running.delete(peer);
      for (const invocation of invocations.values()) Invocation.abort(invocation, error ?? callerLeft(peer));
    }
  }

  stop(reason: MusterError): void {
    this.#earlyRelease.stop();
    this.sweep(reason);
  }

  #finished(peer: Peer, number: number): void {
    const invocations = this.#running.get(peer);
    invocations?.delete(number);
    // No view tells when a member of another site has gone.
    if (peer.remoteRoute && invocations?.size === 0) this.#running.delete(peer);
  }

  #invocationsOf(peer: Peer): Map<number, Invocation> {
    if (!this.#running.has(peer)) this.#running.set(peer, new Map());
    return this.#running.get(peer)!;
  }

  /** Never throws, and its promise never rejects. */
  #respond(
    peer: Peer,
    { name }: ScopeRegistry,
    method: string,
    number: number,
    format: PayloadFormat,
    value: unknown,
  ): Promise<void> | undefined {
    const { outbox, sender, seams: { layers }, connection: { stopped } } = this.#parts;
    if (peer.gone || stopped) return undefined;
    const fail = (error: unknown): undefined => {
      const code = error instanceof MusterError ? error.code : "invalid-data";
      this.answer(peer, number, { code, reason: reasonOf(error), delivered: "yes" });
    };
    try {
      const bare = { ...sender.record(MessageKind.response, "", format, value), number };
      const record = layers ? layers.down(bare, name, method) : bare;
      if (!record) throw droppedByLayer("yes");
      // A response that waits for a layer's pace must not hold up those of the library.
      const scope = layers ? name : SYSTEM_SCOPE;
      const [window, response] = outbox.toward(scope, Lane.replies, peer.member.id, record, peer.remoteRoute);
      if (!outbox.isOpen(window)) return outbox.post(window, Mode.fifo, [response])?.catch(fail);
      outbox.write(window, Mode.fifo, response);
    } catch (error) {
      return fail(error);
    }
  }
}

function callerLeft({ member }: Peer): MusterError {
  return new MusterError("member-left", `The caller, ${member.name}, has left`);
}
