import { z } from "zod";
import type { Member, View } from "../../api/member.ts";
import type { CallOptions, Result, WaitOptions } from "../../api/message.ts";
import { MusterError } from "../../base/errors.ts";
import type { Feature } from "../feature.ts";
import { answerFlushes, flush, type FlushParts } from "./flush.ts";
import { Requester, type RequesterParts } from "./requester.ts";
import { Responder, type ResponderParts } from "./responder.ts";

export type CallsParts = RequesterParts & ResponderParts & FlushParts;

const FLUSH_NOW = "flushNow";
const HAS_SCOPE = "hasScope";

/** Calls, acknowledged messages and `flush`: all that waits for another member's answer. */
export class Calls implements Feature {
  readonly requester: Requester;
  readonly #responder: Responder;
  readonly #flushParts: FlushParts;

  constructor(parts: CallsParts) {
    this.requester = parts.seams.requester = new Requester(parts);
    this.#responder = parts.seams.responder = new Responder(parts);
    this.#flushParts = parts;
    answerFlushes(parts);
    const nothing = z.undefined();
    parts.system.provide(
      FLUSH_NOW,
      { input: nothing, output: nothing },
      (_, { signal }) => this.flush({ signal }, true),
    );
    parts.system.provide(HAS_SCOPE, { input: z.string(), output: z.boolean() }, (name) => parts.inbox.queues.has(name));
  }

  /** What the requests cost whose credit is back although their handlers have not finished. */
  get releasedBytes(): number {
    return this.#responder.releasedBytes;
  }

  /** With `waiting`, the sends that still wait for credit are included. */
  flush(options: WaitOptions, waiting: boolean): Promise<void> {
    return flush(this.#flushParts, options, waiting);
  }

  /** Has every member of the view flush. One of an older release answers with an error. */
  flushAll(): Promise<Result<unknown>[]> {
    const { system, roster } = this.#flushParts;
    return this.requester.callAll(system, FLUSH_NOW, undefined, { to: roster.view!.members });
  }

  /** The members that have a scope open. One of an older release answers with an error, and is left out. */
  async membersWith(scope: string, options: CallOptions): Promise<Member[]> {
    const { system, roster } = this.#flushParts;
    const results = await this.requester.callAll(system, HAS_SCOPE, scope, { ...options, to: roster.view!.members });
    const late = results.find(({ status }) => status === "timeout");
    if (late) {
      throw new MusterError("timeout", `${late.member.name} did not say in time which scopes it has: ask again`);
    }
    return results.filter((result) => result.status === "ok" && result.value).map(({ member }) => member);
  }

  onViewInstalled({ left }: View): void {
    this.requester.membersLeft(left);
    this.#responder.sweep();
  }

  onCut(): void {
    this.requester.epochBegan();
  }

  stop(reason: MusterError): void {
    this.requester.stop((delivered) => new MusterError(reason.code, reason.message, { delivered }));
    this.#responder.stop(reason);
  }
}
