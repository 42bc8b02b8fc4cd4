import { ciphers } from "../../adapters/ciphers.ts";
import type { Adapter, Endpoint } from "../../src/base/adapter.ts";
import type { Host } from "../../src/testing/host.ts";

/** IP multicast for simulated hosts: every datagram reaches every socket, its sender's too, after a millisecond. */
export function multicastLan() {
  const sockets = new Set<(bytes: Uint8Array, from: Endpoint) => void>();
  const sent: Uint8Array[] = [];
  const adapterOf = (host: Host): Adapter => ({
    ...host.adapter,
    ciphers,
    bindMulticast({ port }, receive) {
      const hear = (bytes: Uint8Array, from: Endpoint) => {
        host.adapter.clock.after(1, () => sockets.has(hear) && receive(bytes, from));
      };
      sockets.add(hear);
      return Promise.resolve({
        port,
        send(bytes) {
          sent.push(bytes);
          for (const socket of sockets) socket(bytes, { host: host.ip, port });
        },
        close: () => Promise.resolve(void sockets.delete(hear)),
      });
    },
  });
  return { adapterOf, sent, sockets };
}
