/**
 * Rooms in which players guess a number: `main.ts NAME [ADDRESS]`, where ADDRESS is that of a member that runs already.
 * Type "ROOM PLAYER NUMBER" at any member, or have an edge client call "guess". Start and end members as you play: the
 * rooms move, with their numbers and scores.
 */
import process from "node:process";
import { createInterface } from "node:readline";
import { serve } from "@hono/node-server";
import { Channel, seeds } from "@muster/cluster";
import { Actors } from "@muster/cluster/actors";
import { bridge } from "@muster/cluster/bridge";
import { z } from "zod";

const ABANDONED_MS = 600_000;
const guess = z.object({ player: z.string().max(40), number: z.int() });
const game = z.object({ secret: z.int().optional(), tries: z.int(), wins: z.map(z.string(), z.int()) });
const draw = () => 1 + Math.floor(Math.random() * 100);

const [name, ...addresses] = process.argv.slice(2);
const channel = new Channel({
  name,
  site: "game",
  bind: "127.0.0.1:0",
  discovery: seeds(addresses),
  methods: { guess: { input: guess.extend({ room: z.string().min(1).max(40) }), output: z.string() } },
});

const rooms = new Actors(channel, "rooms", {
  methods: { guess: { input: guess, output: z.string() } },
  state: game,
  initial: (): z.output<typeof game> => ({ tries: 0, wins: new Map() }),
  handlers: {
    // Calls run one at a time, so of two right guesses only the first wins.
    guess({ player, number }, room) {
      const { state } = room;
      room.alarm(ABANDONED_MS);
      state.secret ??= draw();
      state.tries++;
      if (number !== state.secret) return `Try ${state.tries}: ${number < state.secret ? "higher" : "lower"}`;
      state.wins.set(player, (state.wins.get(player) ?? 0) + 1);
      room.state = { tries: 0, wins: state.wins };
      return `Try ${state.tries}: ${player} wins, and has ${state.wins.get(player)}`;
    },
  },
  alarm: (room) => room.clear(),
});

// An edge client calls a method of the channel at its gateway, and that calls the actor.
channel.handle("guess", ({ room, ...input }, { signal }) => rooms.call(room, "guess", input, { signal }));
const gateway = bridge(channel, { clients: { authorize: () => ({ id: "guest", call: ["guess"] }) } });

await channel.connect("game");
console.log(`Member at ${channel.self.address}`);
const server = serve({ fetch: gateway.fetch, hostname: "127.0.0.1", port: 0 }, ({ port }) => {
  console.log(`Clients at http://127.0.0.1:${port}`);
});

for await (const line of createInterface({ input: process.stdin })) {
  const [room, player, number] = line.split(" ");
  console.log(await rooms.call(room, "guess", { player, number: Number(number) }).catch(({ message }) => message));
}
await channel.close();
server.close();
