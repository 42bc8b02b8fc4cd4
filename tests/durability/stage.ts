import type { ChannelOptions } from "../../mod.ts";
import { Counter, ReplicatedMap } from "../../src/blocks/mod.ts";
import { SimulatedStorage, Simulator } from "../../src/testing/mod.ts";
import { join, together } from "../channel/group.ts";

/** Members that each have a map, a counter and a list of their own making, all in one simulated storage. */
export function stage(shared: ChannelOptions = {}, storing = {}) {
  const sim = new Simulator();
  const storage = new SimulatedStorage(sim);
  let serial = 0;

  function make(name: string, own = storing, options: ChannelOptions = {}) {
    const [log, errors, discards] = [[], [], []];
    const logger = { info: (line) => log.push(line), warn: (line) => log.push(line) };
    const channel = sim.channel({ ...shared, ...options, name: `${name}${serial++}`, logger });
    const stored = { storage: storage.on(sim.hostOf(channel)), ...own };
    channel.watch("error", (error) => errors.push(error));
    channel.watch("discarded", (discard) => discards.push(discard));
    const member = {
      ...{ channel, log, errors, discards, stored, list: [] },
      map: new ReplicatedMap(channel, "map", stored),
      counter: new Counter(channel, "counter", stored),
    };
    channel.on("push", ({ data }) => void member.list.push(data));
    channel.state("list", { get: () => member.list, set: (list) => member.list = list, ...stored });
    return member;
  }

  const meet = async (...members) => {
    await together(sim, ...members.map(({ channel }) => channel));
    await sim.advance(100);
  };

  async function start(names: string, own = storing) {
    const members = [...names].map((name) => make(name, own));
    await join(sim, ...members.map(({ channel }) => channel));
    await meet(...members);
    return members;
  }

  const crash = (...members) => members.forEach(({ channel }) => sim.crash(channel));

  async function split(...sides) {
    sim.partition(...sides.map((side) => side.map(({ channel }) => channel)));
    for (const side of sides) await meet(...side);
  }

  /** Writes `mark` to all three, and gives the other members time to apply it. */
  const write = ({ map, counter, channel }, mark: string) =>
    sim.run(Promise.all([
      map.set(mark, 1),
      counter.add(),
      channel.send("push", mark, { delivery: "total", ack: "received", until: "quorum" }),
    ])).then(() => sim.advance(10));

  const save = ({ map, counter, channel }, options?) =>
    sim.run(Promise.all([map, counter, channel].map((it) => it.saved(options))));

  /** Stops everybody at once, and gives what a new member then starts with. */
  async function restart(...members) {
    crash(...members);
    const [member] = await start("z");
    return contentsOf(member);
  }

  return { sim, storage, make, meet, start, crash, split, write, save, restart };
}

export function contentsOf({ map, counter, list }) {
  return [[...map.keys()].sort().join(""), counter.value, list.join("")];
}
