import { test } from "node:test";
import { assert, assertEquals, assertNotEquals, assertRejects } from "@std/assert";
import { webCiphers } from "../../adapters/web_ciphers.ts";
import { mkdtempSync, rmSync, utimesSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { CURRENT_RUNTIME } from "../support/runtimes.ts";
import { adapter, bytes, until, withSockets } from "./sockets.ts";

const { clock } = adapter;
const ciphers = adapter.ciphers!;
const files = adapter.files!;

test("the running runtime's adapter is picked", () => assertEquals(adapter.name, CURRENT_RUNTIME));

test("a timer never fires before the clock says that it is due", async () => {
  for (const delayMs of [0, 0.4, 1, 1.5, 2, 2.9, 1, 1, 1, 3]) {
    const startMs = clock.now();
    await new Promise<void>((resolve) => clock.after(delayMs, resolve));
    assert(clock.now() - startMs >= delayMs);
  }
});

test("a cancelled timer and a very long one stay quiet", async () => {
  const fired: string[] = [];
  clock.after(1, () => fired.push("cancelled"))();
  const cancels = [2 ** 31, Infinity].map((delayMs) => clock.after(delayMs, () => fired.push("long")));
  await new Promise<void>((resolve) => clock.after(5, resolve));
  for (const cancel of cancels) cancel();
  assertEquals(fired, []);
});

test("deferred callbacks run in order, after pending promises", async () => {
  const order: string[] = [];
  clock.defer(() => order.push("first"));
  clock.defer(() => order.push("second"));
  Promise.resolve().then(() => {}).then(() => order.push("promise"));
  await until(() => order.length === 3);
  assertEquals(order, ["promise", "first", "second"]);
});

test("an endless chain of busy turns lets ready sockets in within a few turns, and timers too", () =>
  withSockets(async (sockets) => {
    const [a, b] = await sockets.pair();
    let turns = 0;
    let running = true;
    const spin = () => {
      turns++;
      for (const endMs = clock.now() + 1; clock.now() < endMs;);
      if (running) clock.defer(spin);
    };
    const took: number[] = [];
    const ping = () => {
      turns = 0;
      a.connection.write(bytes("."));
    };
    b.onData = () => took.push(turns) < 21 && clock.defer(ping);
    spin();
    ping();
    await until(() => took.length === 21).finally(() => running = false);
    assert(took.sort((x, y) => x - y)[10] <= 4, `turns until a byte was read: ${took}`);
  }));

test("random bytes come in any length and differ", () => {
  assertEquals([0, 100_000].map((length) => adapter.randomBytes(length).length), [0, 100_000]);
  assertNotEquals(adapter.randomBytes(16), adapter.randomBytes(16));
});

test("an address resolves to itself", async () => {
  for (const address of ["127.0.0.1", "::1"]) assertEquals(await adapter.lookup(address), [address]);
});

test("the loopback interface is listed with its prefix", () => {
  const loopback = adapter.interfaces!().find(({ address }) => address === "127.0.0.1");
  assertEquals(loopback?.cidr, "127.0.0.1/8");
  assert(loopback!.name.length > 0);
});

test("key derivation and sealing agree with WebCrypto", async () => {
  const [secret, salt, info, nonce] = [32, 16, 5, 12].map((length) => new Uint8Array(adapter.randomBytes(length)));
  const key = ciphers.hkdf(secret, salt, info, 32);
  const material = await crypto.subtle.importKey("raw", secret, "HKDF", false, ["deriveBits"]);
  const expected = await crypto.subtle.deriveBits({ name: "HKDF", hash: "SHA-256", salt, info }, material, 256);
  assertEquals(key, new Uint8Array(expected));

  const webKey = await crypto.subtle.importKey("raw", expected, "AES-GCM", false, ["encrypt"]);
  for (const length of [0, 1, 15, 16, 17, 65_537]) {
    // Views into larger buffers, as frames are.
    const plain = new Uint8Array(adapter.randomBytes(length + 3)).subarray(3);
    const additionalData = new Uint8Array(adapter.randomBytes(length % 7 + 3)).subarray(3);
    const sealed = ciphers.seal(key, nonce, plain, additionalData);
    const web = await crypto.subtle.encrypt({ name: "AES-GCM", iv: nonce, additionalData }, webKey, plain);
    assertEquals(sealed, new Uint8Array(web));
    assertEquals(ciphers.open(key, nonce, Uint8Array.from([0, ...sealed]).subarray(1), additionalData), plain);
    const spare = new Uint8Array(sealed.length + 1).subarray(1);
    assertEquals(ciphers.seal(key, nonce, plain, additionalData, spare), sealed);
  }
});

test("the cipher that works in the background agrees with the other, and refuses what was altered", async () => {
  const [key, nonce, plain, associated] = [32, 12, 20_000, 9].map((size) => adapter.randomBytes(size + 3).subarray(3));
  const sealed = ciphers.seal(key, nonce, plain, associated);
  assertEquals(await webCiphers.seal(key, nonce, plain, associated), sealed);
  assertEquals(await webCiphers.open(key, nonce, sealed, associated), plain);
  assertEquals(await webCiphers.open(key, nonce, sealed, associated.subarray(1)), undefined);
  assertEquals(await webCiphers.open(key, nonce, sealed.subarray(0, 5), associated), undefined);
  assertEquals(ciphers.bulk, CURRENT_RUNTIME === "deno" ? webCiphers : undefined);
});

test("nothing altered or cut short opens", () => {
  const [key, nonce, associated] = [adapter.randomBytes(32), adapter.randomBytes(12), bytes("header")];
  const sealed = ciphers.seal(key, nonce, bytes("secret"), associated);
  for (const part of [key, nonce, sealed, associated]) {
    for (let index = 0; index < part.length; index++) {
      part[index] ^= 1;
      assertEquals(ciphers.open(key, nonce, sealed, associated), undefined);
      part[index] ^= 1;
    }
  }
  for (let length = 0; length < sealed.length; length++) {
    assertEquals(ciphers.open(key, nonce, sealed.subarray(0, length), associated), undefined);
  }
  assertEquals(ciphers.open(key, nonce, sealed, associated), bytes("secret"));
});

async function withDirectory(body: (directory: string) => Promise<void>) {
  const directory = mkdtempSync(join(tmpdir(), "muster-files-"));
  await body(directory).finally(() => rmSync(directory, { recursive: true }));
}

test("files are written, listed, aged and removed, and a missing one is no error", () =>
  withDirectory(async (root) => {
    const directory = join(root, "a/b");
    const path = join(directory, "member");
    assertEquals([await files.list(directory), await files.read(path, 9), await files.ageMs(path)], [
      [],
      undefined,
      undefined,
    ]);
    await files.remove(path);
    await assertRejects(() => files.write(path, "no directory"));

    await files.makeDirectory(join(directory, "folder"));
    await files.makeDirectory(directory);
    await files.write(path, "héllo");
    assertEquals(await files.list(directory), ["member"]);
    assertEquals([await files.read(path, 6), await files.read(path, 5)], ["héllo", undefined]);

    const anHourAgo = new Date(Date.now() - 3_600_000);
    utimesSync(path, anHourAgo, anHourAgo);
    assertEquals(Math.round((await files.ageMs(path))! / 3_600_000), 1);
    await files.remove(path);
    assertEquals(await files.list(directory), []);
  }));

test("a reader never sees half a write", () =>
  withDirectory(async (directory) => {
    const path = join(directory, "member");
    const texts = ["a", "b"].map((letter) => letter.repeat(200_000));
    await files.write(path, texts[0]);
    for (let round = 0; round < 20; round++) {
      const [seen] = await Promise.all([files.read(path, 200_000), ...texts.map((text) => files.write(path, text))]);
      assert(texts.includes(seen!));
    }
    assertEquals(await files.list(directory), ["member"]);
  }));
