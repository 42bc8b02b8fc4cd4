import { Counter, Lock, ReplicatedMap } from "../../../src/blocks/mod.ts";
import type { SimulatedStorage, Simulator } from "../../../src/testing/mod.ts";

export const HOUR_MS = 3_600_000;

/** A lone member with one of each thing that the samples hold. */
export async function startMember(sim: Simulator, shared: SimulatedStorage) {
  const channel = sim.channel({ quorum: 1 });
  const storage = shared.on(sim.hostOf(channel));
  const member = {
    channel,
    sessions: new ReplicatedMap(channel, "sessions", { storage, merge: "entries" }),
    // Too long for a directory's name.
    odd: new ReplicatedMap(channel, `Zoë/${"x".repeat(170)}`, { storage }),
    visits: new Counter(channel, "visits", { storage }),
    lock: new Lock(channel, "jobs", { storage }),
    settings: {} as unknown,
  };
  channel.on("configure", ({ data }) => void (member.settings = data));
  channel.state("settings", { get: () => member.settings, set: (value) => member.settings = value, storage });
  await sim.run(channel.connect("samples"));
  return member;
}
