/** The command line itself, and the commands that need no running cluster. */
import { test } from "node:test";
import { assert, assertEquals, assertMatch, assertNotEquals, assertStringIncludes } from "@std/assert";
import { copyFileSync, existsSync, readdirSync, readFileSync, statSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { runtimeAdapter } from "../../adapters/detect.ts";
import { Channel, loadConfig, seeds, VERSION } from "../../mod.ts";
import { ROOT } from "../support/runtimes.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { certificates } from "../support/certificates.ts";
import { inFolder, launch, local, muster } from "./shell.ts";

const hasModes = process.platform !== "win32";
const isPrivate = (path: string) => !hasModes || (statSync(path).mode & 0o077) === 0;

test("--version and --help succeed, and a mistake is exit code 2 with a remedy", async () => {
  const version = await local(["--version"]);
  assertEquals([version.code, version.stdout.text], [0, `${VERSION}\n`]);
  assertEquals((await local(["send", "--help"])).code, 0);
  for (
    const [args, remedy] of [
      [[], "Usage: muster"],
      [["membrs"], "Did you mean members?"],
      [["members", "--wach"], "Did you mean --watch?"],
      [["members", "--wait", "soon"], `"1.5s"`],
      [["listen", "-n", "0"], "from 1 to"],
      [["call"], "missing required argument"],
      [["call", "add", "--all", "--to", "a"], "cannot be used with"],
      [["members", "--seeds", "db-1:"], `--seeds: "discovery.seeds" is malformed`],
      [["members", "--set", "qorum=2"], `did you mean "quorum"?`],
      [["members", "--config", "missing.json"], "no such file"],
    ] as const
  ) {
    const { code, stdout, stderr } = await local([...args]);
    assertEquals([code, stdout.text], [2, ""], args.join(" "));
    assertStringIncludes(stderr.text, remedy);
  }
});

test("the manual names every command and flag", async () => {
  const manual = readFileSync(join(ROOT, "docs/cli.md"), "utf8");
  const commands = (await local(["--help"])).stdout.text.split("Commands:")[1].match(/(?<=^ {2})\w+/gm)!;
  assert(commands.length > 10);
  for (const command of commands.filter((name) => name !== "help")) {
    const flags = (await local([command, "--help"])).stdout.text.match(/(?<=^ {2}(-\w, )?)--[\w-]+/gm)!;
    assertEquals([`muster ${command}`, ...flags].filter((word) => !manual.includes(word)), []);
  }
});

test("config shows flags over variables over the file, and no secret", () =>
  inFolder(async (folder) => {
    const file = join(folder, "muster.json");
    const secret = "do-not-show-".repeat(3);
    writeFileSync(file, JSON.stringify({ cluster: "f", name: "f", site: "f", secret, admin: { token: secret } }));
    const env = { MUSTER_CLUSTER: "v", MUSTER_NAME: "v" };
    const { stdout } = await local(["config", "-c", file, "--cluster", "flag", "--json"], { env });
    const [{ cluster, name, site, timeouts }] = stdout.values;
    assertEquals([cluster, name, site, timeouts.suspect], ["flag", "v", "f", 5000]);
    assert(!stdout.text.includes("do-not-show"));
  }));

test("config refuses what a start would, and warns of what looks wrong", async () => {
  const { valid, other, expired, foreign } = await certificates();
  const withTls = ({ ca, cert, key }) => ({ MUSTER_TLS_CA: ca, MUSTER_TLS_CERT: cert, MUSTER_TLS_KEY: key });
  const sim = new Simulator();
  const away = { MUSTER_BIND: "10.9.9.9:7800" };
  for (
    const [env, code, said, ...flags] of [
      [withTls(valid), 0, ""],
      [withTls({ ...valid, key: valid.key.replaceAll("\n", "\\n") }), 0, ""],
      [withTls({ ...valid, key: other.key }), 2, "does not belong"],
      [withTls({ ...valid, ca: valid.key }), 2, `"tls.ca" holds something other`],
      [withTls(expired), 2, "renew it"],
      [withTls(foreign), 0, "will refuse each other"],
      [{ MUSTER_RELAY_LISTEN: ":0", MUSTER_RELAY_TLS_CERT: valid.cert, MUSTER_RELAY_TLS_KEY: "x" }, 2, "relay.tls.key"],
      [{ MUSTER_BIND: ":7800", MUSTER_INSECURE: "" }, 2, "without protection", "--elsewhere"],
      [away, 2, "--elsewhere"],
      [{ ...away, MUSTER_BIND: "10.9.9.0/24:7800" }, 2, "No interface"],
      [{ MUSTER_RELAY_LISTEN: "10.9.9.9:8080" }, 2, "relay.listen"],
      [away, 0, "", "--elsewhere"],
      [{ MUSTER_TIMEOUTS_SUSPECT: "10" }, 0, `"10s"`],
    ]
  ) {
    const { code: got, stderr } = await muster(sim, ["config", ...flags], { env });
    assert(got === code && (said ? stderr.text.includes(said) : !stderr.text), `${said}: ${got} ${stderr.text}`);
  }
});

test("secret makes a new one each time, keeps its file private, and replaces nothing", () =>
  inFolder(async (folder) => {
    const printed = [await local(["secret"]), await local(["secret"])].map(({ stdout }) => stdout.text);
    assertMatch(printed[0], /^[\da-f]{64}\n$/);
    assertNotEquals(printed[0], printed[1]);

    const file = join(folder, "secret");
    assertEquals((await local(["secret", file])).code, 0);
    const saved = readFileSync(file, "utf8");
    assert(isPrivate(file));
    assertEquals((await loadConfig({ env: { MUSTER_SECRET_FILE: file } })).options.secret, saved.trim());
    assertEquals([(await local(["secret", file])).code, readFileSync(file, "utf8")], [1, saved]);
    assertStringIncludes((await local(["secret", join(folder, "no/folder")])).stderr.text, "no such file or folder");
    if (!hasModes) return;
    symlinkSync(join(folder, "target"), join(folder, "link"));
    assertEquals([(await local(["secret", join(folder, "link")])).code, existsSync(join(folder, "target"))], [
      1,
      false,
    ]);
  }));

test("certificates from two runs of certs form one cluster, in which doctor warns of an expiry", () =>
  inFolder(async (parent) => {
    const folder = join(parent, "pki");
    assertEquals((await local(["certs", folder, "a"])).code, 0);
    assertEquals((await local(["certs", folder, "b", "--days", "2"])).code, 0);
    assert([folder, ...["ca", "a", "b"].map((name) => join(folder, `${name}.key`))].every(isPrivate));
    const envOf = (name: string) => ({
      MUSTER_TLS_CA_FILE: join(folder, "ca.pem"),
      MUSTER_TLS_CERT_FILE: join(folder, `${name}.pem`),
      MUSTER_TLS_KEY_FILE: join(folder, `${name}.key`),
    });
    const { options } = await loadConfig({ env: envOf("a") });
    const member = new Channel({ ...options, name: "a", bind: "127.0.0.1:0", discovery: seeds([]) });
    try {
      await member.connect("chat");
      const flags = ["--seeds", member.self.address, "--json"];
      assertEquals((await local(["members", ...flags], { env: envOf("b") })).stdout.values[0].members[0].name, "a");
      const [{ members, problems }] = (await local(["doctor", ...flags], { env: envOf("b") })).stdout.values;
      assertEquals(members, 1);
      assertMatch(problems.join(), /^"tls.cert" expires on [\d-]+: renew it$/);
    } finally {
      await member.close();
    }
  }));

test("certs writes nothing when a file exists, a name is unsafe, or the CA is not whole", () =>
  inFolder(async (folder) => {
    await local(["certs", folder, "a"]);
    const contents = () => readdirSync(folder).sort().map((name) => [name, readFileSync(join(folder, name), "utf8")]);
    const refuses = async (names: string[], code: number, why: string) => {
      const before = contents();
      const outcome = await local(["certs", folder, ...names]);
      assertEquals([outcome.code, contents()], [code, before]);
      assertStringIncludes(outcome.stderr.text, why);
    };
    await refuses(["b", "a"], 1, "so as not to replace");
    await refuses(["../b"], 2, "will not do");
    await refuses(["CA"], 2, "is taken");
    copyFileSync(join(folder, "a.key"), join(folder, "ca.key"));
    await refuses(["b"], 1, "its key does not belong to its certificate");
  }));

test("bench measures against a server, and sends a running cluster's members none of the load", async () => {
  const member = new Channel({ bind: "127.0.0.1:0", discovery: seeds([]) });
  await member.connect("chat");
  const flags = ["--seeds", member.self.address, "--bind", "127.0.0.1:0", "--json"];
  const alone = await local(["bench", "--wait", "1ms", ...flags]);
  const server = launch(await runtimeAdapter(), ["bench", "--serve", ...flags]);
  try {
    assertEquals(alone.code, 3);
    const { code, stdout, stderr } = await local([
      "bench",
      "--duration",
      "90ms",
      "--size",
      "64KiB",
      "--wait",
      "1m",
      ...flags,
    ]);
    assertEquals(code, 0, stderr.text);
    const [{ sizeBytes, latency: [{ address, calls, medianMs, maxMs }], throughput }] = stdout.values;
    assertEquals([sizeBytes, address], [65_536, server.stdout.values[0].address]);
    assert(calls > 0 && medianMs <= maxMs && throughput.messages > 0 && throughput.bytesPerSecond > 0);
    assertStringIncludes(stderr.text, "Round trips to");
    assert(member.stats().received.bytes < sizeBytes);
  } finally {
    server.interrupt();
    await Promise.all([server.finished, member.close()]);
  }
});
