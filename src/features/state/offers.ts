/** The provider's half of a state transfer. Readers pull one chunk at a time, which is the back-pressure. */
import { MusterError } from "../../base/errors.ts";
import { type Deferred, deferred } from "../../base/waiting.ts";
import type { Peer } from "../../messaging/roster.ts";
import type { Capture, Chunk, Snapshot, SnapshotKey } from "./snapshot.ts";

const MOST_CHUNK_BYTES = 512 * 1024;

interface Offer {
  readonly reader: Peer;
  readonly snapshot: Deferred<Snapshot>;
}

export class Offers {
  readonly #chunkBytes: number;
  readonly #offers = new Map<string, Offer>();

  constructor(messageBytes: number) {
    this.#chunkBytes = Math.min(MOST_CHUNK_BYTES, Math.floor(messageBytes / 2));
  }

  /** How many snapshots have yet to be read to their end. */
  get size(): number {
    return this.#offers.size;
  }

  /** Promises a snapshot to `readers`. Returns the function that captures it, or with nothing says that it cannot. */
  promise(key: SnapshotKey, readers: readonly Peer[]): (capture: Capture | undefined) => void {
    const keys = readers.filter(({ gone }) => !gone).map((reader) => {
      const offered = keyOf(key, reader.member.id);
      this.#offers.set(offered, { reader, snapshot: deferred() });
      return offered;
    });
    return (capture) => {
      for (const offered of keys) {
        const offer = this.#offers.get(offered);
        try {
          if (!capture) throw new MusterError("state-failed", "its own copy is not current");
          offer?.snapshot.resolve(capture());
        } catch (error) {
          offer?.snapshot.reject(error);
        }
      }
    };
  }

  async read(key: SnapshotKey, reader: string): Promise<Chunk> {
    const offer = this.#offers.get(keyOf(key, reader));
    if (!offer) throw new MusterError("state-failed", "it has no such snapshot");
    const chunk = await (await offer.snapshot.promise).next(this.#chunkBytes);
    if (chunk.done) this.drop(key, reader);
    return chunk;
  }

  drop(key: SnapshotKey, reader: string): void {
    this.#drop(keyOf(key, reader));
  }

  /** Drops what was for members that have left, or with `all` everything. */
  sweep(all = false): void {
    for (const [key, { reader }] of this.#offers) if (all || reader.gone) this.#drop(key);
  }

  #drop(key: string): void {
    const offer = this.#offers.get(key);
    this.#offers.delete(key);
    offer?.snapshot.reject(ENDED);
    offer?.snapshot.promise.then((snapshot) => snapshot.close()).catch(() => {});
  }
}

const ENDED = new MusterError("state-failed", "the transfer has ended");

function keyOf({ epoch, scope, name }: SnapshotKey, reader: string): string {
  return JSON.stringify([epoch, scope, name, reader]);
}
