/** The reader's half of a state transfer: pulls the snapshots of one scope at one cut, and notes who was at fault. */
import type { Member } from "../../api/member.ts";
import { MusterError, reasonOf } from "../../base/errors.ts";
import { deferred } from "../../base/waiting.ts";
import type { Peer } from "../../messaging/roster.ts";
import type { Chunk, SnapshotKey } from "./snapshot.ts";

/** Why a transfer did not set the state. */
export interface TransferFailure {
  readonly error: MusterError;
  /** The provider at fault. With none, the fault is this member's, and another provider would not help. */
  readonly provider?: Peer;
}

/** The two calls that providers answer. */
export interface Providers {
  read(member: Member, key: SnapshotKey): Promise<Chunk>;
  /** Says that a snapshot is not needed. It never fails. */
  drop(member: Member, key: SnapshotKey): void;
}

/** One snapshot at one provider. */
export interface Remote {
  readonly key: SnapshotKey;
  readonly provider: Peer;
}

export class Download {
  /** Whether it has ended, one way or another. */
  over = false;
  readonly #providers: Providers;
  /** The snapshots that their providers still keep. */
  readonly #unread: Set<Remote>;
  /** Settles at the first failure, so that user code which ignores a failed stream cannot hold the scope up. */
  readonly #failure = deferred<TransferFailure>();

  constructor(providers: Providers, remotes: Iterable<Remote>) {
    this.#providers = providers;
    this.#unread = new Set(remotes);
  }

  /** Resolves to nothing when `load` has finished, or else with the first failure. Never rejects. */
  async run(load: () => Promise<void>): Promise<TransferFailure | undefined> {
    const loaded = load().then(() => undefined, (cause): TransferFailure => {
      return { error: new MusterError("state-failed", `Setting the state failed: ${reasonOf(cause)}`, { cause }) };
    });
    const failure = await Promise.race([this.#failure.promise, loaded]);
    this.cancel();
    return failure;
  }

  /** Tells the providers that their snapshots are not needed. */
  cancel(): void {
    this.over = true;
    for (const { key, provider } of this.#unread) if (!provider.gone) this.#providers.drop(provider.member, key);
    this.#unread.clear();
  }

  async read(remote: Remote): Promise<Chunk> {
    try {
      if (remote.provider.gone || this.over) throw new MusterError("member-left", "it has left");
      const chunk = await this.#providers.read(remote.provider.member, remote.key);
      if (chunk.done) this.#unread.delete(remote);
      return chunk;
    } catch (cause) {
      throw this.blame(remote, cause);
    }
  }

  /** Whether all of a snapshot has come. Ask before the download is over. */
  hasRead(remote: Remote): boolean {
    return !this.#unread.has(remote);
  }

  fail(error: MusterError, provider?: Peer): MusterError {
    this.#failure.resolve({ error, provider });
    return error;
  }

  blame({ key, provider }: Remote, cause: unknown): MusterError {
    const reason = (cause as { reason?: string }).reason ?? reasonOf(cause);
    const what = key.name[0] === "+" ? `a block of "${key.scope.slice(1)}"` : `the state "${key.name}"`;
    const message = `Could not get ${what} from ${provider.member.name}: ${reason}`;
    return this.fail(new MusterError("state-failed", message, { cause }), provider);
  }
}
