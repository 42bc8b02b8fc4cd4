import type { Channel } from "../../src/channel/channel.ts";
import type { Simulator } from "../../src/testing/mod.ts";
import { isIdle } from "../channel/group.ts";

/** What a channel or scope gets of the type "said" from now on, each as `topic:data`. */
export function heard(endpoint: Pick<Channel, "on">): string[] {
  const lines: string[] = [];
  endpoint.on("said", ({ topic, data }) => void lines.push(`${topic}:${data}`));
  return lines;
}

/** Waits until all that was sent has been consumed. */
export async function settle(sim: Simulator, ...channels: Pick<Channel, "stats">[]): Promise<void> {
  await sim.advance(5);
  await sim.until(() => channels.every(isIdle));
}

/** Holds up the packets from one channel to another that mention `text`, and over TCP all behind them. */
export function delayMentions(sim: Simulator, from: Channel, to: Channel, text: string, delay: number): () => void {
  const [source, target] = [from, to].map((channel) => sim.hostOf(channel).ip);
  return sim.filter(({ from, to, bytes }) => {
    if (from.host === source && to.host === target && new TextDecoder().decode(bytes).includes(text)) return { delay };
  });
}
