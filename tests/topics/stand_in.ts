import { msgpack } from "../../src/codec/msgpack.ts";
import { Subscriptions } from "../../src/features/topics/subscriptions.ts";
import { Topics } from "../../src/features/topics/topics.ts";
import { Meter } from "../../src/messaging/meter.ts";
import { Seams } from "../../src/messaging/seams.ts";
import { REVISION } from "../../src/wire/control.ts";
import { infoOf, logger, ManualClock, rosterOf, spy, timeouts } from "../parts/stand_ins.ts";

/** The feature alone, at the member "a". It has just met "b", whose note is `note`. */
export function topicsAlone(note: Uint8Array = msgpack.encode({ topics: true })) {
  const [clock, roster, subscriptions, listen] = [new ManualClock(), rosterOf("ab"), new Subscriptions(), spy()];
  const outbox = { signal: spy(), signalEach: spy(), review: spy() };
  const parts = { clock, roster, subscriptions, outbox, timeouts, logger, meter: new Meter(), seams: new Seams() };
  const topics = new Topics({ ...parts, receiver: { listen }, discardOwn: false });
  const members = [..."ab"].map((name) => ({ ...infoOf(name), revision: REVISION }));
  topics.onCut({ members, notes: [new Uint8Array(), note] });
  const peer = roster.view!.members[1];
  const hear = (payload: Uint8Array) => listen.calls[0][1](peer, payload);
  const peerLeaves = () => topics.onViewInstalled({ left: [peer] }, members.slice(0, 1));
  return { ...parts, topics, peer, hear, peerLeaves };
}
