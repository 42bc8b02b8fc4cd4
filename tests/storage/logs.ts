import { StoredLog } from "../../src/storage/log.ts";

export const BLOCK = { cluster: "shop", kind: "map", name: "carts" };
export const PREFIX = "blocks/map/carts/";

export const bytes = (text) => new TextEncoder().encode(text);
export const text = (value) => value && new TextDecoder().decode(value);

/** A log's pieces as words, such as `snapshot:h2`, `slice:a` and `segment:h3:c`. */
export async function loaded(storage, block = BLOCK) {
  const words = [];
  for await (const { type, header, payload } of new StoredLog(storage, block).load()) {
    words.push([type, text(header), text(payload)].filter((part) => part !== undefined).join(":"));
  }
  return words;
}

/** Every key with its revision, to show that nothing was touched. */
export async function revisions(storage) {
  return (await storage.list("")).map(({ key, revision }) => `${key} ${revision}`).sort();
}

/** Replaces a key's value by what `change` makes of it, or deletes the key if that is `undefined`. */
export async function tamper(storage, key, change) {
  const { value, revision } = await storage.read(key);
  const changed = change(value);
  await (changed ? storage.write(key, changed, revision) : storage.delete(key, revision));
}
