/** A WebSocket between a client and a simulated gateway. */
import type { WSContext, WSEvents } from "hono/ws";
import type { Simulator } from "../../src/testing/mod.ts";

/** The gateway, as far as a socket needs it. */
interface Server {
  readonly served: { readonly app: { fetch(request: Request, env: object): Response | Promise<Response> } };
  readonly open: Set<() => void>;
  readonly state: "up" | "down" | "silent";
}

export class SimulatedSocket {
  binaryType = "blob";
  readonly #sim: Simulator;
  readonly #server: Server | undefined;
  readonly #listeners: [type: string, listener: (event: object) => void][] = [];
  #events: WSEvents | undefined;
  #closed = false;
  readonly #far = {
    send: (bytes: Uint8Array) => this.#carry(() => this.#raise("message", { data: bytes.slice().buffer })),
    close: () => this.#carry(this.#sever),
  } as unknown as WSContext;

  constructor(sim: Simulator, server: Server | undefined, upgrade: Request) {
    this.#sim = sim;
    this.#server = server;
    this.#carry(async () => {
      const env: { events?: WSEvents } = {};
      if (server?.state === "up") await server.served.app.fetch(upgrade, env);
      if (!env.events || this.#closed) return this.#sever();
      this.#events = env.events;
      server!.open.add(this.#sever);
      env.events.onOpen!({} as Event, this.#far);
      this.#carry(() => this.#raise("open", {}));
    });
  }

  addEventListener(type: string, listener: (event: object) => void): void {
    this.#listeners.push([type, listener]);
  }

  send(bytes: Uint8Array): void {
    this.#carry(() => this.#events!.onMessage!({ data: bytes.slice().buffer } as MessageEvent, this.#far));
  }

  close(): void {
    this.#sim.sleep(1).then(this.#sever);
  }

  readonly #sever = (): void => {
    if (this.#closed) return;
    this.#closed = true;
    this.#server?.open.delete(this.#sever);
    this.#events?.onClose?.({} as CloseEvent, this.#far);
    this.#raise("close", {});
  };

  #carry(arrive: () => void): void {
    if (this.#server?.state !== "silent") this.#sim.sleep(1).then(() => this.#closed || arrive());
  }

  #raise(type: string, event: object): void {
    for (const [wanted, listener] of this.#listeners) if (wanted === type) listener(event);
  }
}
