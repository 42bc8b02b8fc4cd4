/** The work that all contestants do alike: numbered payloads out, and a check of every delivery's count and order. */
import { z } from "zod";
import { setup } from "./child.ts";

export const orderSchema = z.object({
  sender: z.number(),
  n: z.number(),
  symbol: z.string(),
  price: z.number(),
  open: z.boolean(),
});
export type Order = z.infer<typeof orderSchema>;

let sent = 0;
const next = new Array<number>(setup.members).fill(0);
let delivered = 0;
let target = 0;
let done = (): void => {};

/** Writes the next message's sender and number into `bytes`. */
export function stamp(bytes: Uint8Array): Uint8Array {
  return stampAs(bytes, sent++);
}

export function stampAs(bytes: Uint8Array, n: number): Uint8Array {
  bytes[0] = setup.index;
  bytes[1] = n;
  bytes[2] = n >>> 8;
  bytes[3] = n >>> 16;
  bytes[4] = n >>> 24;
  return bytes;
}

export function nextOrder(): Order {
  return { sender: setup.index, n: sent++, symbol: "MSTR", price: 101.25, open: true };
}

export function checkBytes(bytes: Uint8Array): void {
  if (bytes.length !== setup.bytes) throw new Error(`A payload had ${bytes.length} bytes`);
  check(bytes[0], bytes[1] | bytes[2] << 8 | bytes[3] << 16 | bytes[4] << 24);
}

export function check(sender: number, n: number): void {
  if (next[sender]++ !== n) throw new Error(`Message ${n} of sender ${sender} is out of order`);
  if (++delivered === target) done();
}

/** Sends, and resolves with the deliveries a second once `total` messages have arrived here. */
export async function deliveries(total: number, send: () => Promise<void>): Promise<number> {
  const start = performance.now();
  target += total;
  const arrived = new Promise<void>((resolve) => delivered >= target ? resolve() : done = resolve);
  await Promise.all([send(), arrived]);
  return total / (performance.now() - start) * 1000;
}

/** The median and 99th percentile of `count` round trips, in microseconds. */
export async function roundTrips(count: number, trip: () => Promise<unknown>): Promise<{ p50: number; p99: number }> {
  const times = new Float64Array(count);
  for (let i = 0; i < count; i++) {
    const start = performance.now();
    await trip();
    times[i] = (performance.now() - start) * 1000;
  }
  times.sort();
  return { p50: times[Math.floor(count / 2)], p99: times[Math.floor(count * 0.99)] };
}
