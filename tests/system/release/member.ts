/**
 * A user's program, which runs unchanged on the source at `root`: the release's or today's. It uses every block without
 * pause, and notes in the journal what it asked and what it was told.
 */
import process from "node:process";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { z } from "zod";
import { serveHttp } from "../../support/http_server.ts";
import { append } from "./journal.ts";

export interface Setup {
  readonly name: string;
  readonly site: string;
  /** The URL of a folder with Muster's source. */
  readonly root: string;
  readonly journal: string;
  readonly quorum?: number;
}

const MOST_ROUNDS = 20_000;
const PAUSE_MS = 10;
const token = "a-token-that-protects-nothing";

const { name, site, root, journal, quorum }: Setup = JSON.parse(process.argv[2]);
const { Channel, seeds }: typeof import("../../../mod.ts") = await import(`${root}/mod.ts`);
const blocks: typeof import("../../../src/blocks/mod.ts") = await import(`${root}/src/blocks/mod.ts`);
const { bridge }: typeof import("../../../src/bridge/mod.ts") = await import(`${root}/src/bridge/mod.ts`);

const note = (what: string, details?: object) => append(journal, { who: name, what, ...details });
const fault = (error: unknown) => note("fault", { message: String(error) });

const addresses: string[] = [];
const discovery = { ...seeds([]), start: () => ({ find: () => addresses }) };
const channel = new Channel({ name, site, quorum, discovery, bind: "127.0.0.1:0", messages: { numbered: z.int() } });
for (const kind of ["error", "invalid", "site-unreachable"] as const) channel.watch(kind, fault);

// As a state, so that a joiner has to get exactly the messages that its snapshot lacks.
let received: Record<string, number> = {};
channel.state("received", { get: () => received, set: (value: typeof received) => void (received = value) });
channel.on("numbered", ({ from, data }) => {
  const expected = received[from.name] ?? 0;
  if (data !== expected) fault(`Message ${data} of ${from.name} came in place of ${expected}`);
  received[from.name] = data + 1;
});

let ledger: string[] = [];
const scope = channel.scope("ledger", { messages: { append: z.string() } });
scope.state("ledger", { schema: z.array(z.string()), get: () => ledger, set: (value) => void (ledger = value) });
scope.on("append", ({ data }) => void ledger.push(data));

const map = new blocks.ReplicatedMap(channel, "map", { value: z.object({ by: z.string(), at: z.date() }) });
const register = new blocks.ReplicatedMap(channel, "register", { value: z.string() });
const presence = new blocks.ReplicatedMap(channel, "presence");
const counter = new blocks.Counter(channel, "counter");
const lock = quorum ? new blocks.Lock(channel, "lock", { lease: 4000 }) : undefined;
const leader = new blocks.Leader(channel, "leader", ({ token }) => note("term", { site, token }));

let working = false;
let doomed = false;
let loops: Promise<void>[] = [];
let sent = 0;

async function repeat(step: (round: number) => Promise<unknown>): Promise<void> {
  for (let round = 0; working && round < MOST_ROUNDS; round++) {
    await step(round).catch(fault);
    await sleep(PAUSE_MS);
  }
}

async function record(call: { key: string; kind: string; [argument: string]: unknown }, run: () => Promise<unknown>) {
  note("call", { call });
  note("return", { key: call.key, result: await run() });
}

const sendNumbered = () => channel.send("numbered", sent++);

const writes: ((round: number) => Promise<unknown>)[] = [
  () => record({ key: "counter", kind: "add", amount: 1 }, () => counter.add(1)),
  (round) => {
    const [expected, value] = [register.get("only"), `${name}/${round}`];
    const call = { key: "register", kind: "compareAndSet", expected, value };
    return record(call, () => register.compareAndSet("only", expected, value));
  },
  async (round) => {
    await map.set(`${name}/${round}`, { by: name, at: new Date() });
    note("set", { key: `${name}/${round}` });
  },
  async (round) => {
    await scope.send("append", `${name}/${round}`, { delivery: "total", ack: "handled", until: "quorum" });
    note("append", { line: `${name}/${round}` });
  },
  () =>
    lock!.run(async ({ token }) => {
      note("enter", { token });
      await sleep(PAUSE_MS);
      note("exit");
      if (doomed) process.kill(process.pid, "SIGKILL");
    }),
];

const commands: Record<string, (argument: never) => unknown> = {
  async connect({ known, sites }: { known: string[]; sites: Record<string, { urls?: string[] }> }) {
    addresses.push(...known);
    const links = Object.entries(sites).map(([other, link]) => [other, { ...link, token }]);
    const relay = bridge(channel, { sites: Object.fromEntries(links) });
    const url = await serveHttp(async (request) => await relay.fetch(request));
    await channel.connect(site);
    return { address: channel.self.address, url };
  },
  async work() {
    working = true;
    await presence.set(name, true, { owned: true });
    loops = [sendNumbered, ...quorum ? writes : []].map(repeat);
  },
  async rest() {
    working = false;
    await Promise.all(loops);
    await channel.flush();
    return sent;
  },
  /** A member that has delivered a write of its own has delivered all that had resolved elsewhere before it. */
  catchUp: () => counter.add(0),
  async close() {
    await leader.close();
    await channel.close();
  },
  /** It dies the next time that it holds the lock. */
  doom: () => void (doomed = true),
  status: () => ({ view: channel.view.members.map((member) => member.name), received }),
  copies: () => ({
    map: Object.fromEntries(map),
    register: register.get("only"),
    presence: [...presence.keys()].sort(),
    counter: counter.value,
    leader: leader.current?.name,
    ledger,
  }),
};

for await (const line of createInterface({ input: process.stdin })) {
  const [command, argument] = JSON.parse(line);
  console.log(`= ${JSON.stringify(await commands[command](argument as never) ?? null)}`);
}
process.exit();
