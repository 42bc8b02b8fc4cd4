/**
 * Keeps a lock's fencing tokens rising through a full stop. The storage holds one number, the _ceiling_, and no member
 * hands out a token above it. A copy that may have missed some tokens goes on above the ceiling, which is its _floor_.
 *
 * Any member raises the ceiling, a whole range at a time and before it is reached, so a grant rarely waits for that.
 */
import { MusterError } from "../../base/errors.ts";
import { keyPart } from "../../storage/keys.ts";
import { damageError, decodeRecord, encodeRecord } from "../../storage/record.ts";
import type { Keeper, KeeperHost, KeptCopy, StorageHealth, TokenReserve } from "../state/keeping.ts";
import { StorageLink } from "./storage_link.ts";
import { Trouble } from "./trouble.ts";

export const TOKEN_RANGE = 1_000_000;
const MOST_CONFLICTS = 16;
const RETRY_MS = 1000;

export class TokenKeeper implements Keeper, TokenReserve {
  readonly report = { wanted: false, saved: 0 };
  readonly tokens: TokenReserve = this;
  readonly #host: KeeperHost;
  readonly #copy: KeptCopy;
  readonly #stopped = new AbortController();
  readonly #link: StorageLink;
  readonly #trouble: Trouble;
  readonly #key: string;
  /** It holds for one lineage, since the next may begin from a copy that lacks the last grants. */
  #floor: { readonly lineage: string; readonly token: number } | undefined;
  #ceiling = 0;
  #reading: Promise<void> | undefined;
  #raising: Promise<void> | undefined;
  #retryAt = -Infinity;

  constructor(host: KeeperHost, copy: KeptCopy) {
    const { subject, place: { kind, name } } = this.#link = new StorageLink(host, copy, this.#stopped.signal);
    this.#host = host;
    this.#copy = copy;
    this.#trouble = new Trouble(host, copy, subject);
    this.#key = `tokens/${keyPart(kind)}/${keyPart(name)}`;
    this.#link.review();
  }

  get health(): StorageHealth {
    const { fault, lastedMs } = this.#trouble;
    return { behindMs: lastedMs, fault, refusing: false, mismatch: this.#link.mismatch };
  }

  get floor(): number | undefined {
    return this.#floor?.lineage === this.#copy.log.lineage ? this.#floor.token : undefined;
  }

  async readFloor(): Promise<number> {
    while (this.floor === undefined) {
      await (this.#reading ??= this.#attempt(async () => {
        const { lineage } = this.#copy.log;
        this.#floor = { lineage, token: (await this.#read()).ceiling + 1 };
      }).finally(() => this.#reading = undefined));
    }
    return this.floor;
  }

  covers(token: number): boolean {
    if (token < (this.floor ?? Infinity) || token > this.#ceiling) return false;
    if (token > this.#ceiling - TOKEN_RANGE / 2 && this.#host.clock.now() >= this.#retryAt) {
      this.#raise(token).catch(() => this.#retryAt = this.#host.clock.now() + RETRY_MS);
    }
    return true;
  }

  async cover(token: number): Promise<boolean> {
    while (!this.covers(token)) {
      if (token < await this.readFloor()) return false;
      if (token > this.#ceiling) await this.#raise(token);
    }
    return true;
  }

  settled(): void {
    this.#link.review();
  }

  /** It has no copy to offer, but no group is to start over a ceiling that it cannot read. */
  async consult({ vital }: { readonly vital: boolean }): Promise<undefined> {
    if (vital) await this.#link.retry(() => this.#read());
  }

  serve(request: unknown): Promise<unknown> {
    return this.#link.answer(request, () => false);
  }

  stop(error: MusterError): void {
    this.#stopped.abort(error);
  }

  #raise(token: number): Promise<void> {
    return this.#raising ??= this.#attempt(async () => {
      const [storage, place] = [this.#link.open(), this.#place];
      const next = Math.min(token + TOKEN_RANGE, Number.MAX_SAFE_INTEGER);
      const payload = new Uint8Array(8);
      new DataView(payload.buffer).setBigUint64(0, BigInt(next));
      for (let conflicts = 0; conflicts < MOST_CONFLICTS; conflicts++) {
        const { ceiling, revision } = await this.#read();
        if (ceiling >= Math.min(token + TOKEN_RANGE / 2, next)) return;
        if (await storage.write(place.key, encodeRecord(place, payload), revision) === undefined) continue;
        return void (this.#ceiling = Math.max(this.#ceiling, next));
      }
      throw new MusterError(
        "storage-failed",
        `The storage refuses every write of "${place.key}": test it with checkStorage`,
      );
    }).finally(() => this.#raising = undefined);
  }

  get #place(): { readonly cluster: string; readonly key: string } {
    return { cluster: this.#host.cluster, key: this.#key };
  }

  async #read(): Promise<{ ceiling: number; revision: string | undefined }> {
    const stored = await this.#link.open().read(this.#key);
    const payload = stored && decodeRecord(this.#place, stored.value);
    const view = payload?.length === 8 ? new DataView(payload.buffer, payload.byteOffset) : undefined;
    const ceiling = payload ? Number(view?.getBigUint64(0)) : 0;
    if (!Number.isSafeInteger(ceiling)) throw damageError(this.#key, "is no ceiling of tokens");
    this.#ceiling = Math.max(this.#ceiling, ceiling);
    return { ceiling, revision: stored?.revision };
  }

  async #attempt(work: () => Promise<void>): Promise<void> {
    try {
      await this.#link.retry(work);
      this.#trouble.note(undefined);
    } catch (error) {
      if (this.#stopped.signal.aborted) throw this.#stopped.signal.reason;
      this.#trouble.note(error as MusterError);
      throw error;
    }
  }
}
