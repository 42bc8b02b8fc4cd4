/** What every contestant's process shares: commands in and answers out, as lines of JSON. */
import process from "node:process";
import { createInterface } from "node:readline";

/** The first argument of a contestant's process. */
export interface Setup {
  readonly index: number;
  readonly members: number;
  /** The size of a byte payload. Without it, the payload is an object of five fields. */
  readonly bytes?: number;
  /** The contestant's own switches. */
  readonly variant?: string;
  /** A broker's address. */
  readonly server?: string;
}

export const setup: Setup = JSON.parse(process.argv[2]);

/** Answers each `[command, argument]` with what its handler returns, until the input ends. */
export function serve(handlers: Record<string, (argument: never) => unknown>): void {
  const builtIn = { usage: () => ({ cpuMs: (process.cpuUsage().user + process.cpuUsage().system) / 1000 }) };
  const all: typeof handlers = { ...builtIn, ...handlers };
  createInterface(process.stdin).on("close", () => process.exit()).on("line", async (line) => {
    const [command, argument] = JSON.parse(line);
    console.log(JSON.stringify(await all[command](argument as never) ?? null));
  });
}
