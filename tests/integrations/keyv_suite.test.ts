/**
 * Keyv's own suite for stores, which is written for Vitest. Each store that it makes is at the next of three members.
 *
 * Keyv and the suite are given the simulator's time, so that no entry expires because the machine is slow.
 */
import { test } from "node:test";
import { assertEquals } from "@std/assert";
import keyvTestSuite, { keyvIteratorTests } from "@keyv/test-suite";
import { chai, JestChaiExpect } from "@vitest/expect";
import { Keyv } from "keyv";
import { keyvStore } from "../../src/integrations/keyv/mod.ts";
import { stage } from "../blocks/stage.ts";

chai.use(JestChaiExpect);

let group;
let turn = 0;
const [before, after] = [[], []];

async function runCase(body): Promise<void> {
  let [made, promised] = [0, undefined];
  const expect = Object.assign((value) => (made++, chai.expect(value)), { assertions: (count) => promised = count });
  for (const hook of before) await hook();
  await body({ expect });
  for (const hook of after) await hook();
  assertEquals(made, promised ?? made);
}

const vitest = {
  beforeEach: (hook) => before.push(hook),
  afterEach: (hook) => after.push(hook),
  it: (name, body) =>
    test(`Keyv's suite: ${name}`, async () => {
      const { sim } = group ??= await stage("abc", (channel) => keyvStore(channel));
      const [{ now }, { setTimeout }] = [Date, globalThis];
      const NativeDate = Date;
      NativeDate.now = () => 1e12 + Math.floor(sim.now);
      globalThis.setTimeout = (run, ms) => sim.sleep(ms).then(run);
      try {
        await sim.run(runCase(body));
      } finally {
        Object.assign(globalThis, { setTimeout, Date: Object.assign(NativeDate, { now }) });
      }
    }),
};

const store = () => keyvStore(group.channels[turn++ % 3]);
keyvTestSuite(vitest, Keyv, store);
keyvIteratorTests(vitest, Keyv, store);
