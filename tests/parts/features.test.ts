import { test } from "node:test";
import { assertEquals, assertRejects } from "@std/assert";
import { MusterError } from "../../src/base/errors.ts";
import { leave } from "../../src/channel/leaving.ts";
import { msgpack } from "../../src/codec/msgpack.ts";
import { Requester } from "../../src/features/calls/requester.ts";
import { Responder } from "../../src/features/calls/responder.ts";
import { LayerStack } from "../../src/features/layer_stack/stack.ts";
import { Pauses } from "../../src/features/pause/pauses.ts";
import { Sites } from "../../src/features/sites/sites.ts";
import { declareState } from "../../src/features/state/declarations.ts";
import { HistoryRecord } from "../../src/features/state/history.ts";
import { States } from "../../src/features/state/states.ts";
import { Meter } from "../../src/messaging/meter.ts";
import { Seams } from "../../src/messaging/seams.ts";
import { MessageKind } from "../../src/wire/message.ts";
import {
  driver,
  infoOf,
  limits,
  logger,
  ManualClock,
  recordOf,
  registryOf,
  rosterOf,
  spy,
  timeouts,
} from "./stand_ins.ts";

const B = "b".repeat(16);
const connection = { stopped: false };

function callParts() {
  let number = 0;
  const sender = { reaches: () => true, record: (kind, type, _format, data) => recordOf(type, data, kind, ++number) };
  const window = (_scope, _lane, id) => id;
  const outbox = { window, toward: (_scope, _lane, id, record) => [id, record], isOpen: () => true, write: spy() };
  const [clock, roster, seams] = [new ManualClock(), rosterOf("ab"), new Seams()];
  return { clock, roster, seams, sender, outbox, timeouts, limits, driver, connection, inbox: { pending: false } };
}

test("the requester settles a call by its answer, or cancels it at its timeout", async () => {
  const parts = callParts();
  const [requester, peer] = [new Requester(parts), parts.roster.get(B)!];
  const [answered, unanswered] = [1, 2].map((n) => requester.call(registryOf(), peer.member, "echo", n));
  requester.receive(peer, recordOf("", "one", MessageKind.response, 1));
  assertEquals(await answered, "one");
  parts.clock.advance(timeouts.call);
  await assertRejects(() => unanswered, MusterError, "did not answer");
  const { request, cancel } = MessageKind;
  assertEquals(parts.outbox.write.calls.map(([, , { kind }]) => kind), [request, request, cancel]);
});

test("the responder answers a request, and gives back the credit of one that takes long", () => {
  const parts = callParts();
  const [responder, peer, registry, release] = [new Responder(parts), parts.roster.get(B)!, registryOf(), spy()];
  registry.procedure("double", true).handler = (n) => 2 * n;
  registry.procedure("stuck", true).handler = () => new Promise(() => {});
  for (const method of ["double", "stuck"]) {
    responder.serve(registry, peer, recordOf(method, 21, MessageKind.request), undefined, {
      hold: () => ({ release }),
    });
  }
  assertEquals(parts.outbox.write.calls.map(([to, , { payload }]) => [to, msgpack.decode(payload)]), [[B, 42]]);
  assertEquals(release.calls.length, 0);
  parts.clock.advance(timeouts.overdraft);
  assertEquals(release.calls.length, 1);
});

test("a pause bars this member's sends until its time is up", async () => {
  const [clock, roster, seams, system] = [new ManualClock(), rosterOf("ab"), new Seams(), registryOf("$")];
  const [outbox, inbox, calls] = [{ review: spy() }, { announce: spy() }, { flush: spy() }];
  new Pauses({ clock, roster, seams, system, connection, outbox, inbox, calls });
  for (const method of ["hold", "block"]) {
    await system.procedure(method).handler!({ token: 1, durationMs: 100 }, { from: roster.get(B)!.member });
  }
  assertEquals(seams.barriers[0].blocks(""), true);
  clock.advance(100);
  assertEquals([seams.barriers[0].blocks(""), inbox.announce.calls.map(([{ kind }]) => kind)], [false, [
    "block",
    "unblock",
  ]]);
});

test("the layer stack fills its seam only if there are layers, and names a joiner with others", () => {
  const make = (layers) => {
    const [seams, roster, inbox] = [new Seams(), rosterOf("ab"), { announceError: spy() }];
    const stack = new LayerStack({
      layers,
      seams,
      roster,
      inbox,
      limits,
      logger,
      clock: new ManualClock(),
      meter: new Meter(),
    });
    stack.onViewInstalled(roster.view!, [infoOf("b")]);
    return [seams.layers === stack, inbox.announceError.calls.map(([{ code }]) => code)];
  };
  assertEquals(make([]), [false, []]);
  assertEquals(make([{ name: "mark", start: () => ({}) }]), [true, ["layer-mismatch"]]);
});

test("a scope that declares a state needs a cut, and is barred from sending until it has it", () => {
  const history = new HistoryRecord();
  history.connect("test");
  const states = new States({
    history,
    logger,
    timeouts,
    cluster: "test",
    clock: new ManualClock(),
    roster: rosterOf("a"),
  });
  const asks = () => [states.needsCut, states.blocks("/x"), states.note(1, false).reports];
  assertEquals(asks(), [false, false, undefined]);
  const registry = registryOf("/x");
  declareState(registry, "total", { get: () => 0, set() {} });
  states.open(registry);
  assertEquals(asks(), [true, true, true]);
});

test("the sites route to a remote member once a cut has named a gateway for its site", () => {
  const [seams, roster] = [new Seams(), rosterOf("ab")];
  const sites = new Sites({ seams, roster, logger, connection, clock: new ManualClock(), receiver: { divert: spy() } });
  const remote = { ...rosterOf("ac").view!.members[1], site: "far" };
  assertEquals(seams.router.destinationOf(remote), undefined);
  const table = { home: "near", sites: [{ name: "far" }], holdMs: 1000, backlogBytes: 1024 };
  const notes = [new Uint8Array(), msgpack.encode({ gateway: { serial: 1, table } })];
  sites.onCut({ ballot: "1", members: [..."ab"].map(infoOf), notes, sides: [] });
  assertEquals([seams.router.destinationOf(remote)?.site, sites.stats()!.master], ["far", B]);
});

test("a leave lets features finish before sends stop, and hand over before the goodbye", async () => {
  const steps: string[] = [];
  const step = (name: string) => () => void steps.push(name);
  const slowly = (name: string) => () => Promise.resolve().then(step(name));
  await leave({
    ...{ timeouts, driver, connection, clock: new ManualClock(), inbox: { pending: false } },
    core: { windDown() {}, idle: true, departed: true },
    outbox: { windows: [], stop: step("sends stop"), packer: { sealAll() {} } },
    features: [{ finish: slowly("finish"), handOver: slowly("hand over"), onGoodbye: step("last word") }],
    sayGoodbye: step("goodbye"),
  }, new MusterError("closed", "closed"));
  assertEquals(steps, ["finish", "sends stop", "hand over", "last word", "goodbye"]);
});
