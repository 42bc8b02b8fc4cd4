/** The routes by which a gateway serves edge clients. */
import { Hono } from "hono";
import type { z } from "zod";
import type { Channel } from "../../channel/channel.ts";
import { reportError } from "../../channel/tap.ts";
import { MusterError } from "../../base/errors.ts";
import { type Fail, internalError } from "../../base/guard.ts";
import { HttpError } from "../../http/http_error.ts";
import { onAbort } from "../../base/waiting.ts";
import { coversTopic } from "../../wire/topic.ts";
import { type Action, DEFAULT_TIMEOUT_MS } from "../protocol.ts";
import { Access, type Permit } from "./access.ts";
import { answer, callBody, failure, readValue, sendBody, subscribeBody } from "./bodies.ts";
import { type ClientRequest, overHttp } from "./client_request.ts";
import { type ClientsOption, type ClientsSettings, resolveClientsSettings } from "./clients_option.ts";
import { JournalReplica, type Kept } from "./journal_replica.ts";
import { corsFor, screen } from "./origins.ts";
import { ClientSocket, type SocketHost } from "./socket.ts";
import { Subscribers } from "./subscribers.ts";

/** Tells handlers which user or grant a message or call came from. A client cannot set it. */
const CLIENT_HEADER = "muster-client";
/** A body that stalls must not keep its place among the client's requests. */
const BODY_MS = 30_000;
/** A released gateway would ignore a topic and send to everyone, so clients name topics only on routes that it lacks. */
const ROUTES: Record<string, Action> = {
  "send": "send",
  "call": "call",
  "subscribe": "subscribe",
  "topics/send": "send",
  "topics/subscribe": "subscribe",
};

/** Serves the clients that `clients` names. Throws for options that are wrong. `dateNow` is for simulations. */
export function serveClients(
  channel: Channel,
  clients: ClientsOption,
  dateNow = (): number => Date.now(),
): ClientGateway {
  return new ClientGateway(channel, resolveClientsSettings(clients), dateNow);
}

export class ClientGateway {
  readonly app: Hono = new Hono();
  readonly #channel: Channel;
  readonly #settings: ClientsSettings;
  readonly #access: Access;
  readonly #subscribers: Subscribers;
  /** Absent if nobody may subscribe. */
  readonly #replica: JournalReplica | undefined;
  #closed = false;

  constructor(channel: Channel, settings: ClientsSettings, dateNow: () => number) {
    const { authorize, upgradeWebSocket, origins, history, limits: { historyBytes } } = settings;
    const report = (error: MusterError) => reportError(channel, error);
    const fail = (cause: unknown) => report(internalError("A client's connection", cause));
    const kept = keptBy(settings);
    this.#channel = channel;
    this.#settings = settings;
    this.#subscribers = new Subscribers(fail);
    if (kept.types?.length !== 0) {
      if (channel.describe().discardOwn) {
        throw new TypeError(`Subscribers would miss what their gateway sends: remove "discardOwn" from its channel`);
      }
      this.#replica = new JournalReplica(channel, kept, { history, historyBytes }, this.#subscribers, fail);
    }
    this.#access = new Access(settings, { channel, dateNow, report, checkServing: () => this.#checkServing() });
    // Before CORS, which would add headers to an answer that can take none.
    if (upgradeWebSocket) this.#serveSockets(upgradeWebSocket, fail);
    if (origins.length > 0) this.app.use("/edge/*", corsFor(origins, authorize !== undefined));
    for (const [route, action] of Object.entries(ROUTES)) {
      this.app.post(`/edge/${route}`, ({ req }) => this.#serve(action, overHttp(req.raw)) as Promise<Response>);
    }
  }

  revoke(id: string): Promise<void> {
    return this.#access.revoke(id);
  }

  /** Sockets stay until their clients have had their answers and gone, or they are idle. */
  close(): void {
    this.#closed = true;
    this.#replica?.close();
    this.#access.close();
    this.#subscribers.close();
  }

  #serveSockets(upgradeWebSocket: NonNullable<ClientsOption["upgradeWebSocket"]>, fail: Fail): void {
    const serve: SocketHost["serve"] = (action, request) => this.#serve(action, request);
    this.app.get("/edge/socket", async ({ req }, next) => {
      try {
        // CORS does not hold a page's WebSocket back.
        screen(req.raw, this.#settings.origins);
        this.#checkServing();
      } catch (thrown) {
        return failure(thrown);
      }
      await next();
    }, upgradeWebSocket(({ req }) => new ClientSocket(req.raw, { clock: this.#channel.clock, fail, serve }).events));
  }

  #checkServing(): void {
    if (!this.#closed && this.#channel.status === "connected") return;
    throw new MusterError("not-connected", "This gateway is starting or stopping: try another, or try again");
  }

  #serve(action: Action, request: ClientRequest): Promise<Response | undefined> {
    const serve = { send: this.#send, call: this.#call, subscribe: this.#subscribe }[action];
    return this.#access.admit(request.head, (permit) => serve.call(this, permit, request)).catch(failure);
  }

  async #send(permit: Permit, request: ClientRequest): Promise<Response> {
    const { type, data, topic, delivery, headers, timeout } = await this.#read(request, sendBody);
    allow(permit, "send", [type], topic === undefined ? [] : [topic]);
    const options = { topic, delivery, headers: stamped(headers, permit), ack: "received", timeout } as const;
    const results = await this.#within(timeout, request, (signal) => {
      return this.#channel.send(type, data, { ...options, signal });
    });
    const own = results.find(({ member }) => member.id === this.#channel.self.id);
    if (own?.status === "error") throw new MusterError(own.error.code, own.error.message, { delivered: "maybe" });
    if (results.some(({ status }) => status === "timeout")) throw late(timeout, "maybe");
    return answer(request.head, {});
  }

  async #call(permit: Permit, request: ClientRequest): Promise<Response> {
    const { method, input, headers, timeout } = await this.#read(request, callBody);
    const channel = this.#channel;
    allow(permit, "call", [method]);
    const callee = this.#settings.callee?.(method, channel.view) ?? channel.self;
    const output = await this.#within(timeout, request, (signal) => {
      return channel.call(callee, method, input, { headers: stamped(headers, permit), timeout, signal });
    });
    return answer(request.head, { output });
  }

  async #subscribe(permit: Permit, request: ClientRequest): Promise<Response | undefined> {
    const body = await this.#read(request, subscribeBody);
    const [types, topics] = [[...new Set(body.types)], [...new Set(body.topics)]];
    const { usage, endsAt } = permit;
    allow(permit, "subscribe", types, topics);
    const replica = this.#keeping(types, topics);
    const journal = await this.#within(DEFAULT_TIMEOUT_MS, request, (signal) => replica.ready(signal));
    permit.check();
    usage.checkRoom();
    const interest = { types, topics, cursor: body.cursor, endsAt };
    const { clock } = this.#channel;
    return request.answerWithFrames((sink) => this.#subscribers.add(journal, interest, sink, clock, usage.subscribers));
  }

  /** The replica, or a 403 if `authorize` has allowed what the gateway does not keep. */
  #keeping(types: readonly string[], topics: readonly string[]): JournalReplica {
    const kept = this.#replica?.kept ?? { types: [] as string[], topics: [] };
    const type = types.find((type) => kept.types?.includes(type) === false);
    const topic = topics.find((topic) => !coversTopic(kept.topics, topic));
    if (type === undefined && topic === undefined) return this.#replica!;
    throw new HttpError(403, `${JSON.stringify(type ?? topic)} is not in the gateway's "${type ? "types" : "topics"}"`);
  }

  #read<T>(request: ClientRequest, schema: z.ZodType<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const expire = () => reject(new HttpError(408, `The body took over ${BODY_MS} ms to arrive`));
      const cancelTimer = this.#channel.clock.after(BODY_MS, expire);
      readValue(request, schema, this.#settings.limits.bodyBytes).then(resolve, reject).finally(cancelTimer);
    });
  }

  /** Runs `work` with a signal that aborts when the time is up or the client has gone. */
  async #within<T>(timeoutMs: number, request: ClientRequest, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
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
}

/** All that any subscriber may come to ask for. */
function keptBy({ grants, authorize, types, topics }: ClientsSettings): Kept {
  const readers = Object.values(grants).filter(({ subscribe }) => subscribe.length > 0);
  const ofUsers = authorize ? topics ?? ["*"] : [];
  return {
    types: authorize && !types ? undefined : [...new Set([...types ?? [], ...readers.flatMap((g) => g.subscribe)])],
    topics: [...new Set([...ofUsers, ...readers.flatMap((grant) => grant.topics)])],
  };
}

/** Throws unless the grant still holds, and lists all of these. */
function allow(permit: Permit, action: Action, names: readonly string[], topics: readonly string[] = []): void {
  const { rights } = permit;
  permit.check();
  const name = names.find((name) => !rights[action].includes(name));
  const barred = name ?? topics.find((topic) => !coversTopic(rights.topics, topic));
  if (barred === undefined) return;
  throw new HttpError(403, `The grant does not list ${JSON.stringify(barred)} under "${name ? action : "topics"}"`);
}

function stamped(headers: Record<string, string> | undefined, { id }: Permit): Record<string, string> {
  return { ...headers, [CLIENT_HEADER]: id };
}

function late(timeoutMs: number, delivered: MusterError["delivered"]): MusterError {
  return new MusterError("timeout", `The group did not answer in ${timeoutMs} ms: see "timeout"`, { delivered });
}
