/**
 * WebSocket fan-out across Hono servers: `main.ts NAME [ADDRESS]`, where ADDRESS is that of a member that runs already.
 * What a client sends to /rooms/ROOM on any server reaches that room's clients on all of them, in one order.
 * Each room is a topic, which a server subscribes to for as long as it has a client there.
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
const messages = { said: z.string() };
const channel = new Channel({ name, bind: "127.0.0.1:0", discovery: seeds(addresses), messages });
/** This server's clients, by topic. */
const rooms = new Map<string, Set<WebSocket>>();

channel.on("said", ({ topic, data: text }) => {
  for (const socket of rooms.get(topic!) ?? []) {
    // One slow client must neither hold up the group nor fill the memory.
    if (socket.bufferedAmount > BACKLOG_BYTES) socket.terminate();
    else socket.send(text);
  }
});

const app = new Hono().get(
  // A visitor's "*" would be a pattern for all rooms.
  "/rooms/:room{[\\w-]{1,64}}",
  upgradeWebSocket((context) => {
    const topic = `room/${context.req.param("room")}`;
    const left = new AbortController();
    return {
      onOpen(_, client) {
        rooms.set(topic, (rooms.get(topic) ?? new Set<WebSocket>()).add(client.raw as WebSocket));
        channel.subscribe(topic, { signal: left.signal }).catch(() => client.close(1013, "Try again later"));
      },
      onMessage({ data: text }, client) {
        if (typeof text !== "string") return client.close(1003, "Send text");
        // Without "total" it would travel only to the room's servers, and keep only each server's own order.
        channel.send("said", text, { topic, delivery: "total" }).catch(() => client.close(1013, "Try again later"));
      },
      onClose(_, { raw }) {
        left.abort();
        if (rooms.get(topic)?.delete(raw as WebSocket) && rooms.get(topic)!.size === 0) rooms.delete(topic);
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
