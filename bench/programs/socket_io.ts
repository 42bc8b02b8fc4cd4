/** A Socket.IO server on Muster or on Redis, and one client of it. All servers broadcast to all clients. */
import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { setImmediate } from "node:timers/promises";
import { Channel, seeds } from "@muster/cluster";
import { createAdapter } from "@muster/cluster/socket.io";
import { createClient } from "@redis/client";
import { createAdapter as createRedisAdapter } from "@socket.io/redis-adapter";
import { Server } from "socket.io";
import { io as connect } from "socket.io-client";
import { serve, setup } from "./child.ts";
import { redisCpuMs } from "./redis_usage.ts";
import { check, deliveries, nextOrder } from "./workload.ts";

/** Socket.IO has no back-pressure, so a server emits this many a turn, and keeps only so far ahead of the slowest. */
const [BURST, AHEAD] = [100, 2000];
const addresses: string[] = [];
// A timeout of 0 spares each command a timer.
const openRedis = () => createClient({ url: `redis://${setup.server}`, commandOptions: { timeout: 0 } }).connect();
const redis = setup.server ? [await openRedis(), await openRedis()] : undefined;
const channel = new Channel({
  bind: "127.0.0.1:0",
  discovery: { ...seeds([]), start: () => ({ find: () => addresses }) },
});

const http = createServer();
const io = new Server(http, {
  adapter: redis ? createRedisAdapter(redis[0], redis[1]) : createAdapter(channel),
  connectionStateRecovery: setup.variant === "recovery" ? {} : undefined,
});
await once(http.listen(0, "127.0.0.1"), "listening");

let [sent, received] = [0, 0];
let progressed = (): void => {};

async function emit(count: number): Promise<void> {
  for (let i = 0; i < count; i += BURST) {
    for (let j = 0; j < BURST; j++) io.emit("order", nextOrder());
    sent += BURST;
    await setImmediate();
    while (sent - received / setup.members > AHEAD) await new Promise<void>((resolve) => progressed = resolve);
  }
}

serve({
  async open(others: string[]) {
    addresses.push(...others);
    return redis ? "" : await channel.connect("bench").then(() => channel.self.address);
  },
  async link() {
    const client = connect(`http://127.0.0.1:${(http.address() as AddressInfo).port}`, { transports: ["websocket"] });
    client.on("order", ({ sender, n }) => {
      check(sender, n);
      if (++received % BURST === 0) progressed();
    });
    while ((await io.fetchSockets()).length < setup.members) await setImmediate();
  },
  broadcast: (count: number) => deliveries(count * setup.members, () => emit(count)),
  serverCpuMs: () => redis ? redisCpuMs(redis[0]) : 0,
});
