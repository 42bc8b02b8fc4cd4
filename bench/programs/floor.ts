/** The floor: each runtime's bare sockets in a mesh, 64 KiB a write, with no reliability, membership or validation. */
import { runtimeAdapter } from "../../adapters/detect.ts";
import type { Connection } from "../../src/base/adapter.ts";
import { serve, setup } from "./child.ts";
import { checkBytes, deliveries, roundTrips, stamp } from "./workload.ts";

const WRITE_BYTES = 65_536;
const TAG_BYTES = 16;
const { bytes: size = 0, members, index, variant } = setup;
const adapter = await runtimeAdapter();
const payload = new Uint8Array(size);
const peers: Connection[] = [];
const cipher = variant === "secret" ? adapter.ciphers : undefined;
const [key, nonce, nothing] = [new Uint8Array(32), new Uint8Array(12), new Uint8Array()];
let wake = (): void => {};

/** Cuts a stream into pieces that each start with their length. */
function splitter(take: (piece: Uint8Array) => void): (chunk: Uint8Array) => void {
  let rest = nothing;
  return (chunk) => {
    let at = 0;
    while (rest.length > 0 && at < chunk.length) {
      const wanted = rest.length < 2 ? 2 : 2 + (rest[0] << 8 | rest[1]);
      const more = chunk.subarray(at, at + wanted - rest.length);
      const joined = new Uint8Array(rest.length + more.length);
      joined.set(rest);
      joined.set(more, rest.length);
      at += more.length;
      rest = joined;
      if (wanted > 2 && rest.length === wanted) [rest] = [nothing, take(rest.subarray(2))];
    }
    for (
      let end;
      at + 2 <= chunk.length && (end = at + 2 + (chunk[at] << 8 | chunk[at + 1])) <= chunk.length;
      at = end
    ) {
      take(chunk.subarray(at + 2, end));
    }
    if (at < chunk.length) rest = chunk.subarray(at);
  };
}

function put(into: Uint8Array, at: number, piece: Uint8Array): number {
  into[at] = piece.length >> 8;
  into[at + 1] = piece.length;
  into.set(piece, at + 2);
  return at + 2 + piece.length;
}

async function send(count: number): Promise<void> {
  const own = splitter(checkBytes);
  const perWrite = Math.floor((WRITE_BYTES - 2 - TAG_BYTES) / (size + 2));
  for (let left = count; left > 0; left -= perWrite) {
    let write: Uint8Array = new Uint8Array(Math.min(left, perWrite) * (size + 2));
    for (let at = 0; at < write.length;) at = put(write, at, stamp(payload));
    own(write);
    if (cipher) {
      const sealed = await (cipher.bulk ?? cipher).seal(key, nonce, write, nothing);
      put(write = new Uint8Array(2 + sealed.length), 0, sealed);
    }
    for (const peer of peers) peer.write(write);
    while (peers.some((peer) => peer.bufferedBytes > 4 * WRITE_BYTES)) await new Promise<void>((go) => wake = go);
  }
}

const listener = await adapter.listen({ host: "127.0.0.1", port: 0 }, (connection) => {
  const messages = splitter(checkBytes);
  let opened = Promise.resolve();
  const sealed = cipher && splitter((piece) => {
    if (!cipher.bulk) return messages(cipher.open(key, nonce, piece, nothing)!);
    opened = Promise.all([cipher.bulk.open(key, nonce, piece, nothing), opened]).then(([plain]) => messages(plain!));
  });
  connection.start({ data: variant === "echo" ? (chunk) => connection.write(chunk) : sealed ?? messages, close() {} });
});

serve({
  open: () => String(listener.port),
  async link(ports: string[]) {
    for (const port of ports.filter((_, other) => other !== index)) {
      peers.push(await adapter.dial({ host: "127.0.0.1", port: Number(port) }));
      peers.at(-1)!.start({ data: () => wake(), drain: variant === "echo" ? undefined : () => wake(), close() {} });
    }
  },
  rate: (count: number) => deliveries(count * members, () => send(count)),
  trips: (count: number) =>
    index > 0
      ? undefined
      : roundTrips(count, () => new Promise<void>((resolve) => (wake = resolve, peers[0].write(payload)))),
});
