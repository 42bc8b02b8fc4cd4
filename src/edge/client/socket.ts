/** A client's WebSocket to one gateway. It carries requests as `fetch` would, many at once. */
import { deferred, onAbort } from "../../base/waiting.ts";
import { msgpack } from "../../codec/msgpack.ts";
import type { HttpPlatform } from "../../http/platform.ts";
import { type Action, SOCKET_WINDOW, type SocketAnswer } from "../protocol.ts";

/** The part of the standard `WebSocket` that a client uses. */
export interface WebSocketLike {
  binaryType: string;
  addEventListener(type: "open" | "close" | "error" | "message", listener: (event: object) => void): void;
  send(data: Uint8Array<ArrayBuffer>): void;
  close(): void;
}

export type WebSocketClass = new (url: string) => WebSocketLike;

const OPEN_MS = 5000;

export class GatewaySocket {
  /** Resolves with whether it could be opened. */
  readonly opened: Promise<boolean>;
  /** Whether it takes new requests, or will once it is open. */
  usable = true;
  open = false;
  readonly #socket: WebSocketLike | undefined;
  /** Who hears each request's answers. With none, the socket has closed. */
  readonly #exchanges = new Map<number, (answer?: SocketAnswer) => void>();
  readonly #settle: (open: boolean) => void;
  #lastId = 0;
  #closed = false;

  constructor(WebSocket: WebSocketClass, url: string, clock: HttpPlatform["clock"]) {
    const { promise, resolve } = deferred<boolean>();
    const cancelTimer = clock.after(OPEN_MS, () => this.#close());
    this.opened = promise;
    this.#settle = (open) => (cancelTimer(), resolve(this.open = open));
    try {
      const socket = this.#socket = new WebSocket(url);
      socket.binaryType = "arraybuffer";
      socket.addEventListener("open", () => this.#settle(this.usable));
      socket.addEventListener("message", (event) => this.#receive((event as { data: ArrayBuffer }).data));
      for (const type of ["close", "error"] as const) socket.addEventListener(type, () => this.#close());
    } catch {
      // A page's security policy may forbid it.
      this.#close();
    }
  }

  /** Closes it once the requests that it carries have ended. */
  retire(): void {
    this.usable = false;
    if (this.#exchanges.size === 0) this.#close();
  }

  fetch(action: Action, token: string | undefined, body: Uint8Array, signal: AbortSignal): Promise<Response> {
    const id = ++this.#lastId;
    const { promise, resolve, reject } = deferred<Response>();
    let controller: ReadableStreamDefaultController<Uint8Array>;
    let owed = 0;
    const end = (cancel: boolean): void => {
      if (!this.#exchanges.delete(id)) return;
      unlisten();
      if (cancel) this.#send({ id, cancel });
      if (!this.usable) this.retire();
    };
    const fail = (reason: string): void => {
      end(true);
      reject(new Error(reason));
      controller.error(new Error(reason));
    };
    const unlisten = onAbort(signal, () => fail("the request was aborted"));
    const stream = new ReadableStream<Uint8Array>({
      start: (own) => void (controller = own),
      // It is called only when all that has come has been read, which holds the gateway back for a slow reader.
      pull: () => {
        if (owed < SOCKET_WINDOW / 2) return;
        this.#send({ id, more: owed });
        owed = 0;
      },
      cancel: () => end(true),
    }, { highWaterMark: 0 });
    this.#exchanges.set(id, (answer) => {
      if (!answer) return fail("its WebSocket has closed");
      const { status, headers, body } = answer;
      if (status) resolve(new Response(stream, { status, headers }));
      if (body) {
        owed++;
        controller.enqueue(body);
      }
      if (!answer.end) return;
      end(false);
      controller.close();
    });
    this.#send({ id, action, token, body });
    return promise;
  }

  #send(message: object): void {
    if (this.open) this.#socket!.send(msgpack.encode(message) as Uint8Array<ArrayBuffer>);
  }

  #receive(data: ArrayBuffer): void {
    try {
      const answer = msgpack.decode(new Uint8Array(data)) as SocketAnswer;
      this.#exchanges.get(answer.id)?.(answer);
    } catch {
      this.#close();
    }
  }

  #close(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.usable = false;
    this.#settle(false);
    for (const hear of this.#exchanges.values()) hear();
    this.#socket?.close();
  }
}
