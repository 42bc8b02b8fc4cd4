/**
 * Holds this member's port number in the protocol that it does not use, only to say so when a member on the other
 * transport calls. Nothing is answered or passed on. A port that cannot be had costs only that message.
 */
import type { Connection, Endpoint } from "../base/adapter.ts";
import { MAGIC, readUint } from "../wire/frame.ts";
import type { CarrierContext } from "./carrier.ts";
import { foreignProtocol } from "./diagnosis.ts";

const MAX_CALLERS = 16;
/** `muster doctor` tells a member on UDP by this wait. */
const CALLER_WAIT_MS = 2000;

export function watchOtherProtocol(context: CarrierContext, at: Endpoint, other: "tcp" | "udp"): () => Promise<void> {
  const { adapter, diagnosis } = context;
  const callers = new Set<Connection>();
  let stopped = false;

  function judge(bytes: Uint8Array, from: Endpoint): void {
    if (stopped) return;
    const reason = readUint(bytes, 0, 2) === MAGIC ? "other-transport" : foreignProtocol(bytes);
    diagnosis.report(reason, from, `it sent ${other.toUpperCase()}`);
  }

  function accept(connection: Connection): void {
    const cancel = adapter.clock.after(CALLER_WAIT_MS, () => connection.destroy());
    connection.start({
      data(chunk) {
        judge(chunk, connection.remote);
        connection.destroy();
      },
      close() {
        cancel();
        callers.delete(connection);
      },
    });
    callers.add(connection);
    if (stopped || callers.size > MAX_CALLERS) connection.destroy();
  }

  const socket = (other === "tcp" ? adapter.listen(at, accept) : adapter.bindDatagram(at, judge)).catch(() => {});
  return async () => {
    stopped = true;
    for (const connection of callers) connection.destroy();
    await (await socket)?.close();
  };
}
