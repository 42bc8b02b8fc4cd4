/**
 * WebSocket fan-out across Hono servers: `main.ts NAME [ADDRESS]`, where ADDRESS is that of a member that runs already.
 * What a client sends to /rooms/ROOM on any server reaches that room's clients on all of them, in one order.
 */
import process from "node:process";
import { serve, upgradeWebSocket } from "@hono/node-server";
import { Channel, seeds } from "@muster/cluster";
import { Hono } from "hono";
import { type WebSocket, WebSocketServer } from "ws";
import { z } from "zod";

const MESSAGE_BYTES = 64 * 1024;
const BACKLOG_BYTES = 1024 * 1024;

const [name, ...addresses] = process.argv.slice(2);
const messages = { said: z.object({ room: z.string(), text: z.string() }) };
const channel = new Channel({ name, bind: "127.0.0.1:0", discovery: seeds(addresses), messages });
const rooms = new Map<string, Set<WebSocket>>();

channel.on("said", ({ data: { room, text } }) => {
  for (const socket of rooms.get(room) ?? []) {
    // One slow client must neither hold up the group nor fill the memory.
    if (socket.bufferedAmount > BACKLOG_BYTES) socket.terminate();
    else socket.send(text);
  }
});

const app = new Hono().get(
  "/rooms/:room",
  upgradeWebSocket((context) => {
    const room = context.req.param("room")!;
    return {
      onOpen(_, { raw }) {
        rooms.set(room, (rooms.get(room) ?? new Set<WebSocket>()).add(raw as WebSocket));
      },
      onMessage({ data: text }, client) {
        if (typeof text !== "string") return client.close(1003, "Send text");
        channel.send("said", { room, text }, { delivery: "total" }).catch(() => client.close(1013, "Try again later"));
      },
      onClose(_, { raw }) {
        if (rooms.get(room)?.delete(raw as WebSocket) && rooms.get(room)!.size === 0) rooms.delete(room);
      },
    };
  }),
);

await channel.connect("fan-out");
console.log(`Member at ${channel.self.address}`);

const websocket = { server: new WebSocketServer({ noServer: true, maxPayload: MESSAGE_BYTES }) };
serve({ fetch: app.fetch, hostname: "127.0.0.1", port: 0, websocket }, ({ port }) => {
  console.log(`Clients at ws://127.0.0.1:${port}/rooms/lobby`);
});
