/**
 * A group lives up to three times on one storage, and starts once more. In each life its members write and save while the storage and the
 * group suffer faults, and then all stop. The checkers see only what a program can.
 */
import { deepEqual } from "fast-equals";
import { checkLinearizable, type RecordedOperation } from "../../../src/testing/mod.ts";
import type { Outcome, RunOptions } from "../../testing/soak/suite.ts";
import { type Copy, describe, type Write } from "./ledger.ts";
import type { Member } from "./member.ts";
import { World } from "./world.ts";

/** What the next life may expect of the last. */
interface Ending {
  readonly at: number;
  /** The copy that it must begin with, if that is known. */
  readonly copy?: Copy;
  /** The copy that the last life began with, if its writes had one order. */
  readonly first?: Copy;
  /** Members that kept their copies: connected in a view of their own, or disconnected. */
  readonly survivor?: Member;
}

export async function runSeed(seed: number, { trace }: RunOptions = {}): Promise<Outcome> {
  const world = new World(seed, trace);
  const { random, plan } = world;
  world.count(
    `runs with ${plan.quorum === undefined ? "no quorum" : plan.quorum === "majority" ? "a majority" : "a quorum"}`,
  );
  try {
    let ending: Ending = { at: 0 };
    for (
      const lives = random.pick([1, 1, 1, 2, 2, 3]);
      world.life < lives && world.violations.length === 0;
      world.life++
    ) {
      ending = await live(world, ending, world.life === lives - 1);
    }
    if (world.violations.length === 0) await begin(world, ending, 1);
    checkTokens(world);
  } catch (error) {
    world.violate(`${(error as Error).stack}`);
  }
  for (const { host } of world.members) world.sim.crash(host);
  return { violations: world.violations, counts: world.counts };
}

/** Starts members, and gives the copy that the first of them has. */
async function begin(world: World, last: Ending, count: number): Promise<Copy> {
  const { sim, ledger, life } = world;
  const { survivor } = last;
  // Those that join a running survivor take its copy, and the storage is asked only by a quorum or by a writer.
  const isFresh = survivor?.channel.status !== "connected";
  let first: Copy | undefined;
  world.connected = (member) => {
    const { copy } = member;
    member.note(`starts with ${JSON.stringify(copy)}`);
    const found = [...ledger.phantoms(copy), ...isFresh ? ledger.unsaved(copy, last.at) : []];
    if (!first && last.copy && !deepEqual(copy, last.copy)) found.push(`it should be ${JSON.stringify(last.copy)}`);
    if (!first && last.first && !survivor) {
      found.push(...ledger.gaps(copy, life - 1, last.first));
      world.count("starts checked to be a prefix");
    }
    first ??= copy;
    for (const what of found) world.violate(`At ${member.host.name}'s start, ${what}`);
  };
  world.tokenFloor = 0;
  for (let slot = 0; slot < count; slot++) {
    if (survivor && world.members[slot] === survivor) world.reconnect(survivor);
    else world.start(slot);
    if (world.random.chance(0.3)) await sim.advance(world.random.integer(1, 60));
  }
  await world.waitOut(() => first);
  return first!;
}

async function live(world: World, last: Ending, isLast: boolean): Promise<Ending> {
  const { sim, random, plan, members, life } = world;
  world.note(`LIFE ${life}`);
  if (random.chance(0.5)) world.troubleStorage();
  const isApart = !plan.quorum && plan.size > 1 && life > 0 && random.chance(0.2);
  if (isApart) {
    world.count("starts with a group founded by mistake");
    sim.partition([members[0].host]);
  }
  const first = await begin(world, last, plan.size);
  if (!isApart) await world.waitOut(() => world.isWhole);
  world.troubleStorage();
  let working = true;
  const work = async (slot: number): Promise<void> => {
    for (; working; await sim.sleep(random.between(2, 110))) if (members[slot].isUp) members[slot].act();
  };
  members.forEach((_, slot) => work(slot));
  await sim.advance(random.integer(20, isApart ? 400 : 100));
  if (isApart && !plan.reckless) sim.heal();
  for (let faults = random.integer(0, 2); faults > 0; faults--) await world.strike();

  const manner = random.pick(["crash", "crash", "closed", ...Array(2).fill(isLast ? "settled" : "survivor")]);
  // Under G11's terms the writes of a life have one order.
  const isOrdered = (plan.quorum !== undefined || plan.size === 1) && !plan.reckless && !last.survivor &&
    (plan.size > 1 || !plan.groupFaults.some((fault) => fault === "crash" || fault === "depose" || fault === "leave"));
  let [copy, survivor]: [Copy?, Member?] = [];
  world.note(`STOP ${manner}`);
  world.count(`stops: ${manner}`);
  if (manner === "survivor" && plan.size > 1 && plan.quorum !== "majority") survivor = await setAside(world);
  else if (manner === "closed") {
    await converge(world);
    await closeAll(world);
  } else if (manner === "settled") {
    working = false;
    copy = await settle(world);
  } else if (random.chance(0.5)) await sim.advance(random.integer(0, 30));
  working = false;
  for (const member of members) if (member !== survivor) sim.crash(member.host);
  await sim.advance(random.pick([0, 0, 300]));
  world.calm();
  if (isOrdered) checkOrder(world, first);
  return { at: sim.now, copy, first: isOrdered ? first : undefined, survivor };
}

/** One member keeps an old copy, while the others go on. */
async function setAside(world: World): Promise<Member | undefined> {
  const { sim, random, members } = world;
  const survivor = random.pick(members);
  if (!survivor.isUp) return undefined;
  if (random.chance(0.5)) sim.partition([survivor.host]);
  else {
    // Its last save may spring a fault that was waiting for a write, and a process that has crashed settles nothing.
    let done = false;
    survivor.channel.disconnect().then(() => done = true);
    await sim.until(() => done || survivor.host.state === "crashed");
  }
  await sim.advance(random.pick([50, 450]));
  world.count("old copies that came back");
  return world.members.includes(survivor) && survivor.host.state === "running" ? survivor : undefined;
}

async function converge(world: World): Promise<void> {
  world.calm();
  await world.sim.until(() => world.isWhole);
  await world.sim.advance(100);
  await world.sim.until(() => world.isWhole);
}

/** G15: a clean stop saves what has resolved, or says that it could not. */
async function closeAll(world: World): Promise<void> {
  const { sim, random, members, ledger } = world;
  for (const { errors } of members) errors.length = 0;
  const closed = members.map(({ channel }) => sim.sleep(random.pick([0, 0, 1, 30])).then(() => channel.close()));
  const stopping = [...members];
  await sim.run(Promise.all(closed));
  for (const member of stopping) {
    const isTold = member.errors.some(({ message }) => message.startsWith("Stopped before"));
    world.count(isTold ? "clean stops that could not save" : "clean stops that saved");
    if (isTold) continue;
    // What an earlier merge has dropped is not there to be saved.
    const isDropped = (write: Write) =>
      member.discarded.has(write.block) && write.start <= member.discarded.get(write.block)!;
    for (const write of ledger.writes) {
      if (write.by === member && write.end !== undefined && !isDropped(write)) write.savedAt ??= sim.now;
    }
  }
}

/** Once the faults are over all can save, hold equal copies, and have lost nothing in silence. Gives that copy. */
async function settle(world: World): Promise<Copy> {
  const { sim, members, ledger } = world;
  await converge(world);
  await sim.advance(100);
  for (let round = 0; round < 2; round++) {
    await sim.run(Promise.all(members.flatMap((member) =>
      world.plan.blocks.map(async (block) => {
        const deadline = sim.now + 40_000;
        // A `saved` may tell of an earlier loss, or time out while the writer waits to try again.
        while (await member.save(block).then(() => false, (error) => sim.now < deadline || Promise.reject(error))) {
          await sim.sleep(10);
        }
      })
    )));
    await sim.advance(10);
  }
  const { copy } = members[0];
  for (const member of members) {
    if (!deepEqual(member.copy, copy)) world.violate(`Copies differ: ${JSON.stringify([copy, member.copy])}`);
    const own = ledger.writes.filter(({ by, end, block }) =>
      by === member && end !== undefined && !member.discarded.has(block)
    );
    for (const write of ledger.missing(copy, own)) {
      world.violate(`${member.host.name} lost ${describe(write)} in silence`);
    }
  }
  for (const what of [...ledger.phantoms(copy), ...ledger.unsaved(copy, sim.now)]) world.violate(`In the end, ${what}`);
  return copy;
}

function checkOrder(world: World, first: Copy): void {
  const { ledger, life } = world;
  const sumOf = (marks: readonly number[]) => marks.reduce((sum, mark) => sum + 3 ** mark, 0);
  const initial = Object.entries({ ...first.registers, counter: sumOf(first.counter) });
  const operations: RecordedOperation[] = [
    ...initial.map(([key, value]) => ({ kind: "write", key, value, start: -2, end: -1 } as const)),
    ...ledger.registers.filter((operation) => operation.life === life),
    ...ledger.of("counter").filter((write) => write.life === life).map(({ mark, start, end, past }) => {
      return { kind: "add", key: "counter", amount: 3 ** mark, start, end, result: past && sumOf(past) } as const;
    }),
  ];
  const result = checkLinearizable(operations);
  if (result.verdict !== "linearizable") world.violate(result.explanation);
  world.count("lives checked for linearizability");
}

/** Where a quorum may have forgotten, two may be at work at once, so only a full stop orders their tokens. */
function checkTokens(world: World): void {
  const { tokens, plan } = world;
  tokens.forEach(({ token, life }, index) => {
    const earlier = tokens.slice(0, index).find((it) => it.token >= token && (it.life < life || !plan.reckless));
    if (earlier) world.violate(`The token ${token} came after ${earlier.token}`);
  });
}
