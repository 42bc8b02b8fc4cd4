import type { Layer } from "@muster/cluster";

/** Drops the messages that took over `lifetimeMs` to arrive, and tells handlers the age of the others. */
export function expiry(lifetimeMs: number, now: () => number = Date.now): Layer {
  return {
    name: "expiry",
    settings: { lifetimeMs },
    start: ({ count }) => ({
      down(message) {
        if (message.kind === "message") message.header = now();
      },
      up(message) {
        if (typeof message.header !== "number") return;
        const ageMs = now() - message.header;
        if (ageMs > lifetimeMs) return message.drop();
        message.notes.ageMs = ageMs;
        count("fresh");
      },
    }),
  };
}
