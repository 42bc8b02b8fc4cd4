import type { ChannelOptions } from "../../mod.ts";
import { Counter } from "../../src/blocks/mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { join } from "./group.ts";

/** Members with a majority, a counter and a log each. */
export function fleet(seed = 1) {
  const sim = new Simulator({ seed });
  const make = (name: string, options: ChannelOptions = {}) => {
    const log: string[] = [];
    const logger = { info: (line) => log.push(line), warn: (line) => log.push(`warn: ${line}`) };
    const channel = sim.channel({ name, quorum: "majority", logger, ...options });
    return Object.assign(channel, { log, counter: new Counter(channel, "count") });
  };
  const start = async (letters: string, options?: ChannelOptions) => {
    const members = [...letters].map((name) => make(name, options));
    await join(sim, ...members);
    await sim.advance(1000);
    return members;
  };
  return { sim, make, start };
}

/** The names of those that are in a primary view. */
export const primaries = (members) =>
  members.filter((it) => it.status === "connected" && it.view.primary).map(({ self }) => self.name).join("");
