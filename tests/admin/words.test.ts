import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { shortenAmong } from "../../src/admin/browser/words.ts";

test("names that are shortened for the diagram still differ", () => {
  const groups = [
    ["checkout-7d9f8b6c5d-x2k4p", "checkout-7d9f8b6c5d-x2k9z", "checkout-55c7f9d8b4-q8w7e"],
    ["checkout-worker-0", "checkout-worker-1", "checkout-worker-10", "payments-worker-0", "payments-worker-1"],
    ["ip-10-200-13-7.eu-west-1.compute.internal", "ip-10-200-13-8.eu-west-1.compute.internal"],
    ["checkout-worker", "checkout-worker-2", "db"],
  ];
  for (const names of groups) {
    const labels = names.map((name) => shortenAmong(name, names, 11));
    assertEquals(new Set(labels).size, names.length, labels.join(" "));
    assert(labels.every((label) => [...label].length <= 11), labels.join(" "));
  }
});
