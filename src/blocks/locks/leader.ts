import { z } from "zod";
import type { Member } from "../../api/member.ts";
import { checkFunction, parseOptions } from "../../base/checks.ts";
import { MusterError } from "../../base/errors.ts";
import { deferred, onAbort } from "../../base/waiting.ts";
import { storageOption } from "../../features/state/keeping.ts";
import type { Storage } from "../../storage/storage.ts";
import { guarded, type Parent, reportFault } from "../common/scopes.ts";
import { RETRY_MS } from "./failures.ts";
import type { Ticket } from "./ticket.ts";
import { tokenFloor } from "./token_floor.ts";
import { WaitQueueClient } from "./wait_queue_client.ts";

/** Options of `new Leader`. */
export interface LeaderOptions {
  /** The least that the next token may be. `Date.now` keeps tokens rising through a restart of the whole group. */
  readonly tokenFloor?: () => number;
  /** Keeps tokens rising through a restart of the whole group, whatever the clocks say. All members name the same one. */
  readonly storage?: Storage;
}

/** One member's time as the leader. */
export interface Term {
  /** Higher than that of every earlier leader. Across a partition that holds only with `quorum`. */
  readonly token: number;
  /** Aborts when this member no longer leads, with a `MusterError` that says why. */
  readonly signal: AbortSignal;
}

const leaderOptions = z.strictObject({ tokenFloor, storage: storageOption });

/** Elects one of the members that have a `Leader` of this name: the one that has stood for longest. */
export class Leader implements AsyncDisposable {
  readonly #client: WaitQueueClient;
  readonly #campaign: Promise<void>;
  #ticket: Ticket | undefined;
  #term: AbortController | undefined;
  #closed = false;
  #wake = (): void => {};

  /**
   * Stands for election whenever the channel is connected. `job` is called at the start of each term, and the term
   * outlasts its return. If it throws, the channel raises `error`, and this member goes to the back of the line.
   */
  constructor(parent: Parent, name: string, job: (term: Term) => unknown, options?: LeaderOptions) {
    checkFunction("A leader's job", job);
    const { tokenFloor, storage } = parseOptions<LeaderOptions>(leaderOptions, options, "Leader");
    const { scope } = this.#client = new WaitQueueClient(parent, "leader", name, storage);
    for (const kind of ["view", "connected", "disconnected", "closed"] as const) scope.watch(kind, () => this.#wake());
    this.#campaign = this.#stand(`The job of the leader "${name}"`, job, tokenFloor).catch(reportFault(scope));
  }

  /** Whether this member leads. */
  get leading(): boolean {
    return this.#term?.signal.aborted === false;
  }

  /** The leader as this member knows it. There is none during an election, or outside a primary view. */
  get current(): Member | undefined {
    const { scope, queue } = this.#client;
    if (scope.status !== "connected" || !scope.view.primary) return undefined;
    return scope.view.members.find(({ id }) => id === queue.holder);
  }

  /** Ends this member's term, if it leads. The next in line takes over once the job has returned. */
  resign(): void {
    this.#term?.abort(new MusterError("aborted", "The leader has resigned"));
  }

  /** Resigns and stops standing. It waits for the job to return, so the job must not await it. Idempotent. */
  async close(): Promise<void> {
    const reason = new MusterError("closed", "The leader has been closed");
    this.#closed = true;
    if (this.#term) this.#term.abort(reason);
    else this.#ticket?.end(reason);
    this.#wake();
    await this.#campaign;
    await this.#client.close();
  }

  /** Closes the leader. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #stand(what: string, job: (term: Term) => unknown, floor: LeaderOptions["tokenFloor"]): Promise<void> {
    const { scope } = this.#client;
    while (!this.#closed && scope.status !== "closed") {
      if (scope.status !== "connected" || this.#client.leaving || !scope.view.primary || scope.self.observer) {
        await this.#rest();
        continue;
      }
      const ticket = this.#ticket = this.#client.enter();
      let wentWell = false;
      await guarded(scope, what, async () => {
        const grant = await ticket.claim(0, floor).catch((error) => {
          if (!(error instanceof MusterError)) throw error;
        });
        if (!grant || ticket.signal.aborted) return;
        await this.#lead(ticket, grant.token, job);
        wentWell = true;
      });
      await ticket.end(new MusterError("handler-failed", "The term has ended, because its job threw"));
      this.#term = undefined;
      if (!wentWell && !this.#closed && scope.status === "connected") await this.#rest(RETRY_MS);
    }
  }

  async #lead(ticket: Ticket, token: number, job: (term: Term) => unknown): Promise<void> {
    const term = this.#term = new AbortController();
    const { signal } = term;
    const ended = deferred();
    ticket.hasJob = true;
    onAbort(ticket.signal, () => term.abort(ticket.signal.reason));
    onAbort(signal, ended.resolve);
    try {
      await job({ token, signal });
    } catch (thrown) {
      // Throwing is how a job that passes its signal on comes to a stop.
      if (!signal.aborted || !isAbortion(thrown, signal)) throw thrown;
    }
    await ended.promise;
  }

  /** Waits for news of the channel, or for `ms`. */
  async #rest(ms?: number): Promise<void> {
    const woken = deferred();
    const cancel = ms === undefined ? undefined : this.#client.scope.clock.after(ms, woken.resolve);
    this.#wake = woken.resolve;
    await woken.promise;
    cancel?.();
  }
}

function isAbortion(thrown: unknown, { reason }: AbortSignal): boolean {
  return thrown === reason || (thrown instanceof Error && (thrown.cause === reason || thrown.name === "AbortError"));
}
