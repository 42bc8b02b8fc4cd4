/** The work of a contestant that publishes through a broker. */
import { msgpack } from "@muster/cluster";
import { z } from "zod";
import { serve, setup } from "./child.ts";
import { address } from "./topic_workload.ts";
import { check, checkBytes, deliveries, nextOrder, orderSchema, roundTrips, stamp } from "./workload.ts";

export interface Client {
  /** May keep `bytes`. Without a topic it is for all. */
  publish(bytes: Uint8Array, topic?: string): void;
  /** Resolves when the broker has taken all that was published. */
  flush(): Promise<unknown>;
  echo(bytes: Uint8Array): Promise<unknown>;
}

const { bytes: size = 0, members, index } = setup;
const byTopic = setup.variant === "topics";
/** Messages between flushes. One flush is always under way while the next run is published. */
const RUN = 500;
const payloads = Array.from({ length: 2 * RUN }, () => new Uint8Array(size));
// Muster compiles a schema that is much used, so its rivals do too.
const schema = z.compile(orderSchema);

function receiveOrder(bytes: Uint8Array): void {
  const { sender, n } = schema.parse(msgpack.decode(bytes));
  check(sender, n);
}

export const receive: (bytes: Uint8Array) => void = size > 0 ? checkBytes : receiveOrder;

export function compete({ publish, flush, echo }: Client): void {
  async function send(count: number): Promise<void> {
    let flushed: Promise<unknown> | undefined;
    for (let i = 1; i <= count; i++) {
      const payload = payloads[i % payloads.length];
      if (byTopic) publish(payload, address(payload));
      else publish(size > 0 ? stamp(payload) : msgpack.encode(schema.parse(nextOrder())));
      if (i % RUN > 0) continue;
      const earlier = flushed;
      flushed = flush();
      await earlier;
    }
    await flushed;
  }
  serve({
    open: () => "",
    link: () => {},
    rate: (count: number) => deliveries(byTopic ? count : count * members, () => send(count)),
    trips: (count: number) => index > 0 ? undefined : roundTrips(count, () => echo(payloads[0])),
  });
}
