/** A hub is a router with no site of its own. It uses only web-standard APIs, so that it runs in a Worker. */
import { z } from "zod";
import { name, objectWith, parseOptions } from "../base/checks.ts";
import { HttpError } from "../http/http_error.ts";
import { webPlatform } from "../http/platform.ts";
import { guardTimers, internalError } from "../base/guard.ts";
import { guardLogger, type Logger } from "../base/logger.ts";
import { LINK_LIMITS } from "./link/context.ts";
import { PacketRouter } from "./link/router.ts";
import { type Neighbour, resolveRoutes, type Route, routeShape } from "./link/routes.ts";
import { linksOf, serveLink } from "./link/serve.ts";

/** Options of {@link Hub}. */
export interface HubOptions {
  /** The name under which the sites list this hub. Default `"hub"`. */
  readonly name?: string;
  /** The sites that it joins. One that dials out needs only its `token`. */
  readonly sites: Readonly<Record<string, Route>>;
  /** Allows plain `http:` beyond loopback in a site's `urls`. */
  readonly insecure?: boolean;
  readonly limits?: {
    /** The largest request to accept. Default 4 MiB. */
    readonly bodyBytes?: number;
    /** How much may wait for one site. What is beyond is dropped, and its origin sends it again. Default 8 MiB. */
    readonly transitBytes?: number;
  };
  /** Hears of faults that someone must mend, such as a route that loops. Default `console`. */
  readonly logger?: Logger;
}

/** A Durable Object has 128 MB for all its sites. */
const TRANSIT_BYTES = 8 * 1024 * 1024;
const REPORT_EVERY_MS = 10_000;

/** Made on demand, so that a bundle of the client alone can leave out the hub, and zod with it. */
function optionsSchema(): z.ZodObject {
  const bytes = z.int().min(1024);
  return z.strictObject({
    name: name.optional(),
    sites: z.record(name, z.strictObject(routeShape)),
    insecure: z.boolean().optional(),
    limits: z.strictObject({ bodyBytes: bytes, transitBytes: bytes }).partial().optional(),
    logger: objectWith<Logger>("a logger").optional(),
  });
}

/**
 * Passes traffic between sites that can only dial out. It has no members and stores nothing, since the sites
 * acknowledge to each other, so it may be restarted at any moment. All requests must reach the same instance.
 *
 * ```ts
 * import { Hub } from "@muster/cluster/edge";
 *
 * // A Durable Object.
 * export class SiteHub extends Hub {
 *   constructor(_state: unknown, env: { LON_TOKEN: string; NYC_TOKEN: string }) {
 *     super({ sites: { lon: { token: env.LON_TOKEN }, nyc: { token: env.NYC_TOKEN } } });
 *   }
 * }
 * ```
 */
export class Hub {
  readonly #routes: Map<string, Neighbour>;
  readonly #router: PacketRouter;
  readonly #bodyBytes: number;
  #closed = false;

  /** Checks the options. */
  constructor(options: HubOptions) {
    const { name = "hub", sites, insecure, limits, logger = console } = parseOptions<HubOptions>(
      optionsSchema(),
      options,
      "Hub",
    );
    if (Object.hasOwn(sites, name)) throw new TypeError(`"${name}" is both the hub's name and a site's: rename one`);
    const { bodyBytes = LINK_LIMITS.bodyBytes, transitBytes = TRANSIT_BYTES } = limits ?? {};
    const platform = webPlatform();
    const { warn } = guardLogger(logger);
    let quietUntil = 0;
    const report = (problem: string): void => {
      if (platform.clock.now() < quietUntil) return;
      quietUntil = platform.clock.now() + REPORT_EVERY_MS;
      warn(problem);
    };
    // A hub keeps nothing that the sites do not send again, so it goes on.
    const fail = (cause: unknown): void => report(internalError("The hub", cause).message);
    const clock = guardTimers(platform.clock, fail);
    this.#routes = resolveRoutes(sites, insecure);
    this.#router = new PacketRouter(name, this.#routes, { ...platform, clock, report, fail }, {
      ...LINK_LIMITS,
      bodyBytes,
      transitBytes,
    });
    this.#bodyBytes = bodyBytes;
  }

  /** Answers `POST push`, `POST poll` and `GET status`, under any path. */
  async fetch(request: Request): Promise<Response> {
    const action = new URL(request.url).pathname.split("/").at(-1);
    try {
      const links = linksOf(request, this.#routes);
      if (request.method === "POST" && (action === "push" || action === "poll")) {
        return await serveLink(request, action, this.#routes, this.#bodyBytes, {
          push: (batch) => this.#usable().push(batch),
          poll: (batch) => this.#usable().poll(batch),
        });
      }
      if (request.method !== "GET" || action !== "status") {
        throw new HttpError(404, "A hub serves POST push, POST poll and GET status");
      }
      const { stats } = this.#usable();
      return Response.json({ links: Object.fromEntries(links.map(({ name }) => [name, stats[name]])) });
    } catch (error) {
      if (error instanceof HttpError) return error.toResponse();
      throw error;
    }
  }

  /** Ends the open polls, and refuses what comes later. A Durable Object need not call it. */
  close(): void {
    this.#closed = true;
    this.#router.close();
  }

  #usable(): PacketRouter {
    if (this.#closed) throw new HttpError(503, "The hub has been closed");
    return this.#router;
  }
}
