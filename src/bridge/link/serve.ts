/** One HTTP request on a link, from the side that answers. */
import { readBody } from "../../http/body.ts";
import { HttpError } from "../../http/http_error.ts";
import { bearerOf, isOneOf } from "../../http/token.ts";
import { type Batch, BATCH_TYPE, decodeBatch } from "./batch.ts";
import { POLL_HEADER } from "./context.ts";
import type { Neighbour } from "./routes.ts";

/** Who acts on a batch once it is known to be a neighbour's. A `PacketRouter` fits. Both methods may throw an `HttpError`. */
export interface BatchHandler {
  push(batch: Batch): void | Promise<void>;
  poll(batch: Batch): Promise<Uint8Array>;
}

/** Answers `POST push` or `POST poll`. The token is checked before any of the body is read. */
export async function serveLink(
  request: Request,
  action: "push" | "poll",
  routes: ReadonlyMap<string, Neighbour>,
  bodyBytes: number,
  handler: BatchHandler,
): Promise<Response> {
  try {
    const links = linksOf(request, routes);
    const batch = decodeBatch(await readBody(request, bodyBytes));
    const link = links.find(({ name }) => name === batch.sender);
    if (!link) throw new HttpError(403, `This token does not speak for the site "${batch.sender}"`);
    const headers: Record<string, string> = { "content-type": BATCH_TYPE, "cache-control": "no-store" };
    if (action === "poll") {
      // Deno warns if `request.signal` is read. What goes to a caller that has gone is lost, like any packet may be.
      return new Response(await handler.poll(batch) as Uint8Array<ArrayBuffer>, { headers });
    }
    await handler.push(batch);
    if (link.urls.length === 0) headers[POLL_HEADER] = "1";
    return new Response(null, { headers });
  } catch (error) {
    if (error instanceof HttpError) return error.toResponse();
    throw error;
  }
}

/** The links whose token a request bears. Throws a 401 if there is none. */
export function linksOf(request: Request, routes: ReadonlyMap<string, Neighbour>): Neighbour[] {
  const presented = bearerOf(request);
  const links = [...new Set(routes.values())].filter(({ tokens }) => isOneOf(presented, tokens));
  if (links.length === 0) throw new HttpError(401, "The bearer token is not that of any link here");
  return links;
}
