/**
 * Puts a bridge together. A request from another site comes in by the routes here, and `MasterForwarder` takes it to
 * the site master. There `GatewaySession` holds the links, `MasterEpoch` runs the turns, and one `SiteExchange` for
 * each other site sends, acknowledges and gives up.
 */
import { Hono } from "hono";
import type { WaitOptions } from "../api/message.ts";
import type { Messages, Methods } from "../api/schema.ts";
import { Channel } from "../channel/channel.ts";
import { checkKeys } from "../base/checks.ts";
import { type ClientGateway, serveClients } from "../edge/gateway/gateway.ts";
import { MusterError } from "../base/errors.ts";
import { HttpError } from "../http/http_error.ts";
import { abortable } from "../base/waiting.ts";
import { linksOf, serveLink } from "./link/serve.ts";
import { MasterForwarder } from "./master_forwarder.ts";
import { type BridgeOptions, type BridgeSettings, resolveBridgeSettings } from "./options.ts";
import { makeTopology, type SiteTopology, type Topology, type TopologyOptions } from "./topology.ts";

const TOPOLOGY_MS = 3000;

/** Options of a relay's `close`. */
export interface DrainOptions extends WaitOptions {
  /** The most milliseconds to wait. Default: the channel's `timeouts.leave`. */
  readonly timeout?: number;
}

/** A running bridge. */
export interface Relay extends AsyncDisposable {
  /** The routes that other sites call. Mount it under any path: `app.route("/relay", relay.app)`. */
  readonly app: Hono;
  /** Serves `app` at the root, for `Deno.serve`, `Bun.serve` and @hono/node-server. */
  readonly fetch: (request: Request) => Promise<Response>;
  /**
   * Ends all that `clients.authorize` has granted the user with this `id`, at every gateway. Its clients then ask again,
   * so change what `authorize` says first. It resolves once the gateways of this site have done so.
   */
  revoke(id: string): Promise<void>;
  /** The members and the master of each site. */
  topology(options?: TopologyOptions): Promise<Topology>;
  /**
   * Stops being a gateway, once another candidate holds the backlog or the sites that are up have acknowledged it. The
   * timeout and the signal cut that wait short. Idempotent. Closing the channel does the same.
   */
  close(options?: DrainOptions): Promise<void>;
}

/**
 * Makes this member a gateway candidate of its site, before or after `connect`. The oldest candidate is the site master.
 *
 * ```ts
 * import { Channel } from "@muster/cluster";
 * import { bridge } from "@muster/cluster/bridge";
 *
 * declare const token: string;
 * const channel = new Channel({ site: "lon" });
 * const relay = bridge(channel, { sites: { nyc: { urls: ["https://nyc.example/relay"], token } } });
 * Deno.serve(relay.fetch);
 * await channel.connect("chat");
 * ```
 */
export function bridge<M extends Messages, C extends Methods>(channel: Channel<M, C>, options?: BridgeOptions): Relay {
  if (!(channel instanceof Channel)) throw new TypeError("The first argument of bridge must be a channel");
  const { site, observer } = channel.describe();
  if (site === undefined) throw new TypeError(`A bridge needs the name of its site: give the channel a "site" option`);
  if (observer) throw new TypeError("An observer cannot be a gateway: run the bridge in another member");
  const settings = resolveBridgeSettings(options, site);
  const forwarder = new MasterForwarder(channel, settings);
  const app = routesOf(forwarder, settings);
  let clients: ClientGateway | undefined;
  try {
    if (options?.clients) {
      clients = serveClients(channel as Channel<Messages, Methods>, options.clients);
      app.route("/", clients.app);
      forwarder.attachment.scope.watch("closed", () => clients!.close());
    }
  } catch (error) {
    forwarder.attachment.detach();
    throw error;
  }
  let closing: Promise<void> | undefined;
  const close = async (options: DrainOptions = {}): Promise<void> => {
    checkKeys(options, ["timeout", "signal"], "close");
    const { attachment } = forwarder;
    await (closing ??= attachment.drain(options.timeout, options.signal).then(() => attachment.detach()));
  };
  return {
    app,
    // Bun and Node upgrade to a WebSocket through the second argument.
    fetch: async (request: Request, server?: object) => await app.fetch(request, server),
    async revoke(id) {
      if (!clients) throw new TypeError(`"revoke" is for a bridge that has "clients.authorize"`);
      await clients.revoke(id);
    },
    topology: (options) => topologyOf(forwarder, settings, options),
    close,
    [Symbol.asyncDispose]: () => close(),
  };
}

function routesOf(forwarder: MasterForwarder, settings: BridgeSettings): Hono {
  const { routes, limits } = settings;
  const app = new Hono();
  for (const action of ["push", "poll"] as const) {
    app.post(`/${action}`, ({ req }) => serveLink(req.raw, action, routes, limits.bodyBytes, forwarder));
  }
  app.get("/topology", async ({ req }) => {
    try {
      linksOf(req.raw, routes);
      const { sites } = await topologyOf(forwarder, settings);
      // Not `meta`, which JSON may be unable to carry.
      const body = JSON.stringify({ sites: sites.map(withoutMeta) });
      return new Response(body, { headers: { "content-type": "application/json", "cache-control": "no-store" } });
    } catch (error) {
      if (error instanceof MusterError) return new HttpError(503, error.message).toResponse();
      if (error instanceof HttpError) return error.toResponse();
      throw error;
    }
  });
  return app;
}

function withoutMeta({ master, members, ...site }: SiteTopology): object {
  return { ...site, master: master?.id, members: members.map(({ id, name, address }) => ({ id, name, address })) };
}

async function topologyOf(
  forwarder: MasterForwarder,
  { table }: BridgeSettings,
  options: TopologyOptions = {},
): Promise<Topology> {
  checkKeys(options, ["all", "timeout", "signal"], "topology");
  const { all = true, timeout = TOPOLOGY_MS, signal } = options;
  const gatewayHost = forwarder.session?.gatewayHost;
  if (!gatewayHost?.view) {
    throw new MusterError("not-connected", "The topology needs a connected channel and an open relay");
  }
  const home = {
    name: table.home,
    local: true,
    status: "ok",
    master: gatewayHost.master,
    members: gatewayHost.view.members,
  } as const;
  const others = [...all ? gatewayHost.backlogs.keys() : []].map(async (name): Promise<SiteTopology> => {
    const { master, members = [] } = await forwarder.rosterOf(name, timeout) ?? {};
    const status = master === undefined ? "timeout" : "ok";
    return { name, local: false, status, master: members.find(({ id }) => id === master), members };
  });
  return makeTopology([home, ...await abortable(Promise.all(others), signal, "The topology")]);
}
