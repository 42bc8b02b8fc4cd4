/** The running runtime's adapter, and connections that record what happens to them. */
import { runtimeAdapter } from "../../adapters/detect.ts";
import type { Connection, Listener, ListenOptions, TlsOptions } from "../../src/base/adapter.ts";
import { concatBytes } from "../../src/base/bytes.ts";

export const adapter = await runtimeAdapter();
export const HOST = "127.0.0.1";
export const bytes = (text: string) => new TextEncoder().encode(text);
export const text = (data: Uint8Array) => new TextDecoder().decode(data);

export async function until(condition: () => unknown, timeoutMs = 20_000): Promise<void> {
  const deadline = performance.now() + timeoutMs;
  while (!condition()) {
    if (performance.now() > deadline) throw new Error(`Timed out waiting for ${condition}`);
    await new Promise((resolve) => setTimeout(resolve, 1));
  }
}

export class Probe {
  readonly chunks: Uint8Array[] = [];
  readonly closes: (Error | undefined)[] = [];
  received = 0;
  drains = 0;
  onData?: (chunk: Uint8Array) => void;

  constructor(readonly connection: Connection) {
    connection.start({
      data: (chunk) => {
        this.chunks.push(chunk);
        this.received += chunk.length;
        this.onData?.(chunk);
      },
      drain: () => this.drains++,
      close: (error) => this.closes.push(error),
    });
  }

  get text(): string {
    return text(concatBytes(this.chunks));
  }

  get closed(): boolean {
    return this.closes.length > 0;
  }
}

/** Owns a test's sockets. */
export class Sockets {
  readonly accepted: Probe[] = [];
  readonly #probes: Probe[] = [];
  readonly #listeners: Listener[] = [];

  async listen(
    options: Partial<ListenOptions> = {},
    accept = (c: Connection) => void this.accepted.push(this.probe(c)),
  ) {
    const listener = await adapter.listen({ host: HOST, port: 0, ...options }, accept);
    this.#listeners.push(listener);
    return listener;
  }

  async dial(port: number, tls?: TlsOptions, host = HOST): Promise<Probe> {
    return this.probe(await adapter.dial({ host, port }, { tls }));
  }

  /** The dialling end and the accepting end of a new connection. */
  async pair(tls?: TlsOptions): Promise<[Probe, Probe]> {
    const index = this.accepted.length;
    const client = await this.dial((await this.listen({ tls })).port, tls);
    await until(() => this.accepted[index]);
    return [client, this.accepted[index]];
  }

  probe(connection: Connection): Probe {
    const probe = new Probe(connection);
    this.#probes.push(probe);
    return probe;
  }

  /** Lets the event loop carry a few round trips, so that whatever was on its way has arrived. */
  async settle(): Promise<void> {
    await withSockets(async (sockets) => {
      const [a, b] = await sockets.pair();
      a.onData = () => a.received < 20 && a.connection.write(bytes("."));
      b.onData = (chunk) => b.connection.write(chunk);
      a.connection.write(bytes("."));
      await until(() => a.received === 20);
    });
  }

  async close(): Promise<void> {
    await Promise.all(this.#listeners.map((listener) => listener.close()));
    for (const probe of this.#probes) probe.connection.destroy();
    await until(() => this.#probes.every((probe) => probe.closed));
  }
}

export async function withSockets(body: (sockets: Sockets) => Promise<void>): Promise<void> {
  const sockets = new Sockets();
  try {
    await body(sockets);
  } finally {
    await sockets.close();
  }
}

/** A loopback port that was free a moment ago. */
export async function freePort(): Promise<number> {
  const listener = await adapter.listen({ host: HOST, port: 0 }, (connection) => connection.destroy());
  await listener.close();
  return listener.port;
}

/** A test's `skip` option for hosts without IPv6 on loopback. */
export const skipWithoutIpv6 = await adapter.listen({ host: "::1", port: 0 }, () => {}).then(
  (listener) => listener.close().then(() => false),
  () => "this host has no ::1",
);
