/** Chirp nodes and hand-driven peers on a simulated network. */
import { test } from "node:test";
import { assertEquals, assertRejects } from "@std/assert";
import { Chirp, type ChirpMessage, type ChirpOptions, MusterError } from "../../entries/chirp.ts";
import type { Connection } from "../../src/base/adapter.ts";
import { parseAddress } from "../../src/base/address.ts";
import { type ChirpFrame, frameBytes, writeFrame } from "../../src/chirp/frame.ts";
import { FrameReader } from "../../src/chirp/frame_reader.ts";
import { type Host, Simulator } from "../../src/testing/mod.ts";
import { HANDSHAKE, readStream } from "./captured.ts";

export type Node = Chirp & { host: Host; heard: ChirpMessage[]; logs: string[] };

/** One end of a connection, which writes only what it is told to. */
export class Raw {
  readonly chunks: Uint8Array[] = [];
  closed = false;

  constructor(readonly connection: Connection, greeting: Uint8Array) {
    connection.start({ data: (chunk) => this.chunks.push(chunk), close: () => this.closed = true });
    if (greeting.length > 0) connection.write(greeting);
  }

  get frames(): ChirpFrame[] {
    return readStream(this.chunks, new FrameReader(2 ** 30)).frames;
  }

  write(flags: number, identity: Uint8Array = new Uint8Array(16), data: Uint8Array = new Uint8Array()): void {
    const body = { identity, header: new Uint8Array(), data };
    const frame = new Uint8Array(frameBytes(body));
    writeFrame(frame, 0, body, 1, flags);
    this.connection.write(frame);
  }
}

export class World {
  readonly nodes: Node[] = [];

  constructor(readonly sim: Simulator) {}

  async node(options: ChirpOptions = {}, host = this.sim.host()): Promise<Node> {
    const heard: ChirpMessage[] = [];
    const logs: string[] = [];
    const chirp = await Chirp.listen({
      adapter: host.adapter,
      bind: `${host.ip}:2998`,
      encrypt: "never",
      logger: { warn: (line) => logs.push(line), error: (line) => logs.push(line) },
      ...options,
      receive: (message) => (heard.push(message), options.receive?.(message)),
    });
    this.nodes.push(Object.assign(chirp, { host, heard, logs }));
    return this.nodes.at(-1)!;
  }

  async rawClient(to: Node, greeting = HANDSHAKE, host = this.sim.host()): Promise<Raw> {
    return new Raw(await host.adapter.dial(parseAddress(to.address)), greeting);
  }

  async rawServer(greeting = HANDSHAKE): Promise<{ address: string; accepted: Raw[] }> {
    const { adapter, ip } = this.sim.host();
    const accepted: Raw[] = [];
    await adapter.listen({ host: ip, port: 2998 }, (connection) => accepted.push(new Raw(connection, greeting)));
    return { address: `${ip}:2998`, accepted };
  }

  sleep(ms: number): Promise<void> {
    return this.sim.sleep(ms);
  }

  async until(condition: () => unknown): Promise<void> {
    while (!condition()) await this.sleep(1);
  }
}

/** A test in virtual time, after which every node must close and leave no socket or timer. */
export function story(name: string, body: (world: World) => Promise<void>, seeds = 1): void {
  test(name, async () => {
    for (let seed = 1; seed <= seeds; seed++) {
      const world = new World(new Simulator({ seed, limit: 600_000 }));
      await world.sim.run(() => body(world));
      const running = world.nodes.filter(({ host }) => host.state === "running");
      await world.sim.run(Promise.all(running.map((node) => node.close())));
      assertEquals(running.map(({ host }) => host.handles), running.map(() => 0), `seed ${seed}`);
    }
  });
}

/** The code of a rejection, and whether it says that the message was delivered. */
export async function failure(work: Promise<unknown>): Promise<string> {
  const { code, delivered } = await assertRejects(() => work, MusterError);
  return `${code} ${delivered}`;
}

export const failures = (...works: Promise<unknown>[]) => Promise.all(works.map(failure));
export const never = () => new Promise<void>(() => {});
