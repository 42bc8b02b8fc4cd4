/** Counts what is alive in this process, from a heap snapshot. It runs under Node alone. */
import { json } from "node:stream/consumers";
import { setImmediate as nextTurn } from "node:timers/promises";
import { getHeapSnapshot, setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";

setFlagsFromString("--expose-gc");
const collect = runInNewContext("gc");

/** The objects of each class, the closures of each function, and under "entries" what all maps and sets hold. */
export async function takeCensus(): Promise<Map<string, number>> {
  // Node frees what a Request has tied to its signal in a finalizer, which runs in a turn after the collection.
  await nextTurn();
  collect();
  await nextTurn();
  // deno-lint-ignore no-explicit-any
  const { snapshot: { meta }, nodes, edges, strings } = await json(getHeapSnapshot()) as any;
  const [stride, edgeStride] = [meta.node_fields.length, meta.edge_fields.length];
  const [name, edgeCount] = ["name", "edge_count"].map((field) => meta.node_fields.indexOf(field));
  const census = new Map<string, number>();
  const count = (key: string, amount: number) => census.set(key, (census.get(key) ?? 0) + amount);
  for (let node = 0, edge = 0; node < nodes.length; edge += edgeStride * nodes[node + edgeCount], node += stride) {
    const [type, label] = [meta.node_types[0][nodes[node]], strings[nodes[node + name]]];
    if (type !== "object" && type !== "closure") continue;
    count(`${type} ${label}`, 1);
    if (label !== "Map" && label !== "Set") continue;
    for (let at = edge; at < edge + edgeStride * nodes[node + edgeCount]; at += edgeStride) {
      const isTable = meta.edge_types[0][edges[at]] === "internal" && strings[edges[at + 1]] === "table";
      if (isTable) count("entries", nodes[edges[at + 2] + edgeCount]);
    }
  }
  return census;
}
