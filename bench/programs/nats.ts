/** Core NATS through its official client, with callbacks, which are faster than its iterators. */
import { connect } from "@nats-io/transport-node";
import { compete, receive } from "./brokered.ts";
import { setup } from "./child.ts";
import { topicsOf } from "./topic_workload.ts";

const nats = await connect({ servers: setup.server, noAsyncTraces: true });
for (const subject of setup.variant === "topics" ? topicsOf(setup.index) : ["all"]) {
  nats.subscribe(subject, { callback: (_, message) => receive(message.data) });
}
if (setup.index === 1) nats.subscribe("echo", { callback: (_, message) => void message.respond(message.data) });
await nats.flush();

compete({
  publish: (bytes, topic = "all") => nats.publish(topic, bytes),
  flush: () => nats.flush(),
  echo: (bytes) => nats.request("echo", bytes),
});
