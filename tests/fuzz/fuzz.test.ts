import { test } from "node:test";
import { assert, assertEquals, assertRejects } from "@std/assert";
import { fuzz, loadTarget, targetNames } from "./fuzzer.ts";

for (const name of targetNames()) {
  test(`the ${name} parser survives mutated input`, async () => {
    const target = await loadTarget(name);
    const { refused } = await fuzz(name, target, 3000 * (target.share ?? 1), 1);
    assert(refused > 0, "no mutation was refused, so the target checks nothing");
  });
}

test("the fuzzer finds a parser that trusts a length, and the seed replays it", async () => {
  const trusting = {
    samples: [Uint8Array.of(0, 0, 0, 2, 7, 7)],
    run(input: Uint8Array) {
      if (input.length < 4) return false;
      const length = new DataView(input.buffer, input.byteOffset).getUint32(0);
      if (length === 0xffffffff) throw new RangeError("Array buffer allocation failed");
      return true;
    },
  };
  const first = await assertRejects(() => fuzz("trusting", trusting, 10_000, 5), Error, "--seed 5");
  assertEquals((await assertRejects(() => fuzz("trusting", trusting, 10_000, 5), Error)).message, first.message);
});
