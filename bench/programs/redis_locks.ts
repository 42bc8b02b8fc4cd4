/** The simplest lock on one Redis: `SET NX` with an expiry, and `DEL`. It has no line, renewal, token or replica. */
import { createClient } from "@redis/client";
import { serve, setup } from "./child.ts";
import { lockMany } from "./lock_workload.ts";
import { redisCpuMs } from "./redis_usage.ts";

// A timeout of 0 spares each command a timer.
const client = await createClient({ url: `redis://${setup.server}`, commandOptions: { timeout: 0 } }).connect();
const owner = String(setup.index);

async function lock(name: string, work: () => void): Promise<void> {
  if (await client.sendCommand(["SET", name, owner, "NX", "PX", "10000"]) === null) return;
  work();
  await client.sendCommand(["DEL", name]);
}

serve({
  open: () => "",
  link: () => {},
  lock: (count: number) => lockMany(count, lock),
  serverCpuMs: () => redisCpuMs(client),
});
