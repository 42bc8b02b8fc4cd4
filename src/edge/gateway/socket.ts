/**
 * One client's WebSocket. It carries the same requests as HTTP does, many at once, and each is authorized by itself. So
 * the socket holds no rights, and there is nothing to resume but its subscriptions.
 */
import type { WSContext, WSEvents } from "hono/ws";
import { z } from "zod";
import type { Clock } from "../../base/adapter.ts";
import { type Fail, guardCallback } from "../../base/guard.ts";
import { msgpack } from "../../codec/msgpack.ts";
import { tooLarge } from "../../http/body.ts";
import {
  type Action,
  LONGEST_TIMEOUT_MS,
  SOCKET_WINDOW,
  type SocketAnswer,
  STREAM_TYPE,
  VALUE_TYPE,
} from "../protocol.ts";
import type { ClientRequest } from "./client_request.ts";
import type { FrameSink, SubscriberStream } from "./subscriber_stream.ts";

/** A socket that serves nobody is closed after once or twice this. */
const IDLE_MS = 10_000;
/** A client that does not read is dropped here, before Bun would silently drop its messages. */
const UNSENT_BYTES = 8 * 1024 * 1024;

const id = z.int().min(0);
const messageSchema = z.union([
  z.object({ id, more: z.int().min(1).max(SOCKET_WINDOW) }),
  z.object({ id, cancel: z.literal(true) }),
  z.object({
    id,
    action: z.enum(["send", "call", "subscribe"]),
    token: z.string().regex(/^[\x21-\x7e]{1,16384}$/).optional(),
    body: z.instanceof(Uint8Array),
  }),
]);
type Opening = Extract<z.infer<typeof messageSchema>, { action: Action }>;

export interface SocketHost {
  readonly clock: Pick<Clock, "after">;
  readonly fail: Fail;
  /** Never rejects. */
  serve(action: Action, request: ClientRequest): Promise<Response | undefined>;
}

/** A request that has not been answered in full. */
interface OpenRequest {
  cancel(): void;
  /** The client has read this many more frames. */
  more?(count: number): void;
}

export class ClientSocket {
  readonly events: WSEvents<unknown>;
  readonly #host: SocketHost;
  readonly #url: string;
  readonly #headers: [string, string][];
  readonly #exchanges = new Map<number, OpenRequest>();
  #socket: WSContext<unknown> | undefined;
  /** How many of the exchanges are subscriptions that were allowed. */
  #streams = 0;
  #served = false;
  #cancelTimer: (() => void) | undefined;

  /** Each request on it has the URL and the headers of `upgrade`, which some runtimes take away afterwards. */
  constructor(upgrade: Request, host: SocketHost) {
    this.#host = host;
    this.#url = upgrade.url;
    this.#headers = [...upgrade.headers].filter(([name]) =>
      !/^(sec-websocket-|content-|upgrade$|connection$)/.test(name)
    );
    this.events = {
      onOpen: guardCallback((_: unknown, socket: WSContext<unknown>) => {
        this.#socket = socket;
        this.#watchIdle();
      }, this.#fail),
      onMessage: guardCallback(({ data }: { data: unknown }) => this.#receive(data), this.#fail),
      onClose: guardCallback<unknown, unknown>(() => this.close(), host.fail),
      onError: guardCallback<unknown, unknown>(() => this.close(), host.fail),
    };
  }

  close(code = 1000, reason = ""): void {
    const socket = this.#socket;
    this.#socket = undefined;
    this.#cancelTimer?.();
    for (const id of this.#exchanges.keys()) this.#cancel(id);
    socket?.close(code, reason);
  }

  readonly #fail: Fail = (cause) => {
    this.#host.fail(cause);
    this.close();
  };

  /** A request that waits may yet prove to be a user's, so it puts the end off, but only for as long as a call can take. */
  #watchIdle(idleMs = 0): void {
    this.#served = false;
    const look = () => {
      if (this.#served || this.#streams > 0) this.#watchIdle();
      else if (this.#exchanges.size > 0 && idleMs <= LONGEST_TIMEOUT_MS) this.#watchIdle(idleMs + IDLE_MS);
      else this.close(1000, "It was not used");
    };
    this.#cancelTimer = this.#host.clock.after(IDLE_MS, guardCallback(look, this.#fail));
  }

  #receive(data: unknown): void {
    if (!this.#socket) return;
    const message = decode(data);
    const exchange = message && this.#exchanges.get(message.id);
    if (!message || ("action" in message && exchange)) return this.close(4400, "The message is malformed");
    if ("action" in message) this.#serve(message).catch(this.#fail);
    else if ("cancel" in message) this.#cancel(message.id);
    else exchange?.more?.(message.more);
  }

  #cancel(id: number): void {
    const exchange = this.#exchanges.get(id);
    this.#exchanges.delete(id);
    exchange?.cancel();
  }

  async #serve({ id, action, token, body }: Opening): Promise<void> {
    const controller = new AbortController();
    const exchange: OpenRequest = { cancel: () => controller.abort() };
    const isOpen = () => this.#exchanges.get(id) === exchange;
    const headers = new Headers([...this.#headers, ["content-type", VALUE_TYPE]]);
    if (token !== undefined) headers.set("authorization", `Bearer ${token}`);
    this.#exchanges.set(id, exchange);
    const response = await this.#host.serve(action, {
      head: new Request(this.#url, { method: "POST", headers }),
      signal: controller.signal,
      readBody: (limitBytes) => body.length > limitBytes ? Promise.reject(tooLarge(limitBytes)) : Promise.resolve(body),
      answerWithFrames: (start) => void (isOpen() && this.#stream(id, start)),
    });
    if (!response) return;
    const whole = new Uint8Array(await response.arrayBuffer());
    if (!isOpen()) return;
    this.#served ||= response.ok;
    this.#exchanges.delete(id);
    this.#send({ id, status: response.status, headers: Object.fromEntries(response.headers), body: whole, end: true });
  }

  /** Takes a frame only when the client has room for it, so that a slow one is as harmless as over HTTP. */
  #stream(id: number, start: (sink: FrameSink) => SubscriberStream): void {
    let credit = SOCKET_WINDOW;
    let head: Omit<SocketAnswer, "id"> | undefined = { status: 200, headers: { "content-type": STREAM_TYPE } };
    const sink = {
      ready: true,
      write: (body: Uint8Array) => {
        sink.ready = --credit > 0;
        this.#send({ id, ...head, body });
        head = undefined;
      },
      end: () => {
        this.#cancel(id);
        this.#send({ id, end: true });
      },
    };
    const subscriber = start(sink);
    // Its first frame may have been one too many.
    if (!this.#socket) return subscriber.stop();
    this.#streams++;
    this.#exchanges.set(id, {
      cancel: () => {
        this.#streams--;
        this.#served = true;
        subscriber.stop();
      },
      more(count) {
        sink.ready = (credit = Math.min(credit + count, SOCKET_WINDOW)) > 0;
        subscriber.advance();
      },
    });
    subscriber.advance();
  }

  #send(answer: SocketAnswer): void {
    const raw = this.#socket?.raw as { bufferedAmount?: number; getBufferedAmount?(): number } | undefined;
    if ((raw?.getBufferedAmount?.() ?? raw?.bufferedAmount ?? 0) > UNSENT_BYTES) this.close(4429, "Read faster");
    this.#socket?.send(msgpack.encode(answer) as Uint8Array<ArrayBuffer>);
  }
}

function decode(data: unknown): z.infer<typeof messageSchema> | undefined {
  try {
    return data instanceof ArrayBuffer ? messageSchema.parse(msgpack.decode(new Uint8Array(data))) : undefined;
  } catch {
    return undefined;
  }
}
