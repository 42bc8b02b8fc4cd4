/** One process of a run: its blocks, all in storage, and what it does with them. */
import type { MusterError } from "../../../mod.ts";
import { Counter, Lock, LockManager, ReplicatedMap } from "../../../src/blocks/mod.ts";
import type { Channel } from "../../../src/channel/channel.ts";
import { TOKEN_RANGE } from "../../../src/features/durability/token_keeper.ts";
import type { Host } from "../../../src/testing/mod.ts";
import { type BlockName, type Copy, describe, marksOf, MOST_ADDITIONS, type Write } from "./ledger.ts";
import type { World } from "./world.ts";

export const TIMEOUTS = { suspect: 240, heartbeat: 60, discover: 30, join: 60, leave: 400, call: 600, state: 250 };
const REGISTERS = ["r0", "r1"];
const DURABLY = { delivery: "total", ack: "received", until: "quorum" } as const;
/** What a program may be told while there are faults. */
const EXPECTED = [
  ...["timeout", "no-quorum", "state-failed", "storage-failed", "not-connected", "closed", "member-left"],
  ...["excluded", "lease-ended"],
];

export class Member {
  readonly host: Host;
  readonly channel: Channel;
  /** By block: when it was last told that a merge had dropped something. */
  readonly discarded = new Map<string, number>();
  readonly errors: MusterError[] = [];
  readonly #world: World;
  readonly #map: ReplicatedMap | undefined;
  readonly #counter: Counter | undefined;
  readonly #takeToken: (() => Promise<unknown>) | undefined;
  #list: number[] = [];

  constructor(world: World, host: Host) {
    const { sim, plan: { quorum, saveWithin, merge, unites, blocks, locks, transport } } = world;
    const logger = world.trace && { warn: (line) => this.note(line), info: (line) => this.note(line) };
    const channel = this.channel = sim.channel({ quorum, timeouts: TIMEOUTS, transport, logger }, host);
    const storage = world.storageFor(host);
    const stored = { storage, saveWithin };
    this.host = host;
    this.#world = world;
    if (blocks.includes("map")) this.#map = new ReplicatedMap(channel, "map", { ...stored, merge });
    if (blocks.includes("counter")) this.#counter = new Counter(channel, "counter", stored);
    channel.on("push", ({ data }) => void (this.#list.includes(data) && unites || this.#list.push(data)));
    if (blocks.includes("list")) {
      channel.state("list", {
        ...{ get: () => this.#list, set: (list) => this.#list = list, ...stored },
        merge: unites ? (sides) => [...new Set(sides.flat())] : undefined,
      });
    }
    const lockOptions = { storage, lease: 300, tokenFloor: () => world.tokenFloor };
    if (locks === "lock") {
      const lock = new Lock(channel, "lock", lockOptions);
      this.#takeToken = () => lock.run(({ token }) => this.#granted(token), { timeout: 300 });
    } else if (locks === "manager") {
      const manager = new LockManager(channel, "locks", lockOptions);
      this.#takeToken = () => manager.request("lock", { ifAvailable: true }, (it) => it && this.#granted(it.token));
    }
    channel.watch("discarded", ({ state, keys }) => {
      this.note(`is told of discards in the ${state}: ${keys}`);
      this.discarded.set(state, sim.now);
      world.count(`discards of the ${state}`);
    });
    channel.watch("invalid", (error) => world.violate(`${host.name} raised invalid: ${error.message}`));
    channel.watch("error", (error) => {
      this.errors.push(error);
      this.#expect("raised", error);
    });
    if (world.trace) {
      channel.watch(
        "view",
        ({ members, primary }) => this.note(`view ${members.map(({ name }) => name)} ${primary ? "" : "(no quorum)"}`),
      );
    }
  }

  get isUp(): boolean {
    return this.host.state === "running" && this.channel.status === "connected";
  }

  get copy(): Copy {
    return {
      map: [...this.#map?.keys() ?? []].filter((key) => !REGISTERS.includes(key)).map(Number).sort((a, b) => a - b),
      counter: marksOf(this.#counter?.value ?? 0),
      list: [...this.#list],
      registers: Object.fromEntries(REGISTERS.map((key) => [key, this.#map?.get(key)])),
    };
  }

  note(line: string): void {
    this.#world.note(`${this.host.name} ${line}`);
  }

  /** Does one thing at random, and sometimes waits for it to be saved. Never rejects. */
  async act(): Promise<void> {
    const { random, plan } = this.#world;
    const block = random.pick(plan.blocks);
    try {
      if (this.#takeToken && random.chance(0.25)) return void await this.#takeToken();
      if (block === "map" && plan.quorum && random.chance(0.4)) await this.#useRegister();
      else await this.#write(block);
      if (random.chance(plan.saving) && this.isUp) await this.save(block);
    } catch (error) {
      this.#expect("was refused", error as MusterError);
    }
  }

  /** Rejects as `saved` does. */
  async save(block: BlockName): Promise<void> {
    const { sim, ledger } = this.#world;
    const own = () => ledger.of(block).filter(({ by, savedAt }) => by === this && savedAt === undefined);
    const calledAt = sim.now;
    const covered: { savedAt?: number; excusedAt?: number }[] = [
      ...own().filter(({ end }) => end !== undefined),
      ...block === "map" ? ledger.registers.filter(({ by, end }) => by === this && end !== undefined) : [],
    ];
    try {
      await { map: this.#map, counter: this.#counter, list: this.channel }[block].saved();
    } catch (error) {
      const wasDropped = (error as MusterError).message.includes("A merge has dropped");
      if (wasDropped && !this.discarded.has(block)) this.#world.violate(`${this.host.name} lost writes with no event`);
      if (wasDropped) { for (const write of own()) write.excusedAt ??= sim.now; }
      throw error;
    }
    this.note(`has saved the ${block}`);
    this.#world.count("saves");
    for (const write of covered) if (calledAt < (write.excusedAt ?? Infinity)) write.savedAt ??= sim.now;
  }

  async #write(block: BlockName): Promise<void> {
    const { sim, ledger, random, life } = this.#world;
    const keys = this.copy.map.filter((mark) => !ledger.writes.some((it) => it.deletes && it.mark === mark));
    const deletes = block === "map" && keys.length > 0 && random.chance(0.3);
    const mark = deletes ? random.pick(keys) : ledger.of(block).length;
    if (block === "counter" && mark >= MOST_ADDITIONS) return;
    const write: Write = { block, mark, deletes, by: this, life, start: sim.now };
    ledger.writes.push(write);
    this.note(`begins ${describe(write)}`);
    if (block === "counter") write.past = marksOf(await this.#counter.add(3 ** mark));
    else if (block === "list") {
      await this.channel.send("push", mark, DURABLY);
      write.past = this.#list.slice(0, this.#list.indexOf(mark) + 1);
    } else if (!deletes) await this.#map.set(`${mark}`, this.#world.plan.padding);
    // A deletion that found nothing is no promise about a key that comes with a later merge.
    else if (!await this.#map.delete(`${mark}`)) return;
    write.end = sim.now;
    this.note(`ends ${describe(write)}`);
    this.#world.count("writes");
  }

  async #useRegister(): Promise<void> {
    const { sim, ledger: { registers }, random, life } = this.#world;
    const [key, value] = [random.pick(REGISTERS), registers.length];
    const kind = random.pick(["write", "compareAndSet", "read"] as const);
    const expected = this.#map.get(key);
    const given = kind === "read" ? {} : kind === "write" ? { value } : { value, expected };
    const operation = { kind, key, caller: this.host.name, by: this, life, start: sim.now, ...given };
    registers.push(operation);
    const result =
      await (kind === "read"
        ? this.#map.read(key)
        : kind === "write"
        ? this.#map.set(key, value)
        : this.#map.compareAndSet(key, expected, value));
    Object.assign(operation, { result, end: sim.now });
  }

  #granted(token: number): void {
    const world = this.#world;
    this.note(`has the token ${token}`);
    world.tokens.push({ token, life: world.life });
    world.count("tokens");
    if (world.random.chance(0.3)) world.tokenFloor = token + world.random.integer(0, 1.2 * TOKEN_RANGE);
  }

  #expect(how: string, error: MusterError): void {
    this.note(`${how}: ${error.code} ${error.message}`);
    if (!EXPECTED.includes(error.code)) this.#world.violate(`${this.host.name} ${how}: ${error.stack}`);
    else this.#world.count(`failures: ${error.code}`);
  }
}
