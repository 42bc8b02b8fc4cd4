import { test } from "node:test";
import { assertRejects } from "@std/assert";
import { Stage } from "./stage.ts";

test("a story fails its verification if a queue has passed its limit", async () => {
  const stage = new Stage({ limits: { windowBytes: 4096, queueBytes: 4096 } });
  const [a] = await stage.form("ab");
  await stage.verify();
  a.recorder.members[0].peaks.heldBytes = 1 << 20;
  await assertRejects(() => stage.verify(), Error, "G9: The queue heldBytes");
});
