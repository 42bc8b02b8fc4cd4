/** A map whose entries expire and are evicted, at members whose options differ as they do in a rolling deploy. */
import type { MapOptions, ReplicatedMap } from "../../../src/blocks/mod.ts";
import type { Node, Workload } from "../../testing/soak/world.ts";
import { attempt, onArrival, repeat, WRITE_FAILURES } from "./activity.ts";
import { type Context, withScope } from "./context.ts";
import { checkReplicas, sight, type Sighting } from "./replicas.ts";

export interface CacheLog {
  /** How long after its call a write with this `ttl` expired at some member. */
  readonly expiries: { key: string; ttl: number; afterMs: number }[];
  /** Each member's copy in the last view, what its events add up to, and its `maxEntries`. */
  readonly ends: { id: string; keys: string[]; heard: string[]; limit: number }[];
  /** For each lasting entry at the end, by how much its `ttlOf` is off. */
  readonly drifts: { key: string; ms: number }[];
  /** The most that a member's reading of the map's time may be off: it lags by the delay of a message. */
  readonly slackMs: number;
}

/** Nothing expires early or stays for long, limits hold, and events tell all. */
export function checkCache({ expiries, ends, drifts, slackMs }: CacheLog): string[] {
  return [
    ...expiries.filter(({ ttl, afterMs }) => afterMs < ttl - slackMs)
      .map(({ key, ttl, afterMs }) => `${key} expired after ${afterMs} ms of its ${ttl}`),
    ...drifts.filter(({ ms }) => !(Math.abs(ms) <= slackMs)).map(({ key, ms }) =>
      `The ttl of ${key} is off by ${ms} ms`
    ),
    ...ends.flatMap(({ id, keys, heard, limit }) => [
      ...`${keys.toSorted()}` === `${heard.toSorted()}` ? [] : [`The events at ${id} add up to ${heard}, not ${keys}`],
      ...keys.length > limit ? [`${id} has ${keys.length} entries, over its limit of ${limit}`] : [],
    ]),
  ];
}

const KEYS = ["a", "b", "c", "d", "e", "f"];
const KINDS = ["set", "set", "lasting", "touch", "replace", "increment", "update", "delete"] as const;
const LASTING_MS = 1e7;

export function cache(context: Context): Workload {
  const { world, groups, isOlder } = context;
  const { random, sim } = world;
  const log: CacheLog = { expiries: [], ends: [], drifts: [], slackMs: 100 };
  const sightings: Sighting[] = [];
  const copies = new Map<Node, { shared: ReplicatedMap<number>; heard: Map<string, number>; limit: number }>();
  /** The writes of lasting entries, by their keys. Each has a key of its own. */
  const lasting = new Map<string, { ttl: number; calledAt: number; settledAt: number }>();
  const wasMixed = groups.legacy;
  let last = 0;

  function call(node: Node, shared: ReplicatedMap<number>): [string, Promise<unknown>] {
    const [kind, key, n] = [random.pick(KINDS), random.pick(KEYS), ++last];
    const ttl = random.pick([undefined, 30, 200]);
    if (isOlder(node) || kind === "delete") return [key, n % 2 ? shared.delete(key) : shared.set(key, n)];
    if (kind === "lasting") {
      const write = { ttl: random.pick([300, LASTING_MS]), calledAt: sim.now, settledAt: Infinity };
      lasting.set(`once${n}`, write);
      return [`once${n}`, shared.set(`once${n}`, n, { ttl: write.ttl }).then(() => write.settledAt = sim.now)];
    }
    const calls = {
      set: () => shared.set(key, n, { ttl }),
      touch: () => shared.touch(key, { ttl }),
      replace: () => shared.replace(key, n, { ttl }),
      increment: () => shared.increment(key, 1000, { ttl }),
      update: () => shared.update(key, () => n, { ttl }),
    };
    return [`${kind} ${key} ${ttl}`, calls[kind]()];
  }

  function act(node: Node): void {
    for (let count = random.integer(1, 3); count > 0; count--) {
      const [what, written] = call(node, copies.get(node)!.shared);
      attempt(world, node, "cache write", written, [...WRITE_FAILURES, ...wasMixed ? ["unsupported"] : []], what);
    }
  }

  /** Only a view that can write does, and none beside an older member. */
  const sweeps = ({ channel }: Node) =>
    channel.status === "connected" && channel.view.primary &&
    !channel.view.members.some(({ meta }) => isOlder(world.nodes[meta.process as number]));
  const describe = (entries: Iterable<[string, number]>) => [...entries].map(([key, n]) => `${key}=${n}`).join(" ");

  return {
    start(node) {
      const options: MapOptions<number> = isOlder(node) ? {} : {
        ttl: random.pick([undefined, 100]),
        maxEntries: random.pick([undefined, undefined, 4, 7]),
        merge: random.pick([undefined, undefined, "entries"]),
      };
      const [shared, scope] = withScope(
        node,
        (parent) => new (context.blocksOf(node).ReplicatedMap)(parent, "cache", options),
      );
      const heard = new Map<string, number>();
      const seen = new Map<string, number>();
      copies.set(node, { shared, heard, limit: options.maxEntries ?? Infinity });
      scope.watch("view", () => seen.clear());
      shared.watch(({ kind, key, value, previous, cause }) => {
        if (previous !== heard.get(key)) throw new Error(`${key} was ${heard.get(key)}, not ${previous}`);
        if (kind === "set") heard.set(key, value);
        else heard.delete(key);
        if (cause === "sync") return;
        if (cause !== "write") world.count(`entries ${cause}`);
        const write = cause === "expired" && lasting.get(key);
        if (write) log.expiries.push({ key, ttl: write.ttl, afterMs: sim.now - write.calledAt });
        // A number that is written once names the place. What else happens there must be the same.
        const place = `${kind} ${key}=${value ?? previous}`;
        if ((value ?? previous)! < 1000) {
          sightings.push(...sight(scope, place, `${cause} ${describe([...heard].sort())}`));
        }
      });
      onArrival(world, node, () => act(node));
      repeat(world, node, 12, () => act(node));
    },
    isBusy: () =>
      world.live.filter(sweeps).some((node) => {
        const { shared, heard, limit } = copies.get(node)!;
        return heard.size > limit || [...heard.keys()].some((key) => !shared.has(key) || shared.ttlOf(key)! < 1000);
      }),
    check(history) {
      for (const node of world.live.filter(({ channel }) => !channel.view.coordinator.observer)) {
        const { shared, heard, limit } = copies.get(node)!;
        sightings.push(...sight(node.channel, "the end", describe(shared)));
        if (!sweeps(node)) continue;
        log.ends.push({ id: node.host.name, keys: [...shared.keys()], heard: [...heard.keys()], limit });
        for (const [key, { ttl, calledAt, settledAt }] of wasMixed ? [] : lasting) {
          if (!shared.has(key)) continue;
          const startedAt = sim.now + shared.ttlOf(key)! - ttl;
          log.drifts.push({ key, ms: Math.min(startedAt - calledAt, 0) + Math.max(startedAt - settledAt, 0) });
        }
      }
      return [...checkReplicas("the cache", sightings, history), ...checkCache(log)];
    },
  };
}
