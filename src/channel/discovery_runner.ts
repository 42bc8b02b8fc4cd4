/**
 * Runs the discovery strategies of one connection. Each goes at its own pace, so one that hangs holds up no other.
 *
 * A source that has not answered yet may know of a group, so the suggestions are not complete without it. It is waited
 * for as long as its own `timeout`, and then for as long as a silent member would be.
 */
import type { Timeouts } from "../api/options.ts";
import { isAddress } from "../base/address.ts";
import { reasonOf } from "../base/errors.ts";
import type { Discovery, DiscoveryContext, Search } from "../discovery/discovery.ts";

/** How soon a source that has failed is asked again while `connect` waits for it. */
const RETRY_MS = 250;

/** One strategy's search. */
interface StrategySearch {
  readonly name: string;
  readonly search: Search;
  /** How long its first answer is waited for. */
  readonly patienceMs: number;
  found: readonly string[];
  /** What ends the wait for its first answer. Absent once that is over. */
  cancelWait: (() => void) | undefined;
  cancelNext: (() => void) | undefined;
}

export class DiscoveryRunner {
  readonly #context: DiscoveryContext;
  readonly #timeouts: Pick<Timeouts, "discover" | "suspect">;
  readonly #suggest: (addresses: string[], complete: boolean) => void;
  readonly #sources: StrategySearch[] = [];
  #cancelNotice: (() => void) | undefined;
  #stopped = false;

  constructor(
    context: DiscoveryContext,
    timeouts: Pick<Timeouts, "discover" | "suspect">,
    suggest: (addresses: string[], complete: boolean) => void,
  ) {
    this.#context = context;
    this.#timeouts = timeouts;
    this.#suggest = suggest;
  }

  /** Rejects if a strategy cannot start. */
  async start(strategies: readonly Discovery[]): Promise<void> {
    for (const strategy of strategies) {
      const search = await strategy.start(this.#context);
      if (this.#stopped) return await search.stop?.();
      const { name, timeout } = strategy.describe();
      const ownMs = typeof timeout === "number" && timeout > 0 ? timeout : 0;
      const patienceMs = Math.min(ownMs + this.#timeouts.suspect, 2 ** 31 - 1);
      this.#sources.push({ name, search, patienceMs, found: [], cancelWait: undefined, cancelNext: undefined });
    }
    const { clock } = this.#context.adapter;
    for (const source of this.#sources) source.cancelWait = clock.after(source.patienceMs, () => this.#giveUp(source));
    this.#cancelNotice = clock.after(this.#timeouts.discover, () => this.#noteWaits());
    for (const source of this.#sources) this.#ask(source);
    this.#report();
  }

  /** The member is in a group, so nothing waits for a source any more. */
  joined(): void {
    this.#cancelNotice?.();
    for (const source of this.#sources) endWait(source);
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    this.joined();
    for (const { cancelNext } of this.#sources) cancelNext?.();
    await Promise.allSettled(this.#sources.splice(0).map(async ({ search }) => await search.stop?.()));
  }

  async #ask(source: StrategySearch, lastComplaint?: string): Promise<void> {
    const { adapter, logger } = this.#context;
    let found: string[] | undefined;
    let complaint: string | undefined;
    try {
      const answer = await source.search.find();
      found = answer.filter((address) => isAddress(address));
      if (found.length < answer.length) {
        complaint = `Discovery named "${answer.find((a) => !isAddress(a))}", which is not host:port`;
      }
    } catch (error) {
      complaint = `Discovery failed, and its last answer stands: ${reasonOf(error)}`;
    }
    if (this.#stopped) return;
    if (complaint && complaint !== lastComplaint) logger.warn(complaint);
    if (found && (source.cancelWait || String(found) !== String(source.found))) {
      source.found = found;
      endWait(source);
      this.#report();
    }
    const pauseMs = Math.min(this.#timeouts.discover, source.cancelWait ? RETRY_MS : Infinity);
    source.cancelNext = adapter.clock.after(pauseMs, () => this.#ask(source, complaint));
  }

  #noteWaits(): void {
    for (const { name, patienceMs } of this.#sources.filter(({ cancelWait }) => cancelWait)) {
      const wait = `waiting up to ${patienceMs} ms for it before founding a group`;
      this.#context.logger.warn(`The discovery "${name}" has not answered yet: ${wait}`);
    }
  }

  #giveUp(source: StrategySearch): void {
    endWait(source);
    this.#context.logger.warn(
      `The discovery "${source.name}" gave no answer in ${source.patienceMs} ms: going on without it`,
    );
    this.#report();
  }

  #report(): void {
    this.#suggest(this.#sources.flatMap(({ found }) => found), this.#sources.every(({ cancelWait }) => !cancelWait));
  }
}

function endWait(source: StrategySearch): void {
  source.cancelWait?.();
  source.cancelWait = undefined;
}
