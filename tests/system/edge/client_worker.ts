/** The example's Worker, and at `/listen` one that sends a message and answers with what its subscription saw. */
import example from "../../../examples/worker/worker.ts";
import { EdgeClient } from "../../../src/bridge/edge_mod.ts";

export { SiteHub } from "../../../examples/worker/worker.ts";

export default {
  async fetch(request: Request, env: Parameters<typeof example.fetch>[1]): Promise<Response> {
    if (!request.url.endsWith("/listen")) return await example.fetch(request, env);
    const client = new EdgeClient({ urls: [env.GATEWAY_URL], token: env.CLIENT_TOKEN });
    const log: unknown[] = [];
    for await (const event of client.subscribe(["n"])) {
      log.push(event.kind === "message" ? event.message.data : event.kind);
      if (event.kind !== "connected") break;
      await client.send("n", "from workerd");
    }
    return Response.json(log);
  },
};
