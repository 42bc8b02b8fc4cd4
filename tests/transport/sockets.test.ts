/** The transports on the running runtime's real sockets. */
import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { runtimeAdapter } from "../../adapters/detect.ts";
import { certificates } from "../support/certificates.ts";
import { CURRENT_RUNTIME, spawnFile } from "../support/runtimes.ts";
import { frameOf, sameBytes, SECRET, type Station, station, type StationOptions, until } from "./station.ts";

const adapter = await runtimeAdapter();
const { valid, other, expired, foreign } = await certificates();

async function withStations(options: StationOptions[], run: (...stations: Station[]) => Promise<void>) {
  const stations = await Promise.all(options.map((each) => station(adapter, each)));
  try {
    await run(...stations);
  } finally {
    await Promise.all(stations.map(({ transport }) => transport.close()));
  }
}

const MODES: Record<string, StationOptions> = {
  "tcp": {},
  "udp": { transport: "udp" },
  "tcp with a secret": { secret: SECRET },
  "udp with a secret": { transport: "udp", secret: SECRET },
  "tls": { tls: valid },
};

for (const [mode, options] of Object.entries(MODES)) {
  test(`${mode}: frames of any size arrive, and so does the last before a close`, () =>
    withStations([options, options], async (a, b) => {
      a.say(b, 0, 100, 70_000);
      await until(() => b.frames.length === 3);
      assert(sameBytes(b.frames.find(({ length }) => length > 1000)!, frameOf(70_000, a.origin)));
      a.transport.send([b.address], frameOf("goodbye"));
      await a.transport.close();
      await until(() => b.texts().includes("goodbye"));
      assertEquals([a.warnings, b.warnings], [[], []]);
    }));
}

for (const [what, tls] of Object.entries({ "no": undefined, "a foreign": foreign, "an expired": expired })) {
  test(`tls: a member with ${what} certificate can neither send nor receive`, () =>
    withStations([{ tls: other }, { tls }], async (member, outsider) => {
      outsider.say(member, "let me in");
      await until(() => outsider.broken.length > 0 || outsider.drops["tls-failed"]);
      await until(() => member.drops["tls-failed"]);
      const failures = member.drops["tls-failed"];
      member.say(outsider, "for members only");
      await until(() => member.drops["tls-failed"] > failures || outsider.drops["missing-tls"]);
      assertEquals([member.frames, outsider.frames], [[], []]);
    }));
}

function peer(...args: string[]) {
  const child = spawnFile(CURRENT_RUNTIME, new URL("./peer_process.ts", import.meta.url), args);
  const ended = new Promise((resolve) => child.on("close", resolve));
  return { child, ended };
}

test("a killed process is refused at the next probe", () =>
  withStations([{}], async (a) => {
    const { child, ended } = peer(a.address, "stay");
    try {
      await until(() => a.frames.length === 1);
      const [address] = a.texts();
      a.hooks.broken = () => a.say(address, "probe");
      a.say(address, "hello");
      await until(() => a.frames.length === 2);
      child.kill("SIGKILL");
      await until(() => a.refused.includes(address));
    } finally {
      child.kill("SIGKILL");
      await ended;
    }
  }));

test("a process that closes during a dial says its last word and exits by itself", () =>
  withStations([{}], async (a) => {
    const { child, ended } = peer(a.address, "leave");
    try {
      await until(() => child.exitCode !== null && a.frames.length === 1);
      assertEquals(child.exitCode, 0);
    } finally {
      child.kill("SIGKILL");
      await ended;
    }
  }));
