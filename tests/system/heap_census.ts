/** Counts what is alive in this process, from a heap snapshot. It runs under Node alone. */
import { json } from "node:stream/consumers";
import { setImmediate as nextTurn } from "node:timers/promises";
import { getHeapSnapshot, setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";

setFlagsFromString("--expose-gc");
const collect = runInNewContext("gc");

/** The objects of each class, the closures of each function, and the entries of maps and sets by what holds them. */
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
  const labelOf = (node: number) => strings[nodes[node + name]];
  /** By map or set: how much its table refers to, and the field or variable that holds it. */
  const [sizes, holders] = [new Map<number, number>(), new Map<number, string>()];
  const isCollection = (node: number) => labelOf(node) === "Map" || labelOf(node) === "Set";
  for (let node = 0, edge = 0; node < nodes.length; node += stride) {
    const type = meta.node_types[0][nodes[node]];
    if (type === "object" || type === "closure") count(`${type} ${labelOf(node)}`, 1);
    for (const end = edge + edgeStride * nodes[node + edgeCount]; edge < end; edge += edgeStride) {
      const [kind, field, to] = [meta.edge_types[0][edges[edge]], strings[edges[edge + 1]], edges[edge + 2]];
      if (kind === "internal" && field === "table" && isCollection(node)) sizes.set(node, nodes[to + edgeCount]);
      if ((kind === "property" || kind === "context") && isCollection(to)) holders.set(to, field);
    }
  }
  for (const [node, size] of sizes) count(`entries in ${holders.get(node) ?? "other collections"}`, size);
  census.delete("entries in census");
  return census;
}
