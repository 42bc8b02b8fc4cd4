import { ciphers } from "../../adapters/ciphers.ts";
import type { ChannelOptions } from "../../src/api/options.ts";
import type { Channel } from "../../src/channel/channel.ts";
import { Simulator } from "../../src/testing/mod.ts";

/** Many simulated members, with no record of what each does. */
export class Crowd {
  readonly sim: Simulator = new Simulator({ network: { splitting: 0 }, ciphers });
  readonly #options: ChannelOptions;

  constructor(options: ChannelOptions = {}) {
    this.#options = options;
  }

  /** Starts `count` members in one instant, and waits until they are in one view with `others`. */
  async add(count: number, others: readonly Channel[] = []): Promise<Channel[]> {
    const added = Array.from({ length: count }, () => this.sim.channel(this.#options));
    await this.sim.run(Promise.all(added.map((channel) => channel.connect("crowd"))));
    await this.together([...others, ...added]);
    return added;
  }

  /** Waits until these members are in one view of exactly themselves. */
  together(members: readonly Channel[]): Promise<void> {
    const agrees = ({ view }: Channel) => view.members.length === members.length && view.id === members[0].view.id;
    return this.sim.until(() => members.every(agrees), { limit: 60_000, what: `a view of ${members.length}` });
  }
}

/** The members in the order of the view that they share. */
export function byRank(members: readonly Channel[]): Channel[] {
  return members[0].view.members.map(({ id }) => members.find(({ self }) => self.id === id)!);
}
