import { test } from "node:test";
import { assert, assertEquals, assertThrows } from "@std/assert";
import { MusterError } from "../../src/base/errors.ts";
import { FramePool } from "../../src/base/frame_pool.ts";
import { msgpack } from "../../src/codec/msgpack.ts";
import { ConnectionState } from "../../src/messaging/connection_state.ts";
import { Driver } from "../../src/messaging/driver.ts";
import { HandlerActivity } from "../../src/messaging/handler_activity.ts";
import { Meter } from "../../src/messaging/meter.ts";
import { CreditReturn } from "../../src/messaging/receive/credit_return.ts";
import { Inbox } from "../../src/messaging/receive/inbox.ts";
import { Receiver } from "../../src/messaging/receive/receiver.ts";
import { Seams } from "../../src/messaging/seams.ts";
import { Outbox } from "../../src/messaging/send/outbox.ts";
import { Sender } from "../../src/messaging/send/sender.ts";
import { Mode } from "../../src/wire/bundle.ts";
import { Lane } from "../../src/wire/message.ts";
import { driver, limits, ManualClock, parcelOf, recordOf, registryOf, rosterOf, spy, timeouts } from "./stand_ins.ts";

const B = "b".repeat(16);

function outboxAlone() {
  const core = { send: spy(), pools: () => false, bundleBytes: 65_536, isBacklogged: () => false };
  const seams = new Seams();
  const outbox = new Outbox({
    ...{ core, seams, limits, timeouts, driver, clock: new ManualClock(), roster: rosterOf("ab") },
    ...{ connection: { stopped: false }, meter: new Meter(), handlers: new HandlerActivity() },
  });
  return { outbox, seams, sent: () => (outbox.packer.sealAll(), core.send.calls.length) };
}

test("the outbox holds a send until its receiver grants credit", async () => {
  const { outbox, sent } = outboxAlone();
  const window = outbox.window("", Lane.messages, B);
  const post = () => outbox.post(window, Mode.fifo, [recordOf("n", new Uint8Array(1024))]);
  assertEquals(post(), undefined);
  const waiting = post();
  assertEquals([sent(), outbox.waitingFor], [1, [B]]);
  outbox.credit(B, ["", Lane.messages, false, window.usedBytes]);
  await waiting;
  assertEquals(sent(), 2);
});

test("a send barrier shuts the windows of its scope alone", () => {
  const { outbox, seams } = outboxAlone();
  let barred = "/x";
  seams.barriers.push({ blocks: (scope) => scope === barred });
  const open = () => ["/x", "/y"].map((scope) => outbox.isOpen(outbox.window(scope, Lane.messages, undefined)));
  for (const scope of ["/x", "/y"]) outbox.openScope(scope);
  assertEquals(open(), [false, true]);
  barred = "/y";
  outbox.review();
  assertEquals(open(), [true, false]);
});

test("the outbox forgets a closed scope's window once its credit is back", () => {
  const { outbox, sent } = outboxAlone();
  outbox.openScope("/x");
  const window = outbox.window("/x", Lane.messages, B);
  outbox.write(window, Mode.fifo, recordOf("n", 1));
  outbox.closeScope("/x");
  outbox.review("/x");
  assertEquals([sent(), [...outbox.windows].length], [1, 1]);
  outbox.credit(B, ["/x", Lane.messages, false, window.usedBytes]);
  assertEquals([...outbox.windows], []);
});

test("the sender reaches a member outside the view only through the router", () => {
  const [write, seams] = [spy(), new Seams()];
  const outbox = { nextNumber: () => 1, window: (_scope, _lane, to) => to ?? "group", isOpen: () => true, write };
  const sender = new Sender({ outbox, seams, limits, driver, roster: rosterOf("a"), connection: { checkUsable() {} } });
  const send = () => sender.trySend(registryOf(), "n", 1, { to: rosterOf("ab").get(B)!.member });
  assertThrows(send, MusterError, "not in the view");
  const destination = { reach: 4, site: "far", member: B } as const;
  seams.router = { ...seams.router, destinationOf: () => destination };
  assert(send());
  assertEquals(write.calls.map(([window, , record]) => [window, record.destination]), [["group", destination]]);
});

test("the inbox keeps the order of arrival across scopes, and a barrier holds up only its own", () => {
  const inbox = new Inbox({
    ...{ driver, clock: new ManualClock(), roster: { view: undefined }, seams: new Seams() },
    ...{ handlers: new HandlerActivity(), connection: { stopped: false } },
  });
  const seen: string[] = [];
  for (const name of ["/x", "/y"]) {
    const registry = registryOf(name);
    registry.watchers.add({ kind: "site-up", watcher: (site) => seen.push(`${name} ${site}`) });
    inbox.open(registry);
  }
  let open = false;
  inbox.announce({ kind: "site-up", site: "1" });
  inbox.post(inbox.queues.get("/x")!, { kind: "barrier", pass: () => open });
  inbox.announce({ kind: "site-up", site: "2" });
  inbox.dispatch(Infinity);
  assertEquals(seen.splice(0), ["/x 1", "/y 1", "/y 2"]);
  open = true;
  inbox.resume("/x");
  inbox.dispatch(Infinity);
  assertEquals(seen, ["/x 2"]);
});

test("credit is returned at once when it is worth a message, and otherwise soon", () => {
  const [clock, signal, roster] = [new ManualClock(), spy(), rosterOf("ab")];
  const inbox = { awaitsState: () => false, isQueued: () => false };
  const credit = new CreditReturn({ clock, limits, roster, inbox, outbox: { signal, credit: spy() } });
  const account = credit.take(roster.get(B)!, "", Lane.messages, true, true, 310);
  const granted = () => signal.calls.map(([, , grant]) => grant[3]);
  credit.consume(account, 300);
  credit.consume(account, 10);
  assertEquals(granted(), [300]);
  clock.advance(20);
  assertEquals([granted(), credit.unconsumedBytes], [[300, 10], 0]);
});

test("sends give way to the event loop sooner while a call's answer is expected", () => {
  const clock = Object.assign(new ManualClock(), { defer() {} });
  const yieldsAfter = (ms, prepare) => {
    const driver = new Driver(clock, () => Infinity);
    prepare(driver);
    driver.yieldPoint();
    clock.advance(ms);
    return driver.yieldPoint() !== undefined;
  };
  assertEquals([yieldsAfter(1, () => {}), yieldsAfter(11, () => {})], [false, true]);
  assert(yieldsAfter(1, (driver) => driver.expectAnswer()));
  assert(!yieldsAfter(1, (driver) => (driver.expectAnswer(), driver.expectNoAnswer())));
  assert(!yieldsAfter(1, (driver) => (driver.expectAnswer(), clock.advance(10))));
});

test("the receiver reads signals on arrival, queues messages, and counts what is malformed", () => {
  const [post, heard, meter, roster] = [spy(), [] as unknown[], new Meter(), rosterOf("ab")];
  const queue = { registry: registryOf() };
  const receiver = new Receiver({
    ...{ limits, driver, meter, roster, seams: new Seams(), inbox: { post, queues: new Map([["", queue]]) } },
    pool: new FramePool(),
    credit: { take: (peer) => ({ peer, owed: true }) },
  });
  receiver.listen("hint", (from, payload) => heard.push(from.name, msgpack.decode(payload)));
  for (
    const bytes of [parcelOf(recordOf("hint", 7), Lane.system, "$"), parcelOf(recordOf("n", 1)), new Uint8Array(1)]
  ) {
    receiver.parcelArrived({ kind: "parcel", from: B, multicast: false, mode: Mode.fifo, bytes });
  }
  assertEquals([heard, post.calls.map(([to]) => to), meter.drops], [["b", 7], [queue], { malformed: 1 }]);
});

test("a timer that throws ends the connection with its cause, and not the process", () => {
  const [clock, stop, cause] = [new ManualClock(), spy(), new TypeError("broken")];
  const guarded = new ConnectionState(rosterOf("a"), stop).guardClock(clock);
  const fail = () => {
    throw cause;
  };
  guarded.after(1, fail);
  guarded.defer(fail);
  clock.advance(1);
  assertEquals(stop.calls.map(([error]) => [error.code, error.cause]), [["internal", cause], ["internal", cause]]);
});
