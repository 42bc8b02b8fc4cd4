/** A Cloudflare Worker. Under `/hub` it joins two sites, and at `/add` it calls a method of one of them. */
import { EdgeClient, Hub } from "@muster/cluster/edge";
import { z } from "zod";

interface Env {
  /** The namespace of the Durable Object `SiteHub`. */
  readonly HUB: { idFromName(name: string): unknown; get(id: unknown): { fetch(request: Request): Promise<Response> } };
  readonly LON_TOKEN: string;
  readonly NYC_TOKEN: string;
  readonly GATEWAY_URL: string;
  readonly CLIENT_TOKEN: string;
}

const methods = { add: { input: z.array(z.number()), output: z.number() } };

export class SiteHub extends Hub {
  constructor(_state: unknown, env: Env) {
    super({ sites: { lon: { token: env.LON_TOKEN }, nyc: { token: env.NYC_TOKEN } } });
  }
}

export default {
  async fetch(request: Request, env: Env): Promise<Response> {
    const { pathname, searchParams } = new URL(request.url);
    if (pathname.startsWith("/hub/")) return await env.HUB.get(env.HUB.idFromName("hub")).fetch(request);
    if (pathname !== "/add") return new Response("Not found", { status: 404 });
    const client = new EdgeClient({ methods, urls: [env.GATEWAY_URL], token: env.CLIENT_TOKEN });
    return Response.json(await client.call("add", searchParams.getAll("n").map(Number)));
  },
};
