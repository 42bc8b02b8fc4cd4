import { z } from "zod";
import type { Scope } from "../../../src/channel/endpoint.ts";
import type { Node, Workload, World } from "../../testing/soak/world.ts";
import { attempt, disagreements, repeat } from "./activity.ts";

/** By sender, how many of its increments a copy has counted. */
type Counts = Record<string, number>;

/** How many of its sender's increments one of a member's states held when an increment came, or all at the end. */
export interface Reading {
  readonly name: string;
  readonly increment: string;
  readonly counted: number | string;
}

/** G7. An increment that a snapshot missed, or that came again after it, sets its member's count apart for good. */
export function checkState(readings: readonly Reading[]): string[] {
  return disagreements(readings, ({ increment }) => increment, ({ counted }) => counted).map((group) =>
    `G7: before ${group[0].increment}, ${group.map(({ name, counted }) => `${name} had ${counted}`).join(", ")}`
  );
}

const text = (counts: Counts) => JSON.stringify(Object.entries(counts).sort());

/** Counts `fifo` increments in a value and in a stream, through joins, late scopes, `fetchState` and merges. */
export function state(world: World): Workload {
  const { random, sim } = world;
  const readings: Reading[] = [];
  const copies = new Map<Node, Record<string, Counts>>();
  const holders = new Set<string>();
  const names = random.pick([["value"], ["value"], ["stream"], ["stream", "value"]]);
  const merges = names.length === 1 && random.chance(0.3);

  function open(node: Node): Scope {
    const scope = node.channel.scope("counts", { messages: { increment: z.null() }, updatesOnly: true });
    const copy: Record<string, Counts> = Object.fromEntries(names.map((name) => [name, {}]));
    copies.set(node, copy);
    if (copy.stream) {
      scope.state("stream", {
        get: () => slowly(new TextEncoder().encode(JSON.stringify(copy.stream)), random.pick([0, 5, 60])),
        async set(stream) {
          const chunks = [];
          for await (const chunk of stream) chunks.push(...chunk);
          copy.stream = JSON.parse(new TextDecoder().decode(Uint8Array.from(chunks)));
        },
      });
    }
    if (copy.value) {
      scope.state<Counts>("value", {
        get: () => copy.value,
        set: (counts) => void (copy.value = counts),
        merge: merges ? (sides) => Object.assign({}, ...sides.reverse()) : undefined,
      });
    }
    scope.watch("view", () => holders.add(scope.self.id));
    scope.on("increment", ({ id, from }) => {
      for (const [name, counts] of Object.entries(copy)) {
        const counted = counts[from.id] ?? 0;
        counts[from.id] = counted + 1;
        if (isShared(scope)) readings.push({ name: `${node.host.name}.${name}`, increment: id, counted });
      }
    });
    return scope as Scope;
  }

  /** Observers provide no state, so they have one in common only beside a member that does. */
  function isShared({ view }: Scope): boolean {
    return view.members.some(({ id, observer }) => !observer && holders.has(id));
  }

  async function* slowly(bytes: Uint8Array, pauseMs: number): AsyncIterable<Uint8Array> {
    yield bytes.subarray(0, 1);
    await sim.sleep(pauseMs);
    yield bytes.subarray(1);
  }

  return {
    start(node) {
      let scope = random.chance(0.7) ? open(node) : undefined;
      repeat(world, node, 30, () => {
        if (!scope) return attempt(world, node, "late scope", (scope = open(node)).ready(), []);
        if (random.chance(0.9)) return attempt(world, node, "increment", scope.send("increment", null), []);
        const from = random.chance(0.3) ? random.pick(node.channel.view.members) : undefined;
        const fetched = scope.fetchState(random.pick(names), { from });
        return attempt(world, node, "fetchState", fetched, from ? ["state-failed", "not-a-member"] : []);
      });
    },
    check() {
      const live = world.live.filter((node) => copies.has(node));
      for (const node of live.some(({ channel }) => !channel.self.observer) ? live : []) {
        for (const [name, counts] of Object.entries(copies.get(node)!)) {
          readings.push({ name: `${node.host.name}.${name}`, increment: "the end", counted: text(counts) });
        }
      }
      return checkState(readings);
    },
  };
}
