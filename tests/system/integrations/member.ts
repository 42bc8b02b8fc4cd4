/** What the programs that `group.ts` starts have in common. */
import { once } from "node:events";
import type { Server } from "node:http";
import type { AddressInfo } from "node:net";
import process from "node:process";
import { createInterface } from "node:readline";
import { Channel, type ChannelOptions, seeds } from "../../../mod.ts";

export const setup = JSON.parse(process.argv[2]);
const addresses: string[] = [];

/** This process's channel. A kill is noticed by the closed connections, and a starved machine excludes nobody. */
export function channelWith(options: ChannelOptions = {}): Channel {
  return new Channel({
    name: setup.name,
    bind: "127.0.0.1:0",
    discovery: { ...seeds([]), start: () => ({ find: () => addresses }) },
    timeouts: { suspect: 50_000, heartbeat: 1000, join: 30_000, call: 60_000 },
    ...options,
  });
}

/**
 * Answers the test's commands until the input ends. Built in are `start`, which connects and listens, `members`, which
 * waits for a view of that size, and `errors`, which lists what the channel has raised.
 */
export function serve(channel: Channel, http: Server, commands: Record<string, (argument: never) => unknown> = {}) {
  const errors: string[] = [];
  channel.watch("error", ({ code, message }) => errors.push(`${code}: ${message}`));
  const all: typeof commands = {
    async start(others: string[]) {
      addresses.push(...others);
      await Promise.all([channel.connect("hosts"), once(http.listen(0, "127.0.0.1"), "listening")]);
      return { address: channel.self.address, url: `http://127.0.0.1:${(http.address() as AddressInfo).port}` };
    },
    members: (count: number) =>
      new Promise<void>((resolve) => {
        const check = () => channel.view.members.length === count && resolve(unwatch());
        const unwatch = channel.watch("view", check);
        check();
      }),
    errors: () => errors,
    ...commands,
  };
  createInterface(process.stdin).on("close", () => process.exit()).on("line", async (line) => {
    const [id, command, argument] = JSON.parse(line);
    const outcome = await Promise.resolve().then(() => all[command](argument as never))
      .then((value) => ({ value }), (error) => ({ error: String(error?.stack ?? error) }));
    console.log(`Answer ${id} ${JSON.stringify(outcome)}`);
  });
}
