/** A crowd of edge clients, each with a connection and a topic of its own. It ends if one gets what it should not. */
import { EdgeClient } from "../../src/bridge/edge_mod.ts";
import { serve, setup } from "./child.ts";

const AT_ONCE = 100;
let received = 0;
let wake = (): void => {};

async function subscribe(url: string, id: number): Promise<void> {
  const client = new EdgeClient({
    urls: [url],
    token: String(id),
    ...setup.variant === "http" && { WebSocket: false },
  });
  const events = client.subscribe(["notice"], { topics: [`user/${id}`] });
  while ((await events.next()).value.kind !== "connected");
  (async () => {
    for await (const event of events) {
      if (event.kind === "gap") throw new Error(event.reason);
      if (event.kind !== "message") continue;
      if (event.message.topic !== `user/${id}`) throw new Error(`Client ${id} got ${event.message.topic}`);
      received++;
      wake();
    }
  })();
}

serve({
  async subscribe({ url, clients }: { url: string; clients: number }) {
    let next = 0;
    await Promise.all(Array.from({ length: AT_ONCE }, async () => {
      while (next < clients) await subscribe(url, next++);
    }));
  },
  received: (count: number) =>
    new Promise<void>((resolve) => {
      wake = () => void (received >= count && resolve());
      wake();
    }),
});
