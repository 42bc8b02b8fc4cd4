/** The servers that some contestants need, each started on a free loopback port. */
import { spawn, spawnSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { Player, SCRATCH } from "./team.ts";

export interface Broker {
  /** Why it cannot run here, if it cannot. */
  lacks(): string | undefined;
  start(): Promise<{ address: string; stop(): void }>;
}

function freePort(): Promise<number> {
  return new Promise((resolve) => {
    const server = createServer().listen(0, "127.0.0.1", () => {
      const { port } = server.address() as AddressInfo;
      server.close(() => resolve(port));
    });
  });
}

function broker(program: string, ready: string, args: (port: number) => string[]): Broker {
  return {
    lacks: () => spawnSync(program, ["--version"]).error && `${program} is not installed`,
    async start() {
      const port = await freePort();
      const child = spawn(program, args(port));
      Player.endWithUs(child);
      await new Promise((resolve, reject) => {
        child.on("exit", () => reject(new Error(`${program} did not start`)));
        for (const output of [child.stdout, child.stderr]) {
          createInterface(output).on("line", (line) => line.includes(ready) && resolve(line));
        }
      });
      return { address: `127.0.0.1:${port}`, stop: () => child.kill("SIGKILL") };
    },
  };
}

// Neither broker slows a publisher for a subscriber's sake, so both are told not to cut off one that falls behind.
export const natsServer: Broker = broker("nats-server", "Server is ready", (port) => {
  const file = join(SCRATCH, "nats.conf");
  writeFileSync(file, `listen: "127.0.0.1:${port}"\nmax_pending: 1GB\n`);
  return ["--config", file];
});

export const redisServer: Broker = broker("redis-server", "Ready to accept connections", (port) => [
  ...["--bind", "127.0.0.1", "--port", String(port), "--save", "", "--dir", SCRATCH],
  ...["--client-output-buffer-limit", "pubsub 0 0 0"],
]);
