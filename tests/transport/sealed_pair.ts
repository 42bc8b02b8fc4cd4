/** Sealing levels with nothing under them: frames move only when the test moves them, and time stands still. */
import { ciphers } from "../../adapters/ciphers.ts";
import { guardLogger } from "../../src/base/logger.ts";
import { Simulator } from "../../src/testing/simulator.ts";
import { Diagnosis } from "../../src/transport/diagnosis.ts";
import { Keyring } from "../../src/transport/keyring.ts";
import { Sealing } from "../../src/transport/sealing.ts";
import { readHex } from "../../src/base/hex.ts";
import { ORIGIN, SECRET } from "./station.ts";

const CURRENT = { Keyring, Sealing };

/** Alice and Bob may each be made of other classes than today's. */
export function sealedPair(ofAlice = CURRENT, ofBob = CURRENT) {
  const sim = new Simulator();

  function member({ Keyring, Sealing } = CURRENT) {
    const host = sim.host();
    const adapter = { ...host.adapter, ciphers };
    const origin = { ...ORIGIN, sender: readHex(adapter.randomBytes(8)) };
    const diagnosis = new Diagnosis({ adapter, logger: guardLogger(), dropped() {} });
    const keyring = new Keyring(adapter, origin, SECRET);
    const address = `${host.ip}:7800`;
    const outbox: { to: readonly string[]; frame: Uint8Array }[] = [];
    const received: Uint8Array[] = [];
    const level = new Sealing({ adapter, origin, diagnosis }, keyring, address, {
      frameBytes: 1232,
      send: (to, frame) => outbox.push({ to, frame }),
      flush() {},
      queuedBytes: () => 0,
      close: () => Promise.resolve(),
    }, { frame: (frame) => (received.push(frame), "member"), broken() {}, refused() {} });
    return { address, origin, keyring, level, outbox, received };
  }

  const [alice, bob, stranger] = [member(ofAlice), member(ofBob), member()];

  /** Moves frames between Alice and Bob until both are quiet, and returns them. */
  function pump() {
    const moved = [];
    for (let next; (next = alice.outbox.shift() ?? bob.outbox.shift());) {
      moved.push(next);
      (next.to[0] === bob.address ? bob : alice).level.frame(next.frame, { host: "10.0.0.9", port: 1 });
    }
    return moved;
  }

  return { alice, bob, stranger, pump };
}
