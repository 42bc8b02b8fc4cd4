/**
 * Broadcasts arrive from other servers in runs, and Engine.IO then writes each to each client by a system call of its
 * own, which costs more than all the rest. Corking the TCP socket for the run makes that one call.
 */
import type { HostConnection } from "./host.ts";

const watched = new WeakSet<HostConnection>();

/** It does nothing for long polling, which batches by itself, or for a WebSocket that shows no TCP socket. */
export function corkRuns(connection: HostConnection): void {
  if (watched.has(connection)) return;
  watched.add(connection);
  connection.on("flush", (packets) => {
    const tcp = packets.length > 1 ? connection.transport.socket?._socket : undefined;
    if (!tcp?.cork) return;
    tcp.cork();
    queueMicrotask(() => tcp.uncork());
  });
}
