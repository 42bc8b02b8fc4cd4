import type { BulkCiphers } from "../src/base/adapter.ts";
import { ciphers } from "./ciphers.ts";

type Bytes = Uint8Array<ArrayBuffer>;

const imported = new WeakMap<Uint8Array, ReturnType<typeof crypto.subtle.importKey>>();

async function run(action: "encrypt" | "decrypt", ...[key, iv, input, additionalData]: Uint8Array[]): Promise<Bytes> {
  if (!imported.has(key)) {
    imported.set(key, crypto.subtle.importKey("raw", key as Bytes, "AES-GCM", false, ["encrypt", "decrypt"]));
  }
  const algorithm = { name: "AES-GCM", iv: iv as Bytes, additionalData: additionalData as Bytes };
  return new Uint8Array(await crypto.subtle[action](algorithm, await imported.get(key)!, input as Bytes));
}

/** AES-GCM through WebCrypto. On Deno it takes about half the CPU of `node:crypto`, and runs on another thread. */
export const webCiphers: BulkCiphers = {
  fromBytes: 16 * 1024,
  seal: (...args) => run("encrypt", ...args).catch(() => ciphers.seal(...args)),
  open: (...args) => run("decrypt", ...args).catch(() => undefined),
};
