/** Reaches a node with the default addresses at each address of this host, with and without TLS. */
import process from "node:process";
import { Chirp } from "../../../entries/chirp.ts";

const tls = JSON.parse(process.argv[2]);
const server = await Chirp.listen({ tls, receive: (m) => m.reply({ data: m.address }) });

async function seenAs(client: Chirp): Promise<string[]> {
  const seen = [];
  for (const host of ["127.0.0.1", "[::1]", "10.9.0.1", "[fd09::1]"]) {
    const reply = await client.request(`${host}:2998`, {}).catch(() => undefined);
    seen.push(reply ? new TextDecoder().decode(reply.data) : "failed");
  }
  await client.close();
  return seen;
}

const secure = await seenAs(await Chirp.listen({ port: 0, tls }));
const plain = await seenAs(await Chirp.listen({ port: 0, encrypt: "never", timeout: 500 }));
console.log(JSON.stringify({ secure, plain }));
await server.close();
