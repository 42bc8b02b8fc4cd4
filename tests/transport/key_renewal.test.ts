import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { counterOf, Keyring } from "../../src/transport/keyring.ts";
import { GENERATION_FRAMES } from "../../src/transport/renewed_keys.ts";
import { Sealing } from "../../src/transport/sealing.ts";
import { FrameKind, kindOf } from "../../src/wire/frame.ts";
import { releaseRoot } from "../support/release.ts";
import { sealedPair } from "./sealed_pair.ts";
import { frameOf } from "./station.ts";

const released = (file: string) => import(pathToFileURL(join(releaseRoot(), "src/transport", file)).href);

/** Renews after every few frames. */
class HastyKeyring extends Keyring {
  constructor(adapter, origin, secret) {
    super(adapter, origin, secret, 1000);
  }
}

/** Sends 20 frames each way. Returns how many of Alice's were sealed in each generation, and under her first key. */
function talk({ alice, bob, pump }: ReturnType<typeof sealedPair>) {
  const moved = [];
  for (let i = 0; i < 20; i++) {
    alice.level.send([bob.address], frameOf(300));
    bob.level.send([alice.address], frameOf(300));
    moved.push(...pump());
  }
  assertEquals([alice.received.length, bob.received.length], [20, 20]);
  const frames = moved.filter(({ to }) => to[0] === bob.address).map(({ frame }) => frame);
  const { key } = bob.keyring.unwrap(frames[0]);
  const sealed = frames.filter((frame) => kindOf(frame) === FrameKind.sealed);
  return {
    sealed,
    generations: new Set(sealed.map((frame) => Math.floor(counterOf(frame) / GENERATION_FRAMES))).size,
    underFirstKey: sealed.filter((frame) => bob.keyring.open(frame, key)).length,
  };
}

test("keys are renewed without the loss of a frame, and one of an earlier key cannot be replayed", () => {
  const pair = sealedPair({ Keyring: HastyKeyring, Sealing }, { Keyring: HastyKeyring, Sealing });
  const { sealed, generations, underFirstKey } = talk(pair);
  assertEquals([generations, underFirstKey], [7, 3]);
  for (const frame of sealed) pair.bob.level.frame(frame, { host: "10.0.0.9", port: 1 });
  assertEquals(pair.bob.received.length, 20);
});

test("each generation has a key of its own", () => {
  const keys = sealedPair().alice.keyring.renewalsOf(new Uint8Array(32));
  const counters = [1, GENERATION_FRAMES - 1, GENERATION_FRAMES, 2 * GENERATION_FRAMES, GENERATION_FRAMES + 1];
  const texts = counters.map((counter) => String(keys.keyFor(counter)));
  assertEquals(texts.map((text) => texts.indexOf(text)), [0, 0, 2, 3, 2]);
});

test("a released member is sealed for under the first key, whatever the generation", async () => {
  const older = { ...await released("keyring.ts"), ...await released("sealing.ts") };
  const { generations, underFirstKey } = talk(sealedPair({ Keyring: HastyKeyring, Sealing }, older));
  assert(generations > 1);
  assertEquals(underFirstKey, 20);
  talk(sealedPair(older, { Keyring: HastyKeyring, Sealing }));
});
