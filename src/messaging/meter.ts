import type { Stats } from "../api/stats.ts";
import type { CoreMeter } from "../protocol/common/context.ts";

const MOST_EVICTED = 16;

/** A channel's counters. They outlive its connections. */
export class Meter implements CoreMeter {
  sent = { messages: 0, frames: 0, bytes: 0 };
  received = { messages: 0, frames: 0, bytes: 0 };
  repairs = { requested: 0, sent: 0, duplicates: 0 };
  drops: Record<string, number> = {};
  layers: Map<string, Map<string, number>> = new Map();
  views = 0;
  suspicions = 0;
  #evicted: string[] = [];

  dropped(reason: string): void {
    this.drops[reason] = (this.drops[reason] ?? 0) + 1;
  }

  evicted(id: string): void {
    this.#evicted = [...this.#evicted.filter((other) => other !== id), id].slice(-MOST_EVICTED);
  }

  countForLayer(layer: string, counter: string, amount: number): void {
    let counters = this.layers.get(layer);
    if (!counters) this.layers.set(layer, counters = new Map());
    counters.set(counter, (counters.get(counter) ?? 0) + amount);
  }

  reset(): void {
    Object.assign(this, new Meter());
    this.#evicted = [];
  }

  read(): Omit<Stats, "queues" | "waitingFor"> {
    const { sent, received, repairs, drops, views, suspicions } = this;
    return {
      sent: { ...sent },
      received: { ...received },
      repairs: { ...repairs },
      drops: { ...drops },
      layers: Object.fromEntries([...this.layers].map(([name, counters]) => [name, Object.fromEntries(counters)])),
      views,
      suspicions,
      evicted: [...this.#evicted],
    };
  }
}
