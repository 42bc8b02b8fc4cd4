/**
 * A read-only status page, JSON status, Prometheus metrics and probes for one channel, as a Hono app.
 *
 * @module
 */
import { type Context, Hono, type MiddlewareHandler } from "hono";
import { basePath } from "hono/route";
import { z } from "zod";
import { parseOptions } from "../base/checks.ts";
import { bearerOf, isOneOf, tokensSchema } from "../http/token.ts";
import { lossyJson } from "../codec/lossy_json.ts";
import { formatMetrics, METRICS_TYPE } from "./metrics.ts";
import { Monitor } from "./monitor.ts";
import { renderPage } from "./page.ts";
import type { Monitored } from "./status.ts";

export type { AdminStatus, Cause, MemberStatus, Monitored, Problem, ViewChange } from "./status.ts";

/** Options of {@link admin}. */
export interface AdminOptions {
  /** The bearer token of every route but the probes. A list allows rotation. */
  readonly token: string | readonly string[];
}

const optionsSchema = z.strictObject({ token: tokensSchema });
const HEADERS = { "cache-control": "no-store", "x-content-type-options": "nosniff" };
const CHALLENGE = { "www-authenticate": 'Bearer realm="muster"' };

/**
 * Serves `/`, `/status`, `/history` and `/metrics` to holders of the token, and `/healthz` and `/readyz` to anyone. It
 * mounts under any path. Make it before `connect`, so that it sees every view change.
 *
 * ```ts
 * import { Channel } from "@muster/cluster";
 * import { admin } from "@muster/cluster/admin";
 * import { Hono } from "hono";
 *
 * const channel = new Channel();
 * const app = new Hono().route("/cluster", admin(channel, { token: crypto.randomUUID() }));
 * ```
 */
export function admin(channel: Monitored, options: AdminOptions): Hono {
  if (typeof channel?.describe !== "function") throw new TypeError("admin() takes a channel, and then { token }");
  const tokens = [parseOptions<AdminOptions>(optionsSchema, options, "admin").token].flat();
  const monitor = Monitor.of(channel);

  function isAllowed({ req }: Context): boolean {
    try {
      return isOneOf(bearerOf(req.raw), tokens);
    } catch {
      return false;
    }
  }

  const guard: MiddlewareHandler = async (c, next) => {
    if (isAllowed(c)) return await next();
    const error = `This route needs the admin token, in an "Authorization: Bearer" header`;
    return c.json({ error }, 401, { ...HEADERS, ...CHALLENGE });
  };
  const probe = (c: Context, well: boolean) => c.text(well ? "ok\n" : "unavailable\n", well ? 200 : 503, HEADERS);
  const json = (c: Context, value: unknown) =>
    c.body(lossyJson(value), 200, { ...HEADERS, "content-type": "application/json" });

  // The page holds no data. A browser sends no token with an address, so it gets the same page, which asks for one.
  function page(c: Context): Response {
    const { html, headers } = renderPage();
    const allowed = isAllowed(c);
    return c.html(html, allowed ? 200 : 401, { ...HEADERS, ...headers, ...!allowed && CHALLENGE });
  }

  return new Hono()
    .get("/healthz", (c) => probe(c, monitor.alive))
    .get("/readyz", (c) => probe(c, monitor.ready))
    .get("/status", guard, (c) => json(c, monitor.status()))
    .get("/history", guard, (c) => {
      const after = Number(c.req.query("after")) || 0;
      return json(c, monitor.sampler.samples.filter(({ seq }) => seq > after));
    })
    .get("/metrics", guard, (c) => {
      return c.body(formatMetrics(monitor.status(), monitor.log), 200, {
        ...HEADERS,
        "content-type": METRICS_TYPE,
      });
    })
    .get("/", page)
    // Once mounted, "/" matches only without a trailing slash.
    .get("/*", async (c, next) => c.req.path === `${basePath(c)}/` ? page(c) : await next());
}
