/** Runs a whole group with many blocks on the simulator. */
import process from "node:process";
import { joinSplitAndMerge } from "../../tests/blocks/many_blocks.ts";
import type { StepCost } from "../many_blocks.ts";
import { serve, setup } from "./child.ts";

const cpuMs = (): number => (process.cpuUsage().user + process.cpuUsage().system) / 1000;

serve({
  async run(blockCount: number) {
    const costs: StepCost[] = [];
    await joinSplitAndMerge(setup.members, blockCount, async (step, run, channels) => {
      for (const channel of channels) channel.resetStats();
      const startMs = cpuMs();
      await run();
      const bytes = channels.reduce((sum, channel) => sum + channel.stats().sent.bytes, 0);
      costs.push({ step, cpuMs: cpuMs() - startMs, bytes });
    });
    return costs;
  },
});
