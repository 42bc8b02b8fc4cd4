import type { HostConnection } from "./host.ts";

const holds = new WeakMap<HostConnection, number>();

/**
 * Keeps what is written to a connection in Engine.IO's buffer, in order, until the returned function is called. Under
 * uWebSockets.js it does nothing, since broadcasts pass by that buffer there and would overtake it.
 */
export function holdWrites(connection: HostConnection): () => void {
  if (!connection.flush || connection.transport.socket?.subscribe) return () => {};
  holds.set(connection, (holds.get(connection) ?? 0) + 1);
  connection.flush = () => {};
  return () => {
    const left = holds.get(connection)! - 1;
    holds.set(connection, left);
    if (left > 0) return;
    connection.flush = Object.getPrototypeOf(connection).flush;
    connection.flush!();
  };
}
