/** Redis pub/sub through its official client, which pipelines the commands of one tick. */
import { createClient } from "@redis/client";
import { Buffer } from "node:buffer";
import { compete, receive } from "./brokered.ts";
import { setup } from "./child.ts";

// A timeout of 0 spares each command a timer.
const open = () => createClient({ url: `redis://${setup.server}`, commandOptions: { timeout: 0 } }).connect();
const [publisher, subscriber] = [await open(), await open()];
const publish = (topic: string, { buffer, byteOffset, length }: Uint8Array) =>
  publisher.sendCommand(["PUBLISH", topic, Buffer.from(buffer, byteOffset, length)]);
let last: Promise<unknown>;
let answered = (_: unknown): void => {};

await subscriber.subscribe("all", receive, true);
if (setup.index === 0) await subscriber.subscribe("answer", (bytes) => answered(bytes), true);
if (setup.index === 1) await subscriber.subscribe("echo", (bytes) => publish("answer", bytes), true);

compete({
  publish: (bytes) => last = publish("all", bytes),
  flush: () => last,
  echo: (bytes) => new Promise((resolve) => (answered = resolve, publish("echo", bytes))),
});
