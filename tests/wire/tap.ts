import type { Simulator } from "../../src/testing/mod.ts";
import { MessageDecoder, type WireMessage } from "../../src/wire/mod.ts";

/** Reads every TCP connection of a simulator from its start. The list grows by the users' messages, and their answers. */
export function tap(sim: Simulator): WireMessage[] {
  const messages: WireMessage[] = [];
  const decoders = new Map<string, MessageDecoder>();
  sim.filter(({ from, to, bytes }) => {
    // The way back holds only receipts.
    if (to.port !== 7800) return;
    const key = `${from.host}:${from.port}`;
    if (!decoders.has(key)) decoders.set(key, new MessageDecoder());
    try {
      decoders.get(key)!.push(bytes.slice(), (message) => {
        if (message.scope !== "$" || message.type === "") messages.push(message);
      });
    } catch (error) {
      // Thrown here, it would pass for a broken connection.
      sim.host().adapter.clock.defer(() => {
        throw error;
      });
    }
  });
  return messages;
}
