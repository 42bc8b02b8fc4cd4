import { test } from "node:test";
import { assertEquals } from "@std/assert";
import fc from "fast-check";
import { SplitMap } from "../../src/blocks/map/split_map.ts";

test("a split map behaves as a Map does, also when it changes during an iteration", () => {
  const step = fc.tuple(fc.constantFrom("set", "set", "delete", "next"), fc.constantFrom(..."abcdefg"));
  fc.assert(fc.property(fc.array(step, { maxLength: 60, size: "max" }), (steps) => {
    const [split, plain] = [new SplitMap(3), new Map()];
    let iterators;
    steps.forEach(([action, key], n) => {
      if (action === "next") {
        const [ours, theirs] = (iterators ??= [split.values(), plain.values()]).map((values) => values.next());
        assertEquals(ours, theirs);
        if (theirs.done) iterators = undefined;
      } else for (const map of [split, plain]) map[action](key, { n });
      assertEquals(
        [split.size, split.has(key), split.get(key), split.toArray()],
        [plain.size, plain.has(key), plain.get(key), [...plain.values()]],
      );
    });
  }));
});
