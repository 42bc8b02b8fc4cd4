/**
 * An echo node with the options of its argument. It prints its port, and on a message with the header "ask" it makes
 * requests of the address in the data and reports how many came back right. SIGTERM ends it.
 */
import process from "node:process";
import { Chirp } from "../../../entries/chirp.ts";

const decoder = new TextDecoder();
const SIZES = [0, 1, 1000, 70_000, 300_000];

async function ask(address: string) {
  const replies = await Promise.all(
    SIZES.map((size) => node.request(address, { header: `${size}`, data: "x".repeat(size) })),
  );
  const right = replies.filter(({ header, data }, i) =>
    decoder.decode(header) === `${SIZES[i]}` && decoder.decode(data) === "x".repeat(SIZES[i])
  );
  return { right: right.length, address: replies[0].address, port: replies[0].port };
}

const node: Chirp = await Chirp.listen({
  ...JSON.parse(process.argv[2]),
  closeOnSignals: true,
  logger: { error: console.error },
  async receive(message) {
    if (decoder.decode(message.header) !== "ask") return message.reply(message);
    await message.reply({ data: JSON.stringify(await ask(decoder.decode(message.data))) });
  },
});
console.log(node.port);
