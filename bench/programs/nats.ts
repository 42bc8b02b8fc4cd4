/** Core NATS through its official client, with callbacks, which are faster than its iterators. */
import { connect } from "@nats-io/transport-node";
import { compete, receive } from "./brokered.ts";
import { setup } from "./child.ts";

const nats = await connect({ servers: setup.server, noAsyncTraces: true });
nats.subscribe("all", { callback: (_, message) => receive(message.data) });
if (setup.index === 1) nats.subscribe("echo", { callback: (_, message) => void message.respond(message.data) });
await nats.flush();

compete({
  publish: (bytes) => nats.publish("all", bytes),
  flush: () => nats.flush(),
  echo: (bytes) => nats.request("echo", bytes),
});
