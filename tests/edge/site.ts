/** A simulated site whose members all serve clients, and the web between them and those clients. */
import type { ChannelOptions } from "../../mod.ts";
import type { ClientsOption } from "../../src/edge/gateway/clients_option.ts";
import { serveClients } from "../../src/edge/gateway/gateway.ts";
import { GatewayList } from "../../src/edge/client/gateway_list.ts";
import { EdgeClient, type EdgeClientOptions, type EdgeEvent, type GatewayError } from "../../src/bridge/edge_mod.ts";
import { ResumingSubscription } from "../../src/edge/client/subscription.ts";
import type { Channel } from "../../src/channel/channel.ts";
import type { Host, Simulator } from "../../src/testing/mod.ts";
import { onAbort } from "../../src/base/waiting.ts";
import { SimulatedSocket } from "./socket.ts";

export const TOKEN = "web-0123456789";
export const GRANTS = { web: { token: TOKEN, send: ["n"], subscribe: ["n", "other"], call: ["echo"] } };

export interface Gateway {
  readonly channel: Channel;
  readonly served: Pick<ReturnType<typeof serveClients>, "app" | "close" | "revoke">;
  /** Its responses that are open. Calling one breaks it. */
  readonly open: Set<() => void>;
  /** `down` refuses connections, and `silent` swallows them. */
  state: "up" | "down" | "silent";
}

/** A subscription that is being read. */
export interface Listener {
  readonly events: EdgeEvent[];
  /** The data of its messages, with `"gap"` for each gap. */
  readonly log: unknown[];
  readonly subscription: ResumingSubscription;
  /** What it threw. */
  error?: GatewayError;
  /** Reading waits for this. */
  pause?: Promise<void>;
}

export class Site {
  readonly gateways = new Map<string, Gateway>();
  /** The gateway of each request so far. */
  readonly asked: string[] = [];
  /** Whether the gateways that start from now on take WebSockets. */
  sockets = false;
  readonly #sim: Simulator;
  readonly #clients: ClientsOption;
  readonly #options: ChannelOptions;
  #clientHost: Host | undefined;

  constructor(sim: Simulator, clients: Partial<ClientsOption> = {}, options: ChannelOptions = {}) {
    this.#sim = sim;
    this.#clients = { grants: GRANTS, ...clients };
    this.#options = options;
  }

  /** Starts one gateway for each letter of `names`, and waits until they are one group. */
  async form(names: string): Promise<Channel[]> {
    const channels = [...names].map((name) => this.add(name));
    for (const channel of channels) await this.#sim.run(channel.connect("test"));
    await this.united();
    return channels;
  }

  /** Waits until every gateway is in a view of them all. */
  united(): Promise<void> {
    const gateways = [...this.gateways.values()];
    return this.#sim.until(() =>
      gateways.every(({ channel }) => gateways.every((g) => channel.view.has(g.channel.self)))
    );
  }

  /** Makes a gateway that is not connected yet. */
  add(name: string, host?: Host): Channel {
    return this.serve(name, this.#sim.channel({ ...this.#options, name }, host));
  }

  serve(name: string, channel: Channel, served: Gateway["served"] = this.#serveClients(channel)): Channel {
    this.gateways.set(name, { channel, served, open: new Set(), state: "up" });
    return channel;
  }

  /** Its wall clock is the simulator's, and it takes sockets if `sockets` is set. */
  #serveClients(channel: Channel) {
    const upgradeWebSocket: ClientsOption["upgradeWebSocket"] = (createEvents) => (context) => {
      context.env.events = createEvents(context);
      return Promise.resolve(new Response());
    };
    return serveClients(channel, { ...this.#clients, ...this.sockets && { upgradeWebSocket } }, () => this.#sim.now);
  }

  /** Breaks a gateway's open responses, and leaves it in `state`. */
  cut(name: string, state: Gateway["state"] = "up"): void {
    const gateway = this.gateways.get(name)!;
    gateway.state = state;
    for (const sever of [...gateway.open]) sever();
  }

  crash(name: string): void {
    this.#sim.crash(this.gateways.get(name)!.channel);
    this.cut(name, "down");
  }

  client(names: string, options: Partial<EdgeClientOptions> = {}): EdgeClient {
    return new EdgeClient({ urls: urlsOf(names), token: TOKEN, fetch: this.fetch, ...options });
  }

  /** The inside of a client that runs in virtual time. */
  gatewayList(names: string, options: Partial<EdgeClientOptions> = {}): GatewayList {
    const sim = this.#sim;
    const { fetch = this.fetch } = options;
    const platform = { clock: (this.#clientHost ??= sim.host()).adapter.clock, random: () => sim.random.next(), fetch };
    return new GatewayList({ urls: urlsOf(names), token: TOKEN, fetch, ...options }, platform);
  }

  /** Subscribes in virtual time, and resolves once the subscription is live. */
  async listen(names: string | GatewayList, types = ["n"], topics: string[] = []): Promise<Listener> {
    const sim = this.#sim;
    const gateways = typeof names === "string" ? this.gatewayList(names) : names;
    const subscription = new ResumingSubscription(gateways, types, topics);
    const listener: Listener = { events: [], log: [], subscription };
    (async () => {
      for await (const event of subscription) {
        listener.events.push(event);
        if (event.kind === "message") listener.log.push(event.message.data);
        if (event.kind === "gap") listener.log.push("gap");
        await listener.pause;
      }
    })().catch((error) => listener.error = error);
    await sim.until(() => listener.error || listener.events.some(({ kind }) => kind === "connected"));
    return listener;
  }

  /** A `WebSocket` to the gateways. Its upgrade has the `headers` of the moment, as a browser's has its cookies. */
  webSocket(headers: () => Record<string, string> = () => ({})) {
    const [sim, { gateways, asked }] = [this.#sim, this];
    return class extends SimulatedSocket {
      constructor(url: string) {
        const name = new URL(url).hostname.split(".")[0];
        asked.push(`ws:${name}`);
        super(sim, gateways.get(name), new Request(url.replace("ws", "http"), { headers: headers() }));
      }
    };
  }

  readonly fetch = async (url: string, init: RequestInit): Promise<Response> => {
    const sim = this.#sim;
    const name = new URL(url).hostname.split(".")[0];
    this.asked.push(name);
    await sim.sleep(1);
    const gateway = this.gateways.get(name);
    if (!gateway || gateway.state === "down") throw new TypeError("connection refused");
    let sever!: () => void;
    const severed = new Promise<never>((_, reject) => sever = () => reject(new TypeError("connection reset")));
    let reader: ReadableStreamDefaultReader<Uint8Array> | null = null;
    const unlisten = onAbort(init.signal ?? undefined, sever);
    const end = () => {
      gateway.open.delete(sever);
      unlisten();
      return reader?.cancel();
    };
    severed.catch(end);
    gateway.open.add(sever);
    /** The outcome of `work` as the client sees it. */
    const carried = async <T>(work: T | Promise<T>): Promise<T> => {
      const value = await Promise.race([severed, work]);
      await Promise.race([severed, gateway.state === "silent" ? severed : sim.sleep(1)]);
      return value;
    };
    const response = await carried(gateway.served.app.fetch(new Request(url, init)));
    reader = response.body!.getReader();
    const pull = async (controller: ReadableStreamDefaultController<Uint8Array>) => {
      const { value } = await carried(reader!.read());
      if (!value) return void (end(), controller.close());
      const cut = Math.floor(sim.random.next() * value.length);
      for (const part of [value.subarray(0, cut), value.subarray(cut)]) controller.enqueue(part);
    };
    const { status, headers } = response;
    return new Response(new ReadableStream({ pull, cancel: end }, { highWaterMark: 0 }), { status, headers });
  };
}

function urlsOf(names: string): string[] {
  return [...names].map((name) => `https://${name}.test`);
}
