/** Work whose cost should grow with its size and no faster, between two members in one process. */
import { Channel, seeds } from "@muster/cluster";
import { ReplicatedMap } from "@muster/cluster/blocks";
import { serve } from "./child.ts";

type Work = (a: Channel, b: Channel, size: number) => Promise<unknown>;

function expect(actual: unknown, expected: unknown): void {
  if (actual !== expected) throw new Error(`Expected ${expected}, but got ${actual}`);
}

const times = <T>(length: number, make: (index: number) => T): T[] => Array.from({ length }, (_, i) => make(i));

const WORK: Record<string, Work> = {
  async "message bytes"(a, b, size) {
    b.on("bytes", ({ data }) => expect((data as Uint8Array).length, size));
    const [{ status }] = await a.send("bytes", new Uint8Array(size), { to: b.self, ack: "handled" });
    expect(status, "ok");
  },
  async "state bytes"(a, b, size) {
    let received = new Uint8Array();
    a.state("blob", { get: () => new Uint8Array(size), set() {} });
    await a.fetchState("blob");
    b.state("blob", { get: () => received, set: (value) => received = value });
    await b.fetchState("blob", { from: a.self });
    expect(received.length, size);
  },
  async "map entries"(a, b, size) {
    const map = new ReplicatedMap(a, "map");
    await Promise.all(times(size, (i) => map.set(`key ${i}`, i)));
    const joiner = new ReplicatedMap(b, "map");
    await joiner.ready();
    expect(joiner.size, size);
  },
  async "calls in flight"(a, b, size) {
    b.handle("same", (n) => n);
    (await Promise.all(times(size, (i) => a.call(b.self, "same", i)))).forEach(expect);
  },
};

serve({
  open: () => "",
  link() {},
  async time([name, size]: [string, number]) {
    const a = new Channel({ bind: "127.0.0.1:0", discovery: seeds([]), timeouts: { join: 1 } });
    await a.connect("bench");
    const b = new Channel({ bind: "127.0.0.1:0", discovery: seeds([a.self.address]) });
    await b.connect("bench");
    const start = performance.now();
    await WORK[name](a, b, size);
    const ms = performance.now() - start;
    await Promise.all([a.close(), b.close()]);
    return ms;
  },
});
