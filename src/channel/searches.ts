import { isAddress } from "../address.ts";
import type { Discovery, DiscoveryContext, Search } from "../discovery/discovery.ts";
import { reasonOf } from "../errors.ts";

/** Runs the discovery strategies of one connection. Each goes at its own pace, so one that hangs holds up no other. */
export class Searches {
  readonly #context: DiscoveryContext;
  readonly #intervalMs: number;
  readonly #suggest: (addresses: string[]) => void;
  readonly #searches: Search[] = [];
  readonly #found = new Map<Search, readonly string[]>();
  readonly #timers = new Map<Search | undefined, () => void>();
  /** The first suggestion waits for every strategy's answer, for a while, since `connect` founds a group on it. */
  #patient = true;
  #stopped = false;

  constructor(context: DiscoveryContext, intervalMs: number, suggest: (addresses: string[]) => void) {
    this.#context = context;
    this.#intervalMs = intervalMs;
    this.#suggest = suggest;
  }

  /** Rejects if a strategy cannot start. */
  async start(strategies: readonly Discovery[]): Promise<void> {
    for (const strategy of strategies) {
      const search = await strategy.start(this.#context);
      if (this.#stopped) return await search.stop?.();
      this.#searches.push(search);
    }
    const impatient = () => this.#report(true);
    this.#timers.set(undefined, this.#context.adapter.clock.after(this.#intervalMs, impatient));
    for (const search of this.#searches) this.#ask(search);
    this.#report();
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    for (const cancel of this.#timers.values()) cancel();
    await Promise.allSettled(this.#searches.splice(0).map(async (search) => await search.stop?.()));
  }

  async #ask(search: Search, lastComplaint?: string): Promise<void> {
    const { adapter, logger } = this.#context;
    const before = this.#found.get(search);
    let found = before ?? [];
    let complaint: string | undefined;
    try {
      const answer = await search.find();
      found = answer.filter((address) => isAddress(address));
      if (found.length < answer.length) {
        complaint = `Discovery named "${answer.find((a) => !isAddress(a))}", which is not host:port`;
      }
    } catch (error) {
      complaint = `Discovery failed, and its last answer stands: ${reasonOf(error)}`;
    }
    if (this.#stopped) return;
    if (complaint && complaint !== lastComplaint) logger.warn(complaint);
    this.#found.set(search, found);
    if (String(found) !== String(before) || !before) this.#report();
    this.#timers.set(search, adapter.clock.after(this.#intervalMs, () => this.#ask(search, complaint)));
  }

  #report(anyway = false): void {
    if (anyway || this.#found.size === this.#searches.length) this.#patient = false;
    if (!this.#patient) this.#suggest([...this.#found.values()].flat());
  }
}
