/** A gateway in a process of its own, on the running runtime's HTTP server: `gateway.ts TOKEN ORIGIN [SEED]`. */
import process from "node:process";
import { Channel, seeds } from "../../../mod.ts";
import { serveClients } from "../../../src/edge/gateway/gateway.ts";
import { serveHttp } from "../../support/http_server.ts";

const [token, origin, ...addresses] = process.argv.slice(2);
const channel = new Channel({ bind: "127.0.0.1:0", discovery: seeds(addresses) });
const { app } = serveClients(channel, {
  grants: { web: { token, send: ["n"], subscribe: ["n"], call: ["add", "count"] } },
  origins: [origin],
  limits: { historyBytes: 4 * 1024 * 1024, subscriptions: 2 },
});
channel.handle("add", (numbers) => (numbers as number[]).reduce((sum, n) => sum + n, 0));
channel.handle("count", async (input) => {
  const { from, to, padding = 0 } = input as Record<string, number>;
  for (let n = from; n <= to; n++) {
    await channel.send("n", padding ? [n, new Uint8Array(padding)] : n, { ack: "received" });
  }
});
await channel.connect("edge");
const url = await serveHttp(async (request) => await app.fetch(request));
console.log(JSON.stringify({ url, address: channel.self.address }));
// So that it does not outlive a test that was killed.
process.stdin.on("end", () => process.exit()).resume();
