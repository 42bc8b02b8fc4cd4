import { test } from "node:test";
import { checkBatch } from "./soak/batch.ts";

test("a majority keeps its promises as the group scales under the faults of 60 seeds", () =>
  checkBatch("majority", 1, 60, [
    ...["add", "acquire", "terms", "lock request", "durable sends", "operations checked for linearizability"],
    ...["grow", "shrink", "partition", "crash"].map((fault) => `faults: ${fault}`),
    ...["ready", "install"].map((step) => `faults at a step: ${step}`),
    ...[1, 2, 4].map((size) => `primary views of ${size}`),
    "ends without a quorum that were checked against the voters",
  ]));
