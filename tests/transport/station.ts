/** A transport with no protocol above it, that records all it reports. */
import { Buffer } from "node:buffer";
import { ciphers } from "../../adapters/ciphers.ts";
import type { Adapter } from "../../src/base/adapter.ts";
import { guardLogger } from "../../src/base/logger.ts";
import type { Host } from "../../src/testing/host.ts";
import type { Simulator } from "../../src/testing/simulator.ts";
import { openTransport } from "../../src/transport/open.ts";
import type { TransportOptions } from "../../src/transport/transport.ts";
import { allocateFrame, clusterTagOf, FRAME_HEADER_BYTES, FrameKind } from "../../src/wire/frame.ts";
import { readHex } from "../../src/base/hex.ts";

export const SECRET = "a secret that is long enough, for tests";
export const OTHER_SECRET = "another secret that is long enough, too";
export const ORIGIN = { clusterTag: clusterTagOf("test"), sender: "0123456789abcdef" };

export type Station = Awaited<ReturnType<typeof station>>;
export type StationOptions = Partial<TransportOptions> & { cluster?: string };

/** A control frame with this text, or with this many bytes of a pattern, as its body. */
export function frameOf(body: string | number, origin = ORIGIN, kind: number = FrameKind.control): Uint8Array {
  const bytes = typeof body === "string" ? new TextEncoder().encode(body) : undefined;
  const frame = allocateFrame(kind, origin, bytes?.length ?? body as number);
  if (bytes) frame.set(bytes, FRAME_HEADER_BYTES);
  else for (let i = FRAME_HEADER_BYTES; i < frame.length; i++) frame[i] = i % 251;
  return frame;
}

export function sameBytes(a: Uint8Array, b: Uint8Array): boolean {
  return Buffer.compare(a, b) === 0;
}

export async function station(adapter: Adapter, { cluster = "test", ...options }: StationOptions = {}) {
  const origin = { clusterTag: clusterTagOf(cluster), sender: readHex(adapter.randomBytes(8)) };
  const frames: Uint8Array[] = [];
  const broken: string[] = [];
  const refused: string[] = [];
  const warnings: string[] = [];
  const drops: Record<string, number> = {};
  const hooks: { broken?: (address: string) => void } = {};
  const transport = await openTransport({
    adapter,
    origin,
    transport: "tcp",
    bind: "127.0.0.1:0",
    insecure: false,
    logger: guardLogger({ warn: (text) => warnings.push(text) }),
    dropped: (reason) => drops[reason] = (drops[reason] ?? 0) + 1,
    ...options,
  }, {
    frame: (frame) => frames.push(frame),
    broken(address) {
      broken.push(address);
      hooks.broken?.(address);
    },
    refused: (address) => refused.push(address),
    failed: (cause) => Promise.reject(cause),
  });
  return {
    transport,
    origin,
    address: transport.address,
    frames,
    broken,
    refused,
    warnings,
    drops,
    hooks,
    texts: () => frames.map((frame) => new TextDecoder().decode(frame.subarray(FRAME_HEADER_BYTES))),
    say(to: string | { address: string } | { address: string }[], ...bodies: (string | number)[]) {
      const addresses = [to].flat().map((each) => typeof each === "string" ? each : each.address);
      for (const body of bodies) transport.send(addresses, frameOf(body, origin));
      transport.flush();
    },
  };
}

/** A station on port 7800 of a simulated host, with real ciphers. */
export async function simulated(sim: Simulator, options: StationOptions = {}, host: Host = sim.host()) {
  const adapter = { ...host.adapter, ciphers };
  return { host, ...await sim.run(station(adapter, { bind: `${host.ip}:7800`, insecure: true, ...options })) };
}

/** Sends bytes to an address as an outsider would, over a new connection or in one datagram. */
export async function inject(adapter: Adapter, protocol: "tcp" | "udp", address: string, bytes: Uint8Array) {
  const [host, port] = address.split(":");
  const to = { host, port: Number(port) };
  if (protocol === "udp") {
    const socket = await adapter.bindDatagram(
      { host: adapter.name === "simulator" ? "0.0.0.0" : host, port: 0 },
      () => {},
    );
    socket.send(bytes, to);
    return socket.close();
  }
  const connection = await adapter.dial(to);
  await new Promise<void>((resolve) => {
    connection.start({ data() {}, close: () => resolve() });
    connection.write(bytes);
    connection.end();
  });
}

/** Waits in real time. */
export async function until(condition: () => unknown, limitMs = 20_000): Promise<void> {
  for (const end = performance.now() + limitMs; !condition();) {
    if (performance.now() > end) throw new Error(`Timed out waiting for ${condition}`);
    await new Promise((resolve) => setTimeout(resolve, 5));
  }
}
