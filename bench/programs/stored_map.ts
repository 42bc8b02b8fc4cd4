/** A lone member that fills a map in a folder, or starts from one. */
import { Channel, seeds } from "@muster/cluster";
import { ReplicatedMap } from "@muster/cluster/blocks";
import { fileStorage } from "@muster/cluster/storage";
import { serve, setup } from "./child.ts";
import { sessionAt, value } from "./store_workload.ts";
import { processMs } from "./turns.ts";

const WRITES_AT_ONCE = 1000;

async function start(name: string) {
  const channel = new Channel({ bind: "127.0.0.1:0", discovery: seeds([]), timeouts: { join: 1 } });
  const map = new ReplicatedMap(channel, name, { value, storage: fileStorage(setup.server!) });
  await channel.connect("bench");
  return { channel, map };
}

serve({
  open: () => "",
  link: () => {},
  async fill(entries: number) {
    const { channel, map } = await start(`${entries}`);
    for (let at = 0; at < entries; at += WRITES_AT_ONCE) {
      await Promise.all(Array.from({ length: WRITES_AT_ONCE }, (_, i) => map.set(`key:${at + i}`, sessionAt(at))));
    }
    await map.saved({ timeout: 120_000 });
    await channel.close();
  },
  async load(entries: number) {
    const [startedAt, startMs] = [performance.now(), processMs()];
    const { channel, map } = await start(`${entries}`);
    const spent = { ms: performance.now() - startedAt, "ms of CPU": processMs() - startMs };
    if (map.size !== entries) throw new Error(`${map.size} of ${entries} entries were loaded`);
    await channel.close();
    return spent;
  },
});
