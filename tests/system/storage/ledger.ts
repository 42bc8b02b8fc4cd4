/**
 * What the members of the kill test write, and what a restart may find. Each numbers its writes, and spreads them over a
 * ring of keys, so the whole map follows from how many of each member's have been applied.
 */
import { assert, assertEquals } from "../../support/assert.ts";

const RING = 40;
/** Enough for a snapshot to fall due in most rounds. */
const VALUE_LENGTH = 1500;

/** What a member is told to do in one round. */
export interface Orders {
  /** The number of its last write that the map holds. */
  after: number;
  writes: number;
  pauseMs: number;
  saves: boolean;
}

/** What one member has told of its round. */
export interface Testimony {
  /** The values of all members' writes, in the order in which it applied them. */
  readonly applied: string[];
  /** Its last write that `saved` covered, and the highest total. */
  saved: [write: number, total: number];
}

export const keyOf = (name: string, number: number): string => `${name} ${number % RING}`;
export const valueOf = (name: string, number: number): string => `${name} ${number}`.padEnd(VALUE_LENGTH);

/** How many writes of each member a map holds. Throws unless it is exactly what those writes leave behind. */
export function countsIn(entries: Record<string, string>, names: readonly string[]): Record<string, number> {
  const counts = Object.fromEntries(names.map((name) => [name, 0]));
  for (const [name, number] of Object.values(entries).map((value) => value.split(" "))) {
    counts[name] = Math.max(counts[name], Number(number));
  }
  const expected: Record<string, string> = {};
  for (const name of names) {
    for (let n = Math.max(counts[name] - RING, 0) + 1; n <= counts[name]; n++) {
      expected[keyOf(name, n)] = valueOf(name, n);
    }
  }
  assertEquals(entries, expected, "The map has a gap");
  return counts;
}

/** Whether the writes that `counts` stands for are a prefix of an order, which a kill may have cut short. */
export function isPrefixOf(counts: Record<string, number>, before: Record<string, number>, order: string[]): boolean {
  const held = order.map((value) => value.split(" ")).map(([name, number]) => Number(number) <= counts[name]);
  const length = held.indexOf(false);
  const gained = Object.keys(counts).reduce((sum, name) => sum + counts[name] - before[name], 0);
  return length === -1 || gained === length;
}

/** G15, for one restart. */
export function checkRestart(
  before: { counts: Record<string, number>; total: number },
  after: { counts: Record<string, number>; total: number },
  testimonies: Record<string, Testimony>,
): void {
  for (const [name, count] of Object.entries(after.counts)) {
    const [write, total] = testimonies[name]?.saved ?? [0, 0];
    const needed = Math.max(write, before.counts[name]);
    assert(count >= needed, `The map holds ${count} writes of ${name}, and ${needed} had been saved`);
    assert(after.total >= Math.max(total, before.total), `The counter is ${after.total}, below what had been saved`);
  }
  // One that died before the others may have applied writes that the rest never got.
  const orders = Object.values(testimonies).map(({ applied }) => applied);
  const longest = orders.toSorted((a, b) => b.length - a.length)[0] ?? [];
  const diverged = orders.some((order) => order.some((value, i) => value !== longest[i]));
  assert(
    (diverged ? orders : [longest]).some((order) => isPrefixOf(after.counts, before.counts, order)),
    `The map, at ${JSON.stringify(after.counts)}, is no prefix of the order of the writes`,
  );
}
