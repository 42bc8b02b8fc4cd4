/** Which pages may use a gateway. A browser adds a user's cookies to a request whichever page makes it. */
import type { MiddlewareHandler } from "hono";
import { cors } from "hono/cors";
import { HttpError } from "../../http/http_error.ts";

/** With `cookies`, the pages of the origins that are named may send theirs. */
export function corsFor(origins: readonly string[], cookies: boolean): MiddlewareHandler {
  const fallback = origins.includes("*") ? "*" : null;
  return cors({
    origin: (origin) => origins.includes(origin) && (cookies || !fallback) ? origin : fallback,
    credentials: cookies,
    allowMethods: ["POST"],
    allowHeaders: ["authorization", "content-type"],
    exposeHeaders: ["retry-after"],
    maxAge: 600,
  });
}

/** The request as `authorize` may see it. That of a foreign page is a 403, or under `"*"` loses what the browser added. */
export function screen(request: Request, origins: readonly string[]): Request {
  if (!isForeign(request, origins)) return request;
  if (!origins.includes("*")) throw new HttpError(403, `The origin of this page is not among the gateway's "origins"`);
  const headers = new Headers(request.headers);
  headers.delete("cookie");
  if (!/^Bearer /i.test(headers.get("authorization") ?? "")) headers.delete("authorization");
  return new Request(request.url, { method: request.method, headers });
}

/** No page can set these headers, and a request with neither is not a browser's. */
function isForeign({ headers, url }: Request, origins: readonly string[]): boolean {
  const [origin, site] = [headers.get("origin"), headers.get("sec-fetch-site")];
  if (origin !== null && origin !== "*" && origins.includes(origin)) return false;
  if (site !== null) return site !== "same-origin";
  if (origin === null) return false;
  // Behind a proxy that ends TLS, the request's own scheme says nothing.
  const own = new URL(url);
  return origin !== own.origin && origin !== `https://${own.host}`;
}
