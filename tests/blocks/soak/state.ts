/** A user's own states: lists of the updates that they have taken, as a value and as a stream. */
import { z } from "zod";
import type { Scope } from "../../../src/channel/scope.ts";
import { TIMEOUTS } from "../../testing/soak/plan.ts";
import type { Node, Workload } from "../../testing/soak/world.ts";
import { attempt, onArrival, repeat, WRITE_FAILURES } from "./activity.ts";
import type { Context } from "./context.ts";
import { Ledger } from "./ledger.ts";
import { checkReplicas, sight, type Sighting } from "./replicas.ts";

const SENDING = {
  fifo: {},
  total: { delivery: "total" },
  durable: { delivery: "total", ack: "handled", until: "quorum" },
} as const;
const messages = { update: z.string() };

const union = (sides: readonly string[][]) => [...new Set(sides.flat())];
const senderOf = (id: string) => id.split(".")[0];

async function read(stream: AsyncIterable<Uint8Array>): Promise<string[]> {
  let text = "";
  for await (const chunk of stream) text += new TextDecoder().decode(chunk);
  return JSON.parse(text);
}

/** Through joins, late scopes, `fetchState` and merges, with providers that are slow or fail. */
export function state(context: Context): Workload {
  const { world, groups } = context;
  const { random, plan } = world;
  const names = random.pick([["value"], ["value"], ["stream"], ["stream", "value"]]);
  const manner = random.pick(
    plan.quorum ? ["fifo", "total", "durable", "durable"] as const : ["fifo", "total"] as const,
  );
  const [merges, updatesOnly] = [random.chance(0.3), random.chance(0.6) || groups.legacy];
  const failingSlot = !groups.legacy && random.chance(0.3) ? random.integer(0, plan.size - 1) : undefined;
  const padding = " ".repeat(context.padded ? 7000 : 0);
  const copies = new Map<Node, Record<string, string[]>>();
  const holders = new Set<string>();
  const sightings: Sighting[] = [];
  const ledgers = names.map((name) =>
    new Ledger(context, {
      title: `the ${name}`,
      // A copy whose holders cannot provide it is in no merge. They are still owed the event.
      get folds() {
        return merges && !hasFailed;
      },
      transparent: true,
      tells: ({ block, scope, state, value }, id) =>
        block === undefined && scope === "lists" && state === name &&
        // The event cannot say what a stream held, nor a value whose `get` throws.
        (name === "stream" || ((value as { ids: string[] })?.ids.includes(id) ?? failingSlot !== undefined)),
    })
  );
  let last = 0;
  let hasFailed = false;
  for (const name of names) world.count(`runs with a user's ${name}, ${merges ? "with" : "without"} merge`);

  const fails = (node: Node) => node.slot === failingSlot && !world.calm && random.chance(0.5);
  const dawdle = () => world.later(random.pick([0, 5, 60, 200]), () => {});

  function fail(): never {
    hasFailed = true;
    world.count("transfers that a provider failed");
    throw new Error("as asked");
  }

  async function* streamOf(ids: readonly string[], failing: boolean): AsyncIterable<Uint8Array> {
    yield new TextEncoder().encode(padding + "[");
    await dawdle();
    if (failing) fail();
    yield new TextEncoder().encode(JSON.stringify(ids).slice(1));
  }

  function declare(node: Node, scope: Scope, copy: Record<string, string[]>): void {
    if (copy.stream) {
      const merge = async (streams: ReadableStream<Uint8Array>[]) => {
        const text = JSON.stringify(union(await Promise.all(streams.map(read))));
        return new ReadableStream<Uint8Array>({
          start(controller) {
            controller.enqueue(new TextEncoder().encode(text));
            controller.close();
          },
        });
      };
      scope.state("stream", {
        get: () => streamOf(copy.stream, fails(node)),
        set: async (stream) => void (copy.stream = await read(stream)),
        merge: merges ? merge : undefined,
      });
    }
    if (copy.value) {
      scope.state<{ ids: string[]; padding: string }>("value", {
        get: () => fails(node) ? fail() : { ids: copy.value, padding },
        set({ ids }) {
          copy.value = ids;
          if (random.chance(0.3)) return dawdle();
        },
        merge: merges ? (sides) => ({ ids: union(sides.map(({ ids }) => ids)), padding }) : undefined,
      });
    }
  }

  function open(node: Node): Scope {
    const scope = node.channel.scope("lists", { messages, updatesOnly }) as Scope;
    const copy: Record<string, string[]> = Object.fromEntries(names.map((name) => [name, []]));
    copies.set(node, copy);
    declare(node, scope, copy);
    names.forEach((name, at) => ledgers[at].follow(node, { scope, version: () => copy[name], ids: () => copy[name] }));
    scope.watch("view", () => holders.add(scope.self.id));
    scope.watch("error", ({ code }) => void (code === "state-failed" && recover(node, scope)));
    scope.on("update", ({ data }) => {
      const id = data as string;
      for (const [name, ids] of Object.entries(copy)) {
        if (ids.includes(id)) world.violations.push(`G7: ${node.host.name} got ${id}, which its ${name} already had`);
        copy[name] = [...ids, id];
        // Without `updatesOnly`, a handler may run on a copy that waits for its replacement.
        if (!updatesOnly || !isShared(scope)) continue;
        const before = manner === "fifo" ? ids.filter((other) => senderOf(other) === senderOf(id)).sort() : ids;
        sightings.push(...sight(scope, `${id} in the ${name}`, before.join(" ")));
      }
    });
    return scope;
  }

  /** What a program does when it is told that nobody could provide its state: it asks again. */
  function recover(node: Node, scope: Scope): void {
    if (failingSlot === undefined) return;
    world.later(TIMEOUTS.suspect, () => {
      if (node.gone || node.channel.status !== "connected") return;
      const fetched = node.host.sleep(0).then(() => Promise.all(names.map((name) => scope.fetchState(name))));
      attempt(world, node, "fetchState", fetched, ["state-failed"])
        .then(({ error }) => error?.code === "state-failed" && recover(node, scope));
    });
  }

  /** Observers provide no state, so they have one in common only beside a member that does. */
  function isShared({ view }: Scope): boolean {
    return view.members.some(({ id, observer }) => !observer && holders.has(id));
  }

  async function update(node: Node, scope: Scope): Promise<void> {
    const id = `${node.host.name}${world.nodes.indexOf(node)}.${++last}`;
    const writes = ledgers.map((ledger) => ledger.begin(node, id));
    const sent = scope.send("update", id, SENDING[manner] as object);
    const { error } = await attempt(world, node, "update", sent, WRITE_FAILURES, id);
    if (!error && manner === "durable") { for (const write of writes) write.resolved(); }
  }

  return {
    expects: (_node, { code }) => code === "state-failed" && failingSlot !== undefined,
    start(node) {
      // Only those that have a state can confirm an update to it.
      let scope = manner === "durable" || random.chance(0.7) ? open(node) : undefined;
      onArrival(world, node, () => scope && update(node, scope));
      repeat(world, node, 20, async () => {
        if (!scope) {
          const failures = failingSlot === undefined ? [] : ["state-failed"];
          return attempt(world, node, "late scope", (scope = open(node)).ready(), failures);
        }
        if (random.chance(0.92)) return update(node, scope);
        const from = random.chance(0.3) ? random.pick(node.channel.view.members) : undefined;
        const fetched = scope.fetchState(random.pick(names), { from });
        const codes = from || failingSlot !== undefined ? ["state-failed", "not-a-member"] : [];
        await attempt(world, node, "fetchState", fetched, codes);
      });
    },
    check(history) {
      const live = world.live.filter((node) => copies.has(node));
      for (const node of live.some(({ channel }) => !channel.self.observer) ? live : []) {
        for (const [name, ids] of Object.entries(copies.get(node)!)) {
          sightings.push(
            ...sight(node.channel, `the end of the ${name}`, (manner === "fifo" ? ids.toSorted() : ids).join(" ")),
          );
        }
      }
      return [...ledgers.flatMap((ledger) => ledger.check()), ...checkReplicas("a user's state", sightings, history)];
    },
  };
}
