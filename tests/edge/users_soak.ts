/**
 * Users read their topics over HTTP and sockets, while gateways die, leave, start and are cut off, grants expire and
 * are revoked, and topics change. A run is short and dense, so that many can be afforded.
 */
import type { Channel } from "../../src/channel/channel.ts";
import { ResumingSubscription } from "../../src/edge/client/subscription.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { ReadingChecker, type Said } from "./reading_checker.ts";
import { Site } from "./site.ts";
import { nameIn } from "./users.ts";

const TOPICS = ["", "user/ann", "user/bob", "room/a", "room/a", "room/b", "room/total"];
const FAULTS = 3;

export async function runSeed(seed: number): Promise<{ violations: string[]; counts: Record<string, number> }> {
  const sim = new Simulator({ seed, network: { delay: 1, jitter: 30 } });
  const { random } = sim;
  const counts: Record<string, number> = {};
  const count = (what: string) => counts[what] = (counts[what] ?? 0) + 1;
  // In the other seeds a gap is itself a violation.
  const harsh = random.chance(0.2);
  const names = random.chance(0.3) ? ["a", "b", "c"] : ["a", "b"];
  const rights = { ann: ["user/ann", "room/*"], bob: ["user/bob", "room/*"] } as Record<string, string[]>;
  const lastExpiry: Record<string, number> = {};
  const authorize = async (request: Request) => {
    const id = nameIn(request);
    const expiresAt = sim.now + random.between(300, 3000);
    const grant = { id, subscribe: ["n"], topics: rights[id], expiresAt };
    lastExpiry[id] = Math.max(lastExpiry[id] ?? 0, expiresAt);
    count("grants");
    await sim.sleep(random.between(0, 40));
    return grant;
  };
  const limits = harsh ? { historyBytes: random.pick([2500, 100_000]) } : {};
  const site = new Site(sim, { grants: {}, authorize, limits }, { timeouts: { heartbeat: 250, suspect: 1000 } });
  site.sockets = random.chance(0.6);
  const channelOf = (name: string) => site.gateways.get(name)!.channel;

  /** By stream: the last that was sent, and the last that must arrive. */
  const [sent, due] = [new Map<string, Said>(), new Map<string, Said>()];
  const gone = new Set<Channel>();
  let [talking, merged] = [true, false];
  async function talk(channel: Channel) {
    channel.watch("view", (view) => merged ||= view.merged);
    while (await sim.sleep(random.between(0, 150)), talking && !gone.has(channel)) {
      const topic = random.pick(TOPICS);
      const stream = `${channel.self.id}/${topic}`;
      const said = { stream, topic, n: (sent.get(stream)?.n ?? 0) + 1, sentAt: sim.now };
      const options = { topic: topic || undefined, delivery: topic === "room/total" ? "total" : "fifo" } as const;
      sent.set(stream, said);
      if (random.chance(0.8)) channel.send("n", said, options).catch(() => {});
      else {
        channel.send("n", said, { ...options, ack: "received" }).then((results) => {
          if (results.every(({ status }) => status === "ok") && said.n > (due.get(stream)?.n ?? 0)) {
            due.set(stream, said);
          }
        }, () => {});
      }
    }
  }

  function read(user: string, topics: string[]) {
    const order = random.chance(0.5) ? names : [...names].reverse();
    const WebSocket = random.chance(0.8) && site.webSocket();
    const gateways = site.gatewayList(order.join(""), { token: () => user, WebSocket });
    const subscription = new ResumingSubscription(gateways, ["n"], topics);
    const reader = { subscription, checker: new ReadingChecker(), live: false, status: 0, gaps: [] as string[] };
    reader.checker.ask(topics, []);
    (async () => {
      for await (const event of subscription) {
        count(event.kind);
        reader.live = true;
        if (event.kind === "message") reader.checker.message(event.message.data as Said);
        if (event.kind === "gap") reader.checker.gap(), reader.gaps.push(event.reason);
      }
    })().catch((error) => reader.status = error.status ?? String(error));
    return reader;
  }

  await site.form(names.join(""));
  const readers = [read("ann", ["user/ann", "room/a", "room/total"]), read("bob", ["user/bob", "room/a"])];
  const [ann, bob] = readers;
  await sim.until(() => readers.every(({ live }) => live));
  names.map(channelOf).forEach(talk);
  (async () => {
    while (await sim.sleep(random.between(0, 1200)), talking) {
      const topics = ["user/ann", "room/total", random.pick(["room/a", "room/b"])];
      ann.checker.ask(topics, sent.values());
      ann.subscription.setTopics(topics);
      count("changes of topics");
    }
  })();

  /** Returns once a gateway has its copy, so that the next fault does not take the last one. */
  async function hasJournal(name: string) {
    const init = { method: "POST", headers: { authorization: "Bearer ann", "content-type": "application/json" } };
    const { app } = site.gateways.get(name)!.served;
    for (let status = 0; status !== 200;) {
      const response = await sim.run(async () =>
        await app.request("/edge/subscribe", { ...init, body: `{"types":["n"]}` })
      );
      status = response.status;
      await response.body!.cancel();
      if (status !== 200) await sim.advance(50);
    }
  }

  async function replace(name: string, cleanly: boolean) {
    const old = channelOf(name);
    await hasJournal(names.find((other) => other !== name)!);
    gone.add(old);
    if (cleanly) await sim.run(old.close());
    site.crash(name);
    const host = sim.restart(old);
    const early = random.chance(0.5);
    const channel = early ? site.add(name, host) : sim.channel({ name, timeouts: old.describe().timeouts }, host);
    await sim.run(channel.connect("test"));
    if (!early) site.serve(name, channel);
    talk(channel);
    count(cleanly ? "gateways that left" : "gateways that died");
  }

  async function narrow(revoke: boolean) {
    rights.bob = ["user/bob"];
    bob.checker.closedAt.set("room/a", lastExpiry.bob);
    count(revoke ? "grants revoked" : "grants left to expire");
    if (!revoke) return;
    await sim.run(site.gateways.get(random.pick(names))!.served.revoke("bob"));
    bob.checker.closedAt.set("room/a", Math.min(sim.now, bob.checker.closedAt.get("room/a")!));
  }

  for (let i = 0; i < FAULTS; i++) {
    await sim.advance(random.between(0, 200));
    const [name, fault] = [random.pick(names), random.next()];
    if (fault < 0.45) await replace(name, fault < 0.1);
    else if (fault < 0.7 && rights.bob.length > 1) await narrow(fault < 0.6);
    else if (fault < 0.85 || !harsh) {
      site.cut(name, "down");
      await sim.advance(random.between(0, 400));
      site.cut(name, "up");
      count("outages");
    } else {
      sim.partition(channelOf(name));
      await sim.advance(random.between(0, 2500));
      sim.heal();
      count("partitions");
    }
    await site.united();
  }
  await sim.advance(200);
  talking = false;
  const survivors = names.map((name) => channelOf(name).self.id);
  for (const [stream, said] of sent) if (survivors.includes(stream.split("/")[0])) due.set(stream, said);
  const narrowed = rights.bob.length === 1;
  const unfinished = () => [
    ...ann.checker.missing(due.values()),
    ...!narrowed ? bob.checker.missing(due.values()) : bob.status ? [] : ["bob reads on without a grant"],
  ];
  for (const end = sim.now + 30_000; await sim.advance(100), unfinished().length > 0 && sim.now < end;);

  const violations = [...unfinished(), ...readers.flatMap(({ checker }) => checker.violations)];
  if (ann.status || bob.status !== (narrowed ? 403 : 0)) violations.push(`They ended: ${ann.status}, ${bob.status}`);
  if (!harsh && !merged) violations.push(...readers.flatMap(({ gaps }) => gaps));
  return { violations, counts };
}
