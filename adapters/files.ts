import { randomUUID } from "node:crypto";
import { constants } from "node:fs";
import { mkdir, open, readdir, rename, stat, unlink, writeFile } from "node:fs/promises";
import type { Files } from "../src/base/adapter.ts";
import { codeOf } from "./failures.ts";

async function unlessMissing<T>(work: Promise<T>): Promise<T | undefined> {
  try {
    return await work;
  } catch (error) {
    if (codeOf(error) === "ENOENT") return undefined;
    throw error;
  }
}

/** The real file system. */
export const files: Files = {
  async makeDirectory(path) {
    await mkdir(path, { recursive: true });
  },

  async list(directory) {
    const entries = await unlessMissing(readdir(directory, { withFileTypes: true })) ?? [];
    return entries.filter((entry) => entry.isFile()).map((entry) => entry.name);
  },

  async read(path, maxBytes) {
    const file = await unlessMissing(open(path, constants.O_RDONLY));
    if (file === undefined) return undefined;
    try {
      const bytes = new Uint8Array(maxBytes + 1);
      let length = 0;
      while (length <= maxBytes) {
        const { bytesRead } = await file.read(bytes, length, bytes.length - length, length);
        if (bytesRead === 0) return new TextDecoder().decode(bytes.subarray(0, length));
        length += bytesRead;
      }
      return undefined;
    } finally {
      await file.close();
    }
  },

  async write(path, text) {
    const draft = `${path}.${randomUUID()}.tmp`;
    try {
      await writeFile(draft, text);
      await rename(draft, path);
    } catch (error) {
      await unlink(draft).catch(() => {});
      throw error;
    }
  },

  remove: (path) => unlessMissing(unlink(path)),

  async ageMs(path) {
    const status = await unlessMissing(stat(path));
    return status && Math.max(Date.now() - status.mtimeMs, 0);
  },
};
