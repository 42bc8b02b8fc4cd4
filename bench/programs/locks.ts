/** A member with a `LockManager`, under a quorum of more than half, and otherwise with default options. */
import { Channel, seeds } from "@muster/cluster";
import { LockManager } from "@muster/cluster/blocks";
import { serve, setup } from "./child.ts";
import { lockMany } from "./lock_workload.ts";

const addresses: string[] = [];
const channel = new Channel({
  bind: "127.0.0.1:0",
  discovery: { ...seeds([]), start: () => ({ find: () => addresses }) },
  quorum: (setup.members >> 1) + 1,
});
const locks = new LockManager(channel, "orders");
const complete = new Promise<void>((resolve) => {
  channel.watch("view", ({ members }) => members.length === setup.members && resolve());
});

serve({
  async open(known: string[]) {
    addresses.push(...known.slice(0, 1));
    await channel.connect("bench");
    return channel.self.address;
  },
  link: () => complete,
  serverCpuMs: () => 0,
  lock: (count: number) => lockMany(count, (name, work) => locks.request(name, work)),
});
