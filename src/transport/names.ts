/**
 * Resolves the host names of peers. A name has one lookup at a time, which outlives the dial that asked for it, and its
 * last answer serves while the name server is slow or dead. So a slow one delays only the first contact.
 */
import type { Adapter } from "../base/adapter.ts";
import { ipFamily, type Presence } from "../base/address.ts";
import { startSweeping, waitAtMost } from "./sweeper.ts";

/** An answer this young is used as it is. An older one is used if its successor takes longer than this. */
const FRESH_MS = 250;
/** A lookup is abandoned after this many sweeps, and a name is forgotten when nobody has needed it for as many. */
const MOST_SWEEPS = 45;

interface Name {
  answer?: { readonly ips: readonly string[]; readonly atMs: number };
  lookup?: { readonly done: Promise<void>; readonly abandon: AbortController; sweeps: number };
  idleSweeps: number;
}

export class Names {
  readonly #adapter: Adapter;
  readonly #sense: (address: string, presence: Presence) => void;
  readonly #names = new Map<string, Name>();
  readonly #stopSweeping: () => void;

  /** `sense` hears that a member may be behind a name that has no answer yet, and then what the answer shows. */
  constructor(adapter: Adapter, sense: (address: string, presence: Presence) => void) {
    this.#adapter = adapter;
    this.#sense = sense;
    this.#stopSweeping = startSweeping(adapter.clock, () => this.#sweep());
  }

  /** What `host` stood for when it was last resolved. An IP address stands for itself. */
  known(host: string): readonly string[] {
    return ipFamily(host) !== 0 ? [host] : this.#names.get(host)?.answer?.ips ?? [];
  }

  /** The IP addresses of `host`, the name in `address`. Rejects if the lookup fails and no earlier one has answered. */
  async resolve(host: string, address: string): Promise<readonly string[]> {
    const { clock } = this.#adapter;
    const name = this.#names.get(host) ?? { idleSweeps: 0 };
    this.#names.set(host, name);
    name.idleSweeps = 0;
    if (name.answer) {
      const fresh = name.answer.ips.length > 0 && clock.now() - name.answer.atMs <= FRESH_MS;
      if (!fresh) await waitAtMost(clock, FRESH_MS, this.#lookUp(host, name));
      if (name.answer.ips.length === 0) this.#sense(address, "absent");
      return name.answer.ips;
    }
    // The transport's handlers are never called from inside its methods.
    await Promise.all([this.#lookUp(host, name), Promise.resolve().then(() => this.#sense(address, "likely"))]);
    const { ips } = name.answer!;
    this.#sense(address, ips.length > 0 ? "unknown" : "absent");
    return ips;
  }

  /** Abandons every lookup. */
  stop(): void {
    this.#stopSweeping();
    for (const { lookup } of this.#names.values()) lookup?.abandon.abort();
    this.#names.clear();
  }

  #lookUp(host: string, name: Name): Promise<void> {
    if (name.lookup) return name.lookup.done;
    const adapter = this.#adapter;
    const abandon = new AbortController();
    const done = new Promise<string[]>((resolve, reject) => {
      abandon.signal.addEventListener("abort", () => reject(new Error(`no answer for "${host}"`)));
      adapter.lookup(host, abandon.signal).then(resolve, reject);
    }).then((ips) => void (name.answer = { ips, atMs: adapter.clock.now() })).finally(() => name.lookup = undefined);
    name.lookup = { done, abandon, sweeps: 0 };
    return done;
  }

  #sweep(): void {
    for (const [host, name] of this.#names) {
      if (name.lookup && ++name.lookup.sweeps > MOST_SWEEPS) name.lookup.abandon.abort();
      if (++name.idleSweeps > MOST_SWEEPS && !name.lookup) this.#names.delete(host);
    }
  }
}
