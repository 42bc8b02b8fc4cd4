import { z } from "zod";
import type { ReplicatedMap } from "../../../src/blocks/mod.ts";
import type { Node, Workload } from "../../testing/soak/world.ts";
import { attempt, onArrival, type Outcome, repeat, WRITE_FAILURES } from "./activity.ts";
import { type Context, withScope } from "./context.ts";
import { Ledger } from "./ledger.ts";
import { type Call, Registers } from "./registers.ts";
import { checkReplicas, sight, type Sighting } from "./replicas.ts";
import { RESTARTS, Write } from "./writes.ts";

export interface MapLog {
  /** Writes of which the writer was told that they had no effect. */
  readonly refused: { key: string; value: number }[];
  /** Entries with an owner. One is `deleted` if it must stay so, and is not listed if that is open. */
  readonly owned: { key: string; owner: string; deleted?: boolean }[];
  /** Each member's copy in the last view, and what its change events add up to. */
  readonly ends: { id: string; entries: Record<string, number>; heard: Record<string, number> }[];
}

/** No refused write shows, owned entries follow their owners, and events tell all. */
export function checkMap({ refused, owned, ends }: MapLog): string[] {
  const sorted = (entries: object) => JSON.stringify(Object.entries(entries).sort());
  return ends.flatMap(({ id, entries, heard }) => [
    ...sorted(entries) === sorted(heard) ? [] : [`The events at ${id} do not add up to its map`],
    ...refused.filter(({ key, value }) => entries[key] === value)
      .map(({ key }) => `${id} has ${key}, although that write was refused`),
    ...owned.flatMap(({ key, owner, deleted }) => {
      const shown = key in entries;
      if (deleted) return shown ? `G11: ${id} has ${key}, although its deletion was confirmed` : [];
      if (shown === ends.some((end) => end.id === owner)) return [];
      return shown ? `${id} has ${key}, whose owner has gone` : `${id} lacks ${key}, whose owner is there`;
    }),
  ]);
}

/** Two releases of a program. The later fills in a default, and has a mode that the earlier refuses. */
const EARLIER = z.object({ n: z.int(), padding: z.string(), mode: z.enum(["on"]), unit: z.string().optional() });
const LATER = EARLIER.extend({ mode: z.enum(["on", "off"]), unit: z.string().default("piece") });
type Shared = ReplicatedMap<z.output<typeof EARLIER>, z.input<typeof LATER>>;

/**
 * A key begins with its kind. A `set` is written once, and a `race` by whoever is first, so those stay in sight. The
 * `dial` is written in every way, an `own` has an owner and may be deleted, and a `novel` has the later schema's mode.
 */
const KINDS = ["set", "set", "own", "disown", "race", "dial", "dial", "dial"];
const staysInSight = (key: string) => key.startsWith("set") || key.startsWith("race");
const idOf = (key: string, n: number) => key.startsWith("race") ? `${key}=${n}` : key;

export function map(context: Context): Workload {
  const { world, groups } = context;
  const { random, sim } = world;
  const transparent = random.chance(0.3);
  const mixedSchemas = !groups.legacy && random.chance(0.3);
  const kinds = transparent ? ["set"] : mixedSchemas ? [...KINDS, "novel"] : KINDS;
  const padding = "x".repeat(context.padded ? 700 : 0);
  const log: MapLog = { refused: [], owned: [], ends: [] };
  const sightings: Sighting[] = [];
  const registers = new Registers(world);
  const copies = new Map<Node, { shared: Shared; heard: Record<string, number>; later: boolean }>();
  /** The writes that do not stay in sight: by their values, and the deletions by their keys. */
  const [stores, deletions] = [new Map<number, Write>(), new Map<string, Write[]>()];
  const disowned = new Map<string, Write>();
  const ledger = new Ledger(context, {
    title: "the map",
    folds: true,
    transparent,
    tells: ({ block, state, keys }, id) => block === "map" && state === "soak" && keys.includes(id.split("=")[0]),
  });
  let last = 0;
  if (mixedSchemas) world.count("runs with mixed schemas");

  const settle = <T>(node: Node, what: string, written: Promise<T>) =>
    attempt(world, node, "map write", written, WRITE_FAILURES, what);

  function noteRefusal(key: string, value: number, write: Write, { value: stored, error }: Outcome<unknown>): void {
    // Without a quorum, each side of a split gives a write that was under way its own place, and so its own result.
    if (stored === false && !write.confirmed && write.crossedViews) write.exempt("refused as the view changed");
    else if (stored === false || error?.delivered === "no") log.refused.push({ key, value });
  }

  async function store(node: Node, shared: Shared, kind: string): Promise<void> {
    const n = ++last;
    const key = kind === "race" ? `race${Math.floor(sim.now / 300)}` : `${kind}${n}`;
    const value = { n, padding, mode: kind === "novel" ? "off" : "on" } as const;
    // What an observer owns is not restored at a merge, since it provides no state.
    const owner = kind === "own" && !node.channel.self.observer ? node.channel.self.id : undefined;
    const id = idOf(key, n);
    const write = staysInSight(key) ? ledger.begin(node, id, kind === "race") : ledger.beginFleeting(node);
    const done = kind === "race" &&
      registers.begin({ kind: "setIfAbsent", key, caller: node.host.name, value: n }, write);
    const written = done ? shared.setIfAbsent(key, value) : shared.set(key, value, { owned: owner !== undefined });
    const outcome = await settle<unknown>(node, id, written);
    if (done) done(outcome);
    if (!outcome.error) {
      if (outcome.value === false) ledger.withdraw(id);
      if (staysInSight(key) && outcome.value !== false) ledger.resolved(node, id);
      else write.resolved();
      if (owner) log.owned.push({ key, owner });
    }
    noteRefusal(key, n, write, outcome);
  }

  async function turn(node: Node, shared: Shared): Promise<void> {
    const [key, n, write] = ["dial", ++last, ledger.beginFleeting(node)];
    const [before, value] = [shared.get(key), { n, padding: "", mode: "on" } as const];
    const kind = random.pick(["write", "compareAndSet", "compareAndSet", "delete"] as const);
    if (kind === "delete") deletions.set(key, [...deletions.get(key) ?? [], write]);
    else stores.set(n, write);
    const done = registers.begin({ kind, key, caller: node.host.name, expected: before?.n, value: n } as Call, write);
    const written = kind === "write"
      ? shared.set(key, value)
      : kind === "delete"
      ? shared.delete(key)
      : shared.compareAndSet(key, before, value);
    const outcome = await settle<unknown>(node, `${kind} ${key} ${before?.n}>${n}`, written);
    done(outcome);
    if (!outcome.error) write.resolved();
    noteRefusal(key, n, write, outcome);
  }

  /** Each call of the function begins a `compareAndSet`, and all but the last have met another value. */
  async function update(node: Node, shared: Shared): Promise<void> {
    const [key, n, write] = ["dial", ++last, ledger.beginFleeting(node)];
    const call = { kind: "compareAndSet", key, caller: node.host.name, value: n } as Call;
    const done = registers.begin(call, write);
    stores.set(n, write);
    const written = shared.update(key, (old) => (call.expected = old?.n, { n, padding: "", mode: "on" }));
    const outcome = await settle(node, `update ${key} >${n}`, written.then(() => true));
    done(outcome);
    if (!outcome.error) write.resolved();
    noteRefusal(key, n, write, outcome);
  }

  async function read(node: Node, shared: Shared): Promise<void> {
    const done = registers.beginRead("dial", node.host.name, new Write(context, node));
    done(await attempt(world, node, "read", shared.read("dial").then((value) => value?.n), WRITE_FAILURES, "dial"));
  }

  async function disown(node: Node, shared: Shared): Promise<void> {
    const key = [...shared.keys()].find((key) => key.startsWith("own") && !deletions.has(key));
    if (!key) return;
    const write = ledger.beginFleeting(node);
    deletions.set(key, [write]);
    const { value: wasThere, error } = await settle(node, `delete ${key}`, shared.delete(key));
    if (!error) write.resolved();
    if (wasThere) disowned.set(key, write);
  }

  function act(node: Node): Promise<void> {
    const { shared, later } = copies.get(node)!;
    const kind = random.pick(kinds);
    if (kind === "dial") return random.pick(context.isOlder(node) ? [turn] : [turn, turn, update, read])(node, shared);
    return kind === "disown" ? disown(node, shared) : store(node, shared, kind === "novel" && !later ? "set" : kind);
  }

  const describe = (entries: [string, number][]) => entries.map(([key, n]) => `${key}=${n}`).join(" ");
  const common = (entries: Record<string, number>) =>
    Object.entries(entries).filter(([key]) => !key.startsWith("novel"));

  return {
    expects: (node, { code, message }) => code === "invalid-data" && !copies.get(node)!.later && /novel/.test(message),
    start(node) {
      const later = mixedSchemas && random.chance(0.5);
      const [shared, scope] = withScope(node, (parent) => {
        return new (context.blocksOf(node).ReplicatedMap)(parent, "soak", { value: later ? LATER : EARLIER }) as Shared;
      });
      const heard: Record<string, number> = {};
      let changes = 0;
      copies.set(node, { shared, heard, later });
      shared.watch(({ kind, key, value, previous, cause }) => {
        changes++;
        if (previous?.n !== heard[key]) throw new Error(`${key} was ${heard[key]}, not ${previous?.n}`);
        if (kind === "set") heard[key] = value.n;
        else delete heard[key];
        if (kind === "set") stores.get(value.n)?.heldBy(node);
        if (cause !== "write") return;
        if (kind === "set") sightings.push(...sight(scope, `${key}=${value.n}`, describe(common(heard).sort())));
        else for (const write of deletions.get(key) ?? []) write.heldBy(node);
      });
      const ids = () => [...shared].filter(([key]) => staysInSight(key)).map(([key, { n }]) => idOf(key, n));
      ledger.follow(node, { scope, version: () => changes, ids });
      onArrival(world, node, () => act(node));
      repeat(world, node, 16, () => act(node));
    },
    check(history) {
      for (const node of world.live.filter(({ channel }) => !channel.view.coordinator.observer)) {
        const { shared, heard, later } = copies.get(node)!;
        const entries = Object.fromEntries([...shared].map(([key, { n }]) => [key, n]));
        log.ends.push({ id: node.channel.self.id, entries, heard });
        sightings.push(...sight(node.channel, "the end", describe(common(entries))));
        sightings.push(
          ...sight(node.channel, `the end, by schema ${Number(later)}`, describe(Object.entries(entries))),
        );
      }
      const owned = log.owned.flatMap((entry) => {
        const deletion = disowned.get(entry.key);
        if (deletion?.confirmed && !deletion.binding) deletion.exempt(RESTARTS);
        // By the released rules an owner brings its entries back, deleted or not.
        if (deletion?.binding && !deletion.legacy) return { ...entry, deleted: true };
        return deletions.has(entry.key) ? [] : entry;
      });
      return [
        ...ledger.check(),
        ...checkReplicas("the map", sightings, history),
        ...checkMap({ ...log, owned }),
        ...registers.check(undefined, (key) => log.ends[0].entries[key]),
      ];
    },
  };
}
