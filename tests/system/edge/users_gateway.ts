/** A gateway for users with a JWT in a cookie, in a process of its own: `users_gateway.ts SECRET ORIGIN [SEED]`. */
import process from "node:process";
import { verify } from "hono/jwt";
import { parse } from "hono/utils/cookie";
import { Channel, seeds } from "../../../mod.ts";
import { bridge } from "../../../src/bridge/mod.ts";
import { webSocketServer } from "../../support/websocket_server.ts";

const [secret, origin, ...addresses] = process.argv.slice(2);
const { upgradeWebSocket, listen } = await webSocketServer();
const channel = new Channel({ site: "lon", bind: "127.0.0.1:0", discovery: seeds(addresses) });
const relay = bridge(channel, {
  clients: {
    origins: [origin],
    upgradeWebSocket,
    async authorize({ headers }) {
      const claims = await verify(parse(headers.get("cookie") ?? "").session, secret, "HS256").catch(() => undefined);
      const topics = [`user/${claims?.sub}`, "room/*"];
      return claims && { id: String(claims.sub), send: ["said"], subscribe: ["said", "notice"], topics };
    },
  },
});
await channel.connect("edge");
console.log(JSON.stringify({ url: `http://127.0.0.1:${await listen(relay.fetch)}`, address: channel.self.address }));
// So that it does not outlive a test that was killed.
process.stdin.on("end", () => process.exit()).resume();
