import { test } from "node:test";
import { assert, assertEquals, assertRejects, assertStringIncludes, assertThrows } from "@std/assert";
import { Buffer } from "node:buffer";
import { mkdirSync, writeFileSync } from "node:fs";
import { join, posix } from "node:path";
import { pathToFileURL } from "node:url";
import { Channel, loadConfig, MusterError } from "../../mod.ts";
import { resolveConfig } from "../../src/config/resolve.ts";
import { inFolder } from "../cli/shell.ts";

type Content = string | Uint8Array;
type Variables = Record<string, string>;

const SECRET = "0123456789abcdef0123456789abcdef";
const OTHER = "fedcba9876543210fedcba9876543210";

/** The configuration as plain data, from etc/muster.json and other files in memory. */
function read(file?: Content, env: Variables = {}, others: Record<string, Content> = {}) {
  const files: Record<string, Content | undefined> = { "etc/muster.json": file, ...others };
  const disk = {
    resolve: (from: string, path: string) => posix.join(posix.dirname(from), path),
    read(path: string) {
      if (files[path] === undefined) throw new Error("there is no such file");
      return Buffer.from(files[path]);
    },
  };
  const config = resolveConfig({ file: file === undefined ? undefined : "etc/muster.json", env, disk });
  const { options, ...sections } = config;
  return JSON.parse(JSON.stringify({ ...sections, ...options }, (_, value) => value?.describe?.() ?? value));
}

function fault(...args: Parameters<typeof read>): string {
  const error = assertThrows(() => read(...args), MusterError);
  assertEquals(error.code, "invalid-config");
  return error.message;
}

test("with no source, nothing is set", () => {
  assertEquals([read(), read("{}"), read(`{ "name": null }`, { MUSTER_SITE: "", PATH: "/bin" })], [{}, {}, {}]);
});

test("a file gives the same result however it was saved", () => {
  const clean = `{\n  "name": "Zoë",\n  "timeouts": { "suspect": 5000 }\n}\n`;
  const utf16 = (text: string) => Buffer.from(text, "utf16le");
  for (
    const saved of [
      clean,
      `\ufeff${clean}`,
      clean.replaceAll("\n", "\r\n"),
      `// Mine\r${clean.replaceAll("\n", "\r")}`,
      clean.replace("5000 }", "5000, }, /* more to come */"),
      utf16(clean),
      utf16(`\ufeff${clean}`),
      utf16(clean).swap16(),
      utf16(`\ufeff${clean}`).swap16(),
    ]
  ) assertEquals(read(saved), { name: "Zoë", timeouts: { suspect: 5000 } });
  assertStringIncludes(fault(Buffer.from(clean, "latin1")), "line 2 is neither UTF-8 nor UTF-16");
});

test("values mean the same however they were typed, in a file or in a variable", () => {
  const cases: [string, string, unknown, unknown[]][] = [
    ["timeouts.call", "TIMEOUTS_CALL", 90_000, [90_000, "90000", "90s", " 90 S ", "1.5m", "1m30s", "90_000ms"]],
    ["timeouts.call", "TIMEOUTS_CALL", 1100, ["1.1s"]],
    ["limits.windowBytes", "LIMITS_WINDOW_BYTES", 2 ** 21, ["2MiB", "2 mib", "2Mi", "2048KiB", 2 ** 21]],
    ["insecure", "INSECURE", true, [true, "TRUE", "Yes", "on", 1]],
    ["insecure", "INSECURE", false, [false, "False", "NO", "off", 0]],
    ["quorum", "QUORUM", 3, [3, " 3 "]],
    ["quorum", "QUORUM", "majority", ["majority", " Majority "]],
    ["transport", "TRANSPORT", "udp", ["UDP", " udp"]],
  ];
  for (const [key, variable, meant, spellings] of cases) {
    const nested = (value: unknown) => key.split(".").reduceRight((inner, name) => ({ [name]: inner }), value);
    for (const typed of spellings) {
      assertEquals(read(JSON.stringify(nested(typed))), nested(meant), `${key}: ${typed}`);
      for (const quoted of [`${typed}`, `"${typed}"\r`]) {
        assertEquals(read(undefined, { [`MUSTER_${variable}`]: quoted }), nested(meant), `${variable}=${quoted}`);
      }
    }
  }
});

test("a list of seeds may be parted in any usual way", () => {
  const discovery = [{ name: "seeds", addresses: ["[::1]:7800", "db-1:7800"] }];
  const between = [",", " , ", " ", ";", "\n"].map((gap) => `[::1]:7800${gap}db-1:7800${gap}`);
  for (const typed of [...between, `["[::1]:7800", " db-1:7800",]`]) {
    assertEquals(read(undefined, { MUSTER_SEEDS: typed }), { discovery }, typed);
  }
});

test("variables override the file key by key, and replace its lists", () => {
  const file = `{
    "cluster": "file", "meta": { "Zone": "a", "rack": 7 }, "timeouts": { "suspect": "8s", "call": "1s" },
    "discovery": { "seeds": ["a:1", "b:1"], "dns": { "name": "old.internal", "port": 9 }, "multicast": true }
  }`;
  const { discovery, ...rest } = read(file, {
    MUSTER_CLUSTER: "variable",
    MUSTER_TIMEOUTS_CALL: "2s",
    MUSTER_META_ZONE: "b",
    MUSTER_META_GIT_SHA: "007",
    MUSTER_SEEDS: "c:1",
    MUSTER_DISCOVERY_DNS: "new.internal",
    MUSTER_MULTICAST: "off",
  });
  const meta = { Zone: "b", rack: 7, git_sha: "007" };
  assertEquals(rest, { cluster: "variable", meta, timeouts: { suspect: 8000, call: 2000 } });
  assertEquals([discovery.length, discovery[0].addresses], [2, ["c:1"]]);
  assertEquals([discovery[1].host, discovery[1].port], ["new.internal", 9]);
});

test("a variable can give the token of a site that the file names, however that is spelled", () => {
  const file = `{ "bridge": { "sites": { "New-York": { "urls": "https://a.example, https://b.example" } },
    "clients": { "history": "1m", "grants": { "web": { "token": "w", "send": "said" } } } } }`;
  const { sites, clients } = read(file, { MUSTER_BRIDGE_SITES_NEW_YORK_TOKEN_FILE: "token" }, { token: "t\n" }).bridge;
  assertEquals(sites, { "New-York": { urls: ["https://a.example", "https://b.example"], token: "t" } });
  assertEquals([clients.history, clients.grants.web.send], [60_000, ["said"]]);
  assertStringIncludes(fault(file), `etc/muster.json:1:26: The site "New-York" needs a "token"`);
});

test("secrets come from files, beside the configuration, whatever ends them", () => {
  const named = `{ "secretFile": "secret", "admin": { "tokenFile": "secret" } }`;
  for (const saved of [SECRET, `${SECRET}\n`, `\ufeff${SECRET}\r\n`, Buffer.from(`\ufeff${SECRET}\r\n`, "utf16le")]) {
    assertEquals(read(named, {}, { "etc/secret": saved }), { secret: SECRET, admin: { token: SECRET } });
  }
  const rotating = { "run/secret": `${OTHER}\r\n${SECRET}\r\n` };
  assertEquals(read(`{ "secret": "${SECRET}" }`, { MUSTER_SECRET_FILE: "run/secret" }, rotating).secret, [
    OTHER,
    SECRET,
  ]);
});

test("a mistake is named with its key, its place and the nearest valid spelling", () => {
  const cases: [string | undefined, Variables, string][] = [
    [`{\n  "qourum": 2 }`, {}, `etc/muster.json:2:3: "qourum" is not a setting: did you mean "quorum"?`],
    [`{ "timeouts": { "Suspect": 1 } }`, {}, `:1:17: "timeouts.Suspect" is not a setting: did you mean "suspect"?`],
    [`{ "seeds": [] }`, {}, `did you mean { "discovery": { "seeds": ... } }?`],
    [`{ "transport": "upd" }`, {}, `"transport" cannot be "upd": did you mean "udp"?`],
    [`{ "logger": "console" }`, {}, "only a program can"],
    [`{ "quorum": -1 }`, {}, `:1:3: "quorum" is not valid. Too small`],
    [`{ "name": "a",\n"name": "b" }`, {}, `:2:1: "name" is also set at etc/muster.json:1:3`],
    [`{ "name": "a" "site": "b" }`, {}, ":1:15: a comma is missing"],
    [`{ “name”: "a" }`, {}, "straight double quotes"],
    [`{ "secretFile": "C:\\Users" }`, {}, "backslash"],
    ["[".repeat(100_000), {}, "nested more than"],
    [" \n", {}, "is empty"],
    [`{ "tls": { "ca": "x" } }`, {}, `:1:3: "tls.cert" is missing`],
    [`{ "secretFile": "gone" }`, {}, "etc/gone, which cannot be read"],
    [`{ "name": "a", "bind": "7800" }`, {}, `:1:16: "bind" is "7800", which is not host:port`],
    [`{ "layers": { "compression": { "level": 11 } } }`, {}, `:1:15: "layers.compression" is malformed`],
    ["{}", { MUSTER_TIMEOUTS_HEARTBEAT: "4s" }, `MUSTER_TIMEOUTS_HEARTBEAT: "timeouts.heartbeat" (4000) must be`],
    [undefined, { MUSTER_SEED: "a:1" }, `MUSTER_SEED is not a setting: did you mean "MUSTER_SEEDS"?`],
    [undefined, { muster_name: "a" }, `did you mean "MUSTER_NAME"?`],
    [undefined, { MUSTER_INSECURE: "ture" }, "write true or false"],
  ];
  for (const [file, env, expected] of cases) assertStringIncludes(fault(file, env), expected);
});

test("what could be read in two ways is refused", () => {
  for (const typed of ["5.000", "5,000", "1,5s", "1m30", "5 apples", "-5s", "s"]) {
    assertStringIncludes(fault(undefined, { MUSTER_TIMEOUTS_CALL: typed }), "write it like");
  }
  assertStringIncludes(fault(undefined, { MUSTER_LIMITS_QUEUE_BYTES: "2M" }), `"2MiB" or "2MB"`);
  assertStringIncludes(fault(undefined, { MUSTER_SECRET: `${SECRET},${OTHER}` }), "one secret or a list");
  assertStringIncludes(fault(undefined, { MUSTER_SECRET: SECRET, MUSTER_SECRET_FILE: "s" }), "unset one of them");
  assertStringIncludes(fault(`{ "secret": "${SECRET}", "secretFile": "s" }`), "one too many");
});

test("all faults are listed at once, and none quotes a secret", () => {
  assertEquals(fault(`{ "nmae": 1, "quorum": "x" }`, { MUSTER_OBSERVER: "maybe" }).split("\n").length, 3);
  const part = SECRET.slice(0, 20);
  for (
    const file of [
      `{ "secret": ${SECRET} }`,
      `{ "secret": "${part}" }`,
      `{ "secretFile": "${SECRET}" }`,
      `{ "secretFile": "${SECRET}${SECRET}" }`,
      `{ "admin": { "token": "${part} x" } }`,
      `{ "admin": "${SECRET}" }`,
    ]
  ) assert(!fault(file).includes(part), file);
});

test("the variables that Kubernetes sets for a service called muster are passed over", () => {
  const links = {
    MUSTER_SERVICE_HOST: "10.96.0.9",
    MUSTER_PORT: "tcp://10.96.0.9:7800",
    MUSTER_RELAY_PORT_8080_TCP_ADDR: "10.96.0.9",
  };
  assertEquals(read(undefined, links), {});
});

test("a variable that only looks like a service's is a setting, unless that service is there", () => {
  const own = { MUSTER_META_SERVICE_PORT: "8080", MUSTER_PORT: "tcp://10.96.0.9:7800" };
  assertEquals(read(undefined, own), { meta: { service_port: "8080" } });
  assertEquals(read(undefined, { ...own, MUSTER_META_PORT: "tcp://10.96.0.9:8080" }), {});
  assertEquals(read(undefined, { MUSTER_DNS_PORT: "udp://10.96.0.9:53" }), {});
});

test("numbers and lists are read as Helm prints them", () => {
  const env = { MUSTER_LIMITS_WINDOW_BYTES: "4.194304e+06", MUSTER_TIMEOUTS_STATE: "1e+06" };
  assertEquals(read(undefined, env), { limits: { windowBytes: 2 ** 22 }, timeouts: { state: 1e6 } });
  for (
    const [typed, ...addresses] of [
      ["[db-1:7800 db-2]", "db-1:7800", "db-2"],
      ["[[::1]:7800 [::2]]", "[::1]:7800", "[::2]"],
      ["[::1],[::2]", "[::1]", "[::2]"],
    ]
  ) assertEquals(read(undefined, { MUSTER_SEEDS: typed }).discovery[0].addresses, addresses);
});

test("a placeholder or a comment that was left in a value is refused, unless quotes say what is meant", () => {
  const name = "ORDERS_CLUSTER_SHARED_SECRET_KEY";
  for (const left of [`$(${name})`, `\${${name}}`, `"\${${name}:-x}"`, `$${name}`, `{{ .Values.${name} }}`]) {
    const message = fault(undefined, { MUSTER_SECRET: left });
    assert(message.startsWith("MUSTER_SECRET holds a placeholder") && !message.includes(name), message);
  }
  assertStringIncludes(fault(undefined, { MUSTER_META_POD: "$(POD_NAME)" }), "placeholder");
  assertStringIncludes(fault(undefined, { MUSTER_CLUSTER: "<no value>" }), "missing value");
  for (const left of ["orders  # live", "orders\t#live", " #none"]) {
    assertStringIncludes(fault(undefined, { MUSTER_CLUSTER: left }), "comment");
  }
  for (
    const [typed, cluster] of [
      [`"orders" # live`, "orders"],
      [`"room #2"`, "room #2"],
      [`'$(literal)'`, "$(literal)"],
      ["#general", "#general"],
      ["a#b$c", "a#b$c"],
    ]
  ) assertEquals(read(undefined, { MUSTER_CLUSTER: typed }), { cluster });
  assertEquals(read(`{ "meta": { "a": "\${b}" } }`, { MUSTER_META: `{"c":"d #e"}` }).meta, { a: "${b}", c: "d #e" });
  assertStringIncludes(fault(undefined, { MUSTER_SECRET: `${SECRET}\\n${OTHER}` }), "one secret or a list");
});

test("false switches a strategy off, whatever else is set for it, and is never a name", () => {
  const file = `{ "discovery": { "dns": "db", "directory": "d", "multicast": true } }`;
  const off = { MUSTER_DNS: "false", MUSTER_DIRECTORY: "off", MUSTER_MULTICAST: "no" };
  assertEquals(read(file, { ...off, MUSTER_DNS_PORT: "7800", MUSTER_MULTICAST_TTL: "0" }), {});
  assertStringIncludes(fault(undefined, { MUSTER_DNS: "true" }), `"discovery.dns.name" is missing`);
  for (const word of ["false", "null"]) assertStringIncludes(fault(undefined, { MUSTER_SEEDS: word }), "takes a list");
});

test("PEM is the same whatever became of its line ends", () => {
  const block = (kind) => `-----BEGIN ${kind}-----\n${"A+/b".repeat(16)}\nAQ==\n-----END ${kind}-----`;
  const tls = { ca: `${block("CERTIFICATE")}\n${block("CERTIFICATE")}`, cert: block("X"), key: block("PRIVATE KEY") };
  const lineEnds = ["\n", "\r\n", "\\n", "\\r\\n", " ", ""].map((end) => (pem) => `${pem}\n`.replaceAll("\n", end));
  for (const deliver of [...lineEnds, btoa]) {
    const env = {
      MUSTER_TLS_CA: deliver(tls.ca),
      MUSTER_TLS_CERT: deliver(tls.cert),
      MUSTER_TLS_KEY: deliver(tls.key),
    };
    const got = read(undefined, env).tls;
    assertEquals({ ...got, ca: got.ca.replaceAll("\r", "") }, tls, JSON.stringify(deliver("a\nb")));
  }
});

test("loadConfig reads real files, by path, URL or variable, into options that a channel takes", () =>
  inFolder(async (folder) => {
    const file = join(folder, "muster.jsonc");
    mkdirSync(join(folder, "keys"));
    writeFileSync(join(folder, "keys/secret"), `${SECRET}\n`);
    writeFileSync(
      file,
      `{ "secretFile": "keys/secret", "discovery": { "directory": "peers" }, "layers": { "compression": true } }`,
    );
    for (
      const sources of [{ file, env: {} }, { file: pathToFileURL(file), env: {} }, { env: { MUSTER_CONFIG: file } }]
    ) {
      const { transport, discovery, layers } = new Channel((await loadConfig(sources)).options).describe();
      assertEquals([transport.protection, discovery[0].path], [["secret"], join(folder, "peers")]);
      assertEquals(layers[0].name, "compression");
    }
    await assertRejects(() => loadConfig({ file: folder, env: {} }), MusterError, "it is a folder");
    await assertRejects(() => loadConfig(file as never), TypeError, "must be an object");
  }));

test("a file's text is taken as it is, also where it looks like a placeholder", () => {
  const secret = `\${${SECRET.slice(10)}}$(${SECRET.slice(10)})`;
  assertEquals(read(JSON.stringify({ secret })).secret, secret);
});
