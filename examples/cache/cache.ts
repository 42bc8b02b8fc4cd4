import type { Channel } from "@muster/cluster";
import { z } from "zod";

/** A cache in each process, from which any member can evict a key everywhere. */
export class Cache<Value> {
  readonly #scope;
  readonly #load: (key: string) => Promise<Value>;
  /** Promises, so that an eviction also covers a load that is under way. */
  readonly #values = new Map<string, Promise<Value>>();

  constructor(channel: Pick<Channel, "scope">, load: (key: string) => Promise<Value>) {
    this.#load = load;
    this.#scope = channel.scope("cache", { messages: { evict: z.string() } });
    this.#scope.on("evict", ({ data: key }) => void this.#values.delete(key));
    // Within a group no eviction is missed. While it was split, those of the other side were.
    this.#scope.watch("view", ({ merged }) => merged && this.#values.clear());
    this.#scope.watch("connected", () => this.#values.clear());
  }

  get(key: string): Promise<Value> {
    const known = this.#values.get(key);
    if (known) return known;
    const loading = this.#load(key);
    this.#values.set(key, loading);
    loading.catch(() => this.#values.get(key) === loading && this.#values.delete(key));
    return loading;
  }

  /** Resolves once no member of the group can serve the old value. */
  async evict(key: string): Promise<void> {
    const results = await this.#scope.send("evict", key, { ack: "handled" });
    const late = results.find(({ status }) => status === "timeout");
    if (late) throw new Error(`${late.member.name} has not evicted "${key}" yet`);
  }
}
