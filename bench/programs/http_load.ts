/** A client that costs little beside the server that it loads: kept connections, each with one request at a time. */
import { once } from "node:events";
import { connect } from "node:net";

export const END = "<end>";

/** Gives the response's text, which must end with `END`. */
export type Requester = (path: string, header: string) => Promise<string>;

export async function openConnection(port: number): Promise<Requester> {
  const socket = connect({ host: "127.0.0.1", port, noDelay: true }).setEncoding("latin1");
  await once(socket, "connect");
  let [text, answer] = ["", (_: string): void => {}];
  socket.on("data", (chunk: string) => {
    text += chunk;
    if (text.includes("\r\n") && !text.startsWith("HTTP/1.1 200")) throw new Error(`The server answered ${text}`);
    if (text.endsWith(END)) answer(text);
  });
  return (path, header) =>
    new Promise((resolve) => {
      [text, answer] = ["", resolve];
      socket.write(`GET ${path} HTTP/1.1\r\nHost: bench\r\n${header}\r\n\r\n`);
    });
}

/** Runs `request` `count` times, on all connections at once. */
export async function spread(
  connections: readonly Requester[],
  count: number,
  request: (get: Requester) => Promise<void>,
): Promise<void> {
  await Promise.all(connections.map(async (get) => {
    while (count-- > 0) await request(get);
  }));
}
