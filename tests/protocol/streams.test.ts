import { test } from "node:test";
import { assertEquals, assertThrows } from "@std/assert";
import { Mode } from "../../src/wire/bundle.ts";
import { BALLOT, epochOf, memberOf, sideAt } from "./member.ts";

function bundle(number, mode, byte) {
  const content = Uint8Array.of(byte);
  return { flags: 0, mode, number, stable: 0, content, frame: content };
}

const status = (fields) => ({ type: "status", multicast: [0, 0, 0], unicast: [0, 0], ...fields });

test("a fifo message waits for its sender's total one, and for no other's", () => {
  const { traffic: { multicast }, delivered } = memberOf(epochOf("abcd"), "d");
  multicast.receive(1, bundle(1, Mode.total, 11));
  multicast.receive(1, bundle(2, Mode.fifo, 12));
  multicast.receive(2, bundle(1, Mode.fifo, 21));
  assertEquals(delivered(), [21]);
  multicast.receive(0, bundle(1, Mode.order, 1));
  assertEquals(delivered(), [21, 11, 12]);
});

test("a calm poll serves the peers that have work, and all others once their time has come", () => {
  const { context, traffic } = memberOf(epochOf("abc"), "a");
  const poll = (now, calm) => {
    Object.assign(context, { now, deadline: now + context.settings.heartbeatMs });
    traffic.poll({}, calm);
    return context.transmissions.splice(0).flatMap(({ to }) => to);
  };
  poll(0, false);
  traffic.send("c", { mode: Mode.unreliable, bytes: Uint8Array.of(1) });
  assertEquals([poll(1, true), poll(2, true)], [["c"], []]);
  traffic.send(undefined, { mode: Mode.unreliable, bytes: Uint8Array.of(2) });
  assertEquals([poll(3, true), poll(99, true), poll(100, true)], [["b", "c"], [], ["b", "c"]]);
});

test("a frozen member delivers nothing until the cut, and then nothing past it", () => {
  const epoch = epochOf("abc");
  const { traffic: { multicast }, delivered } = memberOf(epoch, "c");
  multicast.frozen = true;
  for (const number of [1, 2, 3]) multicast.receive(1, bundle(number, Mode.fifo, number));
  assertEquals(delivered(), []);
  assertThrows(() => multicast.finish(sideAt(epoch, [0, 4, 0]), BALLOT), Error, "Invariant broken");
  multicast.finish(sideAt(epoch, [0, 2, 0]), BALLOT);
  assertEquals(delivered(), [1, 2]);
});

test("a total message is delivered once a quorum of voters holds it, however many observers do", () => {
  const { traffic, delivered } = memberOf(epochOf("abcXY", { quorum: 2 }), "a");
  const heldAt = (rank) => {
    traffic.multicast.receiveStatus(rank, status({ order: 1 }));
    traffic.multicast.poll();
    return delivered();
  };
  traffic.send(undefined, { mode: Mode.total, bytes: Uint8Array.of(7) });
  assertEquals([heldAt(3), heldAt(4), heldAt(2)], [[], [], [7]]);
});

test("an acknowledgement from an earlier epoch frees nothing in this one", () => {
  const [before, after] = [epochOf("ab"), epochOf("ab", { counter: 2 })];
  const { traffic, enter } = memberOf(before, "a");
  enter(after);
  traffic.send(undefined, { mode: Mode.fifo, bytes: Uint8Array.of(7) });
  traffic.multicast.poll();
  const isFreedBy = ({ ballot }) => {
    traffic.receiveStatus("b", status({ epoch: ballot, session: before.ballot, multicast: [1, 0, 0] }));
    traffic.multicast.poll();
    return traffic.depths.unackedBytes === 0;
  };
  assertEquals([isFreedBy(before), isFreedBy(after)], [false, true]);
});
