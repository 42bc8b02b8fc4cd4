/** A gateway whose users each have one topic, and which sends them messages of 100 bytes itself. */
import process from "node:process";
import { setImmediate } from "node:timers/promises";
import { Channel, seeds } from "../../mod.ts";
import { bridge } from "../../src/bridge/mod.ts";
import { webSocketServer } from "../../tests/support/websocket_server.ts";
import { serve } from "./child.ts";

const { upgradeWebSocket, listen } = await webSocketServer();
const channel = new Channel({ site: "lon", bind: "127.0.0.1:0", discovery: seeds([]) });
const relay = bridge(channel, {
  clients: {
    upgradeWebSocket,
    authorize({ headers }) {
      const id = headers.get("authorization")!.slice("Bearer ".length);
      return { id, subscribe: ["notice"], topics: [`user/${id}`] };
    },
  },
});
const payload = new Uint8Array(100);

serve({
  async open() {
    await channel.connect("bench");
    return `http://127.0.0.1:${await listen(relay.fetch)}`;
  },
  /** Gives the µs of CPU until the last frame has been written, which leaves out the keep-alives of other clients. */
  async send({ first, count }: { first: number; count: number }) {
    const before = process.cpuUsage();
    for (let id = first; id < first + count; id++) await channel.send("notice", payload, { topic: `user/${id}` });
    await channel.flush();
    await setImmediate();
    const { user, system } = process.cpuUsage(before);
    return user + system;
  },
});
