import { Hono } from "hono";
import { admin, type AdminStatus, type Monitored } from "../../src/admin/mod.ts";

export const TOKEN = "open-sesame";

/** Mounts `admin` for a channel, and reads it as a holder of the token. */
export function watch(channel: Monitored, path = "/ops/cluster") {
  const app = new Hono().route(path, admin(channel, { token: [TOKEN, "the-old-one"] }));
  const get = async (route: string, token: string | null = TOKEN) =>
    await app.request(path + route, { headers: token === null ? {} : { authorization: `Bearer ${token}` } });
  const status = async () => await (await get("/status")).json() as AdminStatus;
  return {
    app,
    get,
    status,
    problems: async () => (await status()).problems.map(({ kind }) => kind),
    metrics: async () => await (await get("/metrics")).text(),
    probes: async () => [(await get("/healthz", null)).status, (await get("/readyz", null)).status],
  };
}
