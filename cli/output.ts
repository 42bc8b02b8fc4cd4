import process from "node:process";
import { Writable } from "node:stream";
import { concatBytes } from "../src/base/bytes.ts";
import type { Output } from "./host.ts";

declare const Deno: { stdout: { write(bytes: Uint8Array): Promise<number> } } | undefined;

/**
 * Standard output, such that a write never blocks and `writableLength` is what its reader has yet to take. On a full
 * pipe, Deno's own `process.stdout` stops the process, and Bun's buffers without saying so.
 */
export function standardOutput(): Output {
  if (process.stdout.isTTY) return process.stdout;
  // Each failure also reaches the callback of its write.
  process.stdout.on("error", () => {});
  return new Writable({
    writev(chunks, done) {
      const bytes = concatBytes(chunks.map(({ chunk }) => chunk));
      if (typeof Deno === "undefined") process.stdout.write(bytes, done);
      else writeAll(Deno.stdout, bytes).then(() => done(), done);
    },
  });
}

async function writeAll(file: NonNullable<typeof Deno>["stdout"], bytes: Uint8Array): Promise<void> {
  for (let offset = 0; offset < bytes.length;) offset += await file.write(bytes.subarray(offset));
}
