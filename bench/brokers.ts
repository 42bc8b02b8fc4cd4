/** The servers that some contestants need, each started on a free loopback port. */
import { spawn, spawnSync } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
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

/** No server, but a new folder on the checkout's disk, since the temporary one may be in memory. */
export const scratchFolder: Broker = {
  lacks: () => undefined,
  start() {
    const address = mkdtempSync(join(SCRATCH, "data-"));
    // A process that has just been killed may add one more file.
    return Promise.resolve({ address, stop: () => rmSync(address, { recursive: true, maxRetries: 5 }) });
  },
};

/** Three nodes with default settings, which sync each write. Its address is theirs, parted by commas. */
export const etcdCluster: Broker = {
  lacks: () => spawnSync("etcd", ["--version"]).error && "etcd is not installed",
  async start() {
    const folder = await scratchFolder.start();
    const peers = (await Promise.all([freePort(), freePort(), freePort()])).map((port) => `http://127.0.0.1:${port}`);
    const nodes = await Promise.all(
      peers.map((peer, index) =>
        broker("etcd", "ready to serve client requests", (port) => [
          ...["--name", `${index}`, "--data-dir", join(folder.address, `${index}`)],
          ...["--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer],
          ...[
            "--listen-client-urls",
            `http://127.0.0.1:${port}`,
            "--advertise-client-urls",
            `http://127.0.0.1:${port}`,
          ],
          ...["--initial-cluster", peers.map((url, name) => `${name}=${url}`).join(",")],
        ]).start()
      ),
    );
    const stop = () => [...nodes, folder].forEach((part) => part.stop());
    return { address: nodes.map(({ address }) => address).join(","), stop };
  },
};
