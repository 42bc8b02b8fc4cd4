import type { TableReplica } from "./replica.ts";

/** Tells the table which shards have actors, which a merge goes by. It has one write under way at a time. */
export class UsedShards {
  readonly #replica: TableReplica;
  readonly #self: string;
  readonly #untold = new Set<number>();
  #writing = false;

  constructor(replica: TableReplica, self: string) {
    this.#replica = replica;
    this.#self = self;
  }

  add(shard: number): void {
    this.#untold.add(shard);
    if (!this.#writing) this.#write();
  }

  /** What fails is told again at the shard's next call. */
  async #write(): Promise<void> {
    this.#writing = true;
    await undefined;
    while (this.#untold.size > 0) {
      const places = this.#replica.table.shards;
      const shards = [...this.#untold].filter((shard) => places[shard].owner === this.#self && !places[shard].used);
      this.#untold.clear();
      if (shards.length > 0) await this.#replica.write({ kind: "used", shards }).catch(() => {});
    }
    this.#writing = false;
  }
}
