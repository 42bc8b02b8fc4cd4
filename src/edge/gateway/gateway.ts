/** The routes by which a gateway serves edge clients. They use only the channel's public API. */
import { Hono } from "hono";
import { cors } from "hono/cors";
import type { z } from "zod";
import type { Channel } from "../../channel/channel.ts";
import { parseOptions } from "../../base/checks.ts";
import { MusterError } from "../../base/errors.ts";
import { internalError } from "../../base/guard.ts";
import { HttpError } from "../../http/http_error.ts";
import { bearerOf, isOneOf } from "../../http/token.ts";
import { onAbort } from "../../base/waiting.ts";
import { DEFAULT_TIMEOUT_MS, STREAM_TYPE } from "../protocol.ts";
import { answer, callBody, failure, readValue, sendBody, subscribeBody } from "./bodies.ts";
import { type ClientGrant, type ClientsOption, clientsSchema, type ClientsSettings } from "./clients_option.ts";
import { JournalReplica } from "./journal_replica.ts";
import { SubscriberStream } from "./subscriber_stream.ts";

/** Tells handlers which grant a message or call came under. A client cannot set it. */
const CLIENT_HEADER = "muster-client";
/** A body that stalls must not keep its place among the grant's requests. */
const BODY_MS = 30_000;
const ACTIONS = ["send", "call", "subscribe"] as const;
type Action = typeof ACTIONS[number];

/** A grant, and what its clients are doing. */
interface GrantUsage {
  readonly name: string;
  readonly grant: Required<ClientGrant>;
  readonly subscribers: Set<SubscriberStream>;
  requests: number;
}

/** Serves the clients that `clients` names. Throws for options that are wrong. */
export function serveClients(channel: Channel, clients: ClientsOption): { readonly app: Hono; close(): void } {
  return new ClientGateway(channel, parseOptions<ClientsSettings>(clientsSchema, clients, `"clients"`));
}

class ClientGateway {
  readonly app = new Hono();
  readonly #channel: Channel;
  readonly #settings: ClientsSettings;
  readonly #usages: GrantUsage[];
  /** Absent if nobody may subscribe. */
  readonly #replica: JournalReplica | undefined;
  #advancing = false;
  #closed = false;

  constructor(channel: Channel, settings: ClientsSettings) {
    const { grants, origins, history, limits: { historyBytes } } = settings;
    this.#channel = channel;
    this.#settings = settings;
    this.#usages = Object.entries(grants).map(([name, grant]) => ({
      name,
      grant,
      subscribers: new Set(),
      requests: 0,
    }));
    const types = [...new Set(Object.values(grants).flatMap(({ subscribe }) => subscribe))];
    if (types.length > 0) {
      if (channel.describe().discardOwn) {
        throw new TypeError(`Subscribers would miss what their gateway sends: remove "discardOwn" from its channel`);
      }
      this.#replica = new JournalReplica(channel, types, { history, historyBytes }, () => this.#advanceSoon());
    }
    if (origins.length > 0) {
      const allowed = { allowMethods: ["POST"], allowHeaders: ["authorization", "content-type"] };
      const origin = origins.includes("*") ? "*" : origins;
      this.app.use("/edge/*", cors({ origin, ...allowed, exposeHeaders: ["retry-after"], maxAge: 600 }));
    }
    for (const action of ACTIONS) this.app.post(`/edge/${action}`, ({ req }) => this.#serve(action, req.raw));
  }

  close(): void {
    this.#closed = true;
    this.#replica?.close();
    this.#advanceSoon();
  }

  async #serve(action: Action, request: Request): Promise<Response> {
    try {
      const presented = bearerOf(request);
      const [usage] = this.#usages.filter(({ grant }) => isOneOf(presented, [grant.token].flat()));
      if (!usage) throw new HttpError(401, "The bearer token is not that of any client here");
      if (this.#closed || this.#channel.status !== "connected") {
        throw new MusterError("not-connected", "This gateway is starting or stopping: try another, or try again");
      }
      const { requests } = this.#settings.limits;
      if (usage.requests >= requests) {
        throw new HttpError(429, `${requests} requests under this token already wait: see "limits.requests"`);
      }
      usage.requests++;
      const serve = { send: this.#send, call: this.#call, subscribe: this.#subscribe }[action];
      return await serve.call(this, usage, request).finally(() => usage.requests--);
    } catch (thrown) {
      return failure(thrown);
    }
  }

  async #send(usage: GrantUsage, request: Request): Promise<Response> {
    const { type, data, delivery, headers, timeout } = await this.#read(request, sendBody);
    this.#admit(usage, "send", [type]);
    const options = { delivery, headers: stamped(headers, usage), ack: "received", timeout } as const;
    const results = await this.#within(timeout, request, (signal) => {
      return this.#channel.send(type, data, { ...options, signal });
    });
    const own = results.find(({ member }) => member.id === this.#channel.self.id);
    if (own?.status === "error") throw new MusterError(own.error.code, own.error.message, { delivered: "maybe" });
    if (results.some(({ status }) => status === "timeout")) throw late(timeout, "maybe");
    return answer(request, {});
  }

  async #call(usage: GrantUsage, request: Request): Promise<Response> {
    const { method, input, headers, timeout } = await this.#read(request, callBody);
    const channel = this.#channel;
    this.#admit(usage, "call", [method]);
    const callee = this.#settings.callee?.(method, channel.view) ?? channel.self;
    const output = await this.#within(timeout, request, (signal) => {
      return channel.call(callee, method, input, { headers: stamped(headers, usage), timeout, signal });
    });
    return answer(request, { output });
  }

  async #subscribe(usage: GrantUsage, request: Request): Promise<Response> {
    const { types, cursor } = await this.#read(request, subscribeBody);
    const { subscribers } = usage;
    const { subscriptions } = this.#settings.limits;
    this.#admit(usage, "subscribe", types);
    const journal = await this.#within(DEFAULT_TIMEOUT_MS, request, (signal) => this.#replica!.ready(signal));
    if (subscribers.size >= subscriptions) {
      throw new HttpError(429, `This token already has ${subscriptions} subscriptions: see "limits.subscriptions"`);
    }
    const subscriber: SubscriberStream = new SubscriberStream(
      journal,
      types,
      cursor,
      this.#channel.clock,
      () => subscribers.delete(subscriber),
      (cause) => this.#drop(subscriber, cause),
    );
    subscribers.add(subscriber);
    return new Response(subscriber.stream, {
      // The last keeps nginx from holding frames back.
      headers: { "content-type": STREAM_TYPE, "cache-control": "no-store, no-transform", "x-accel-buffering": "no" },
    });
  }

  #read<T>(request: Request, schema: z.ZodType<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const expire = () => reject(new HttpError(408, `The body took over ${BODY_MS} ms to arrive`));
      const cancelTimer = this.#channel.clock.after(BODY_MS, expire);
      readValue(request, schema, this.#settings.limits.bodyBytes).then(resolve, reject).finally(cancelTimer);
    });
  }

  #admit({ grant }: GrantUsage, action: Action, names: readonly string[]): void {
    const barred = names.find((name) => !grant[action].includes(name));
    if (barred !== undefined) {
      throw new HttpError(403, `This token's grant does not list ${JSON.stringify(barred)} under "${action}"`);
    }
  }

  /** Runs `work` with a signal that aborts when the time is up or the client has gone. */
  async #within<T>(timeoutMs: number, request: Request, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const controller = new AbortController();
    const cancelTimer = this.#channel.clock.after(timeoutMs, () => controller.abort());
    const unlisten = onAbort(request.signal, () => controller.abort());
    try {
      return await work(controller.signal);
    } catch (error) {
      throw error instanceof MusterError && error.code === "aborted" ? late(timeoutMs, error.delivered) : error;
    } finally {
      cancelTimer();
      unlisten();
    }
  }

  /** After the channel's turn, so that what came together shares a frame and no handler waits for a client. */
  #advanceSoon(): void {
    if (this.#advancing) return;
    this.#advancing = true;
    queueMicrotask(() => {
      this.#advancing = false;
      for (const subscriber of this.#usages.flatMap(({ subscribers }) => [...subscribers])) {
        try {
          subscriber.advance();
          if (this.#closed) subscriber.close();
        } catch (cause) {
          this.#drop(subscriber, cause);
        }
      }
    });
  }

  /** Its client comes back with its cursor, so a fault in one stream costs nothing else. */
  #drop(subscriber: SubscriberStream, cause: unknown): void {
    subscriber.break();
    this.#replica!.report(internalError("A client's subscription", cause));
  }
}

function stamped(headers: Record<string, string> | undefined, { name }: GrantUsage): Record<string, string> {
  return { ...headers, [CLIENT_HEADER]: name };
}

function late(timeoutMs: number, delivered: MusterError["delivered"]): MusterError {
  return new MusterError("timeout", `The group did not answer in ${timeoutMs} ms: see "timeout"`, { delivered });
}
