import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { Leader, Lock, LockManager } from "../../src/blocks/mod.ts";
import { TOKEN_RANGE } from "../../src/features/durability/token_keeper.ts";
import { SimulatedStorage, Simulator } from "../../src/testing/mod.ts";
import { failure, join, together } from "../channel/group.ts";

/** For each kind of block, what makes one and gives the function that takes a token from it. */
const KINDS = {
  lock: (channel, options) => {
    const lock = new Lock(channel, "x", options);
    return () => lock.run(({ token }) => token);
  },
  "lock manager": (channel, options) => {
    const locks = new LockManager(channel, "x", options);
    return () => locks.request("name", ({ token }) => token);
  },
  leader: (channel, options) => {
    let elected;
    const leader = new Leader(channel, "x", ({ token }) => elected ? elected(token) : leader.resign(), options);
    return () => new Promise((resolve) => elected = resolve).finally(() => (elected = undefined, leader.resign()));
  },
};

function stage(kind: string, options = {}) {
  const sim = new Simulator();
  const storage = new SimulatedStorage(sim);
  const tokens = [];
  const make = (own = {}) => {
    const [channel, errors] = [sim.channel({ quorum: 2 }), []];
    channel.watch("error", ({ code }) => errors.push(code));
    return {
      channel,
      errors,
      take: KINDS[kind](channel, { storage: storage.on(sim.hostOf(channel)), ...options, ...own }),
    };
  };
  const start = async (count: number, ...running) => {
    const members = Array.from({ length: count }, () => make());
    await join(sim, ...members.map(({ channel }) => channel));
    await together(sim, ...[...members, ...running].map(({ channel }) => channel));
    return members;
  };
  const take = async (member) => {
    const token = await sim.run(member.take());
    assert(token > (tokens.at(-1) ?? 0), `${token} came after ${tokens}`);
    return tokens.push(token);
  };
  return { sim, storage, tokens, make, start, take };
}

for (const kind of Object.keys(KINDS)) {
  test(`a ${kind}'s tokens keep rising through crashes of all members`, async () => {
    const { sim, start, take } = stage(kind);
    for (let run = 0; run < 3; run++) {
      const members = await start(2);
      for (const member of [...members, ...members]) await take(member);
      for (const { channel } of members) sim.crash(channel);
      assertEquals(members.flatMap(({ errors }) => errors), []);
    }
  });

  test(`a ${kind}'s old copy gives no token again when it makes a quorum with a restarted member`, async () => {
    const { sim, start, take } = stage(kind, kind === "leader" ? {} : { lease: 1000 });
    const [a, b, c] = await start(3);
    for (const member of [a, b, c]) await take(member);
    sim.partition([c.channel]);
    await together(sim, c.channel);
    for (const member of [a, b, a]) await take(member);
    for (const { channel } of [a, b]) sim.crash(channel);
    sim.heal();
    await start(1, c);
    await take(c);
  });

  test(`a ${kind} starts no group over a storage that is down, and tells a member that names another`, async () => {
    const { sim, storage, make, start } = stage(kind);
    storage.down = true;
    await failure(sim, make().channel.connect("test"), "storage-failed");
    storage.down = false;
    await start(1);
    const other = make({ storage: new SimulatedStorage(sim) });
    await join(sim, other.channel);
    await sim.until(() => other.errors.length > 0);
    assertEquals(other.errors, ["storage-invalid"]);
  });
}

for (const kind of ["lock", "lock manager"]) {
  test(`a ${kind} gives out its range while the storage is down, and no token beyond it`, async () => {
    let floor = 0;
    const { sim, storage, tokens, start, take } = stage(kind, { tokenFloor: () => floor });
    const [a] = await start(2);
    await take(a);
    floor = 0.75 * TOKEN_RANGE;
    await take(a);
    await sim.advance(100);
    storage.down = true;
    floor = 1.5 * TOKEN_RANGE;
    await take(a);
    floor = 2 * TOKEN_RANGE;
    await failure(sim, a.take(), "storage-failed");
    storage.down = false;
    await take(a);
    assertEquals(tokens, [1, 0.75 * TOKEN_RANGE, 1.5 * TOKEN_RANGE, 2 * TOKEN_RANGE + 1]);
  });
}

test("a lock manager's first requests keep their order while the floor is read", async () => {
  const sim = new Simulator();
  const storage = new SimulatedStorage(sim);
  for (let run = 0; run < 2; run++) {
    const channel = sim.channel({ quorum: 1 });
    const locks = new LockManager(channel, "x", { storage });
    await join(sim, channel);
    const order = [];
    const requests = [1, 2, 3].map((n) => locks.request("name", () => void order.push(n)));
    const { held, pending } = await sim.run(locks.query());
    await sim.run(Promise.all(requests));
    assertEquals([order, held.length, pending.length], [[1, 2, 3], 1, 2]);
    sim.crash(channel);
  }
});
