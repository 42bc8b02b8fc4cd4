/** The package as a user gets it: installed outside the checkout, from a tarball and from a git URL. */
import { after, test, type TestContext } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { spawn, spawnSync } from "node:child_process";
import {
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import process from "node:process";
import { pathToFileURL } from "node:url";
import { buildSync } from "esbuild";
import { clientBytes, MOST_CLIENT_BYTES } from "../support/client_size.ts";
import { beside, isolated, skipWithoutIsolation } from "../support/isolation.ts";
import { executable, QUIET_ENV, ROOT, type Runtime, RUNTIMES } from "../support/runtimes.ts";
import { Terminal } from "./terminal.ts";

const scratch = mkdtempSync(join(tmpdir(), "muster-package-"));
after(() => rmSync(scratch, { recursive: true }));

const skip = skipWithoutIsolation();
const manifest = JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8"));
/** The entries that load their hosts, which a new project does not have. */
const [SOCKET_IO, SESSIONS] = ["socket.io", "express-session"].map((host) => `${manifest.name}/${host}`);
const subpaths = Object.keys(manifest.exports).map((subpath) => manifest.name + subpath.slice(1))
  .filter((subpath) => subpath !== SOCKET_IO && subpath !== SESSIONS);

/** Runs a command that must succeed, without what `npm test` and its runner put in the environment about the checkout. */
function run(cwd: string, ...[program, ...args]: string[]): string {
  const inherited = Object.entries(process.env).filter(([name]) =>
    !/^(NODE_TEST_|GIT_|npm_config_local_prefix)/.test(name)
  );
  const env = { ...Object.fromEntries(inherited), ...QUIET_ENV };
  const { status, stdout, stderr, error } = spawnSync(program, args, { cwd, env, encoding: "utf8", timeout: 300_000 });
  assertEquals(status, 0, `${program} ${args.join(" ")}\n${error ?? ""}${stdout}${stderr}`);
  return stdout;
}

function once<T>(make: () => T): () => T {
  let made: T | undefined;
  return () => made ??= make();
}

/** A repository of the working tree, so that uncommitted changes are tested and the checkout is left alone. */
const repository = once(() => {
  const directory = join(scratch, "repository");
  for (const file of run(ROOT, "git", "ls-files", "-coz", "--exclude-standard").split("\0")) {
    if (file !== "" && existsSync(join(ROOT, file))) cpSync(join(ROOT, file), join(directory, file));
  }
  run(directory, "git", "init", "-q");
  run(directory, "git", "add", ".");
  const author = ["-c", "user.name=Test", "-c", "user.email=test@example.invalid"];
  run(directory, "git", ...author, "commit", "--no-gpg-sign", "-qm", "Test");
  return directory;
});

const tarball = once(() => {
  symlinkSync(join(ROOT, "node_modules"), join(repository(), "node_modules"));
  run(repository(), "npm", "pack", "--pack-destination", scratch);
  return join(scratch, readdirSync(scratch).find((name) => name.endsWith(".tgz"))!);
});

/** A new project that depends on the package, with the README's first example in it. */
function project(name: string, specifier: string): string {
  const directory = join(scratch, name);
  const write = (file: string, text: string) => writeFileSync(join(directory, file), text);
  mkdirSync(directory);
  write("package.json", JSON.stringify({ type: "module", private: true }));
  const nodeTypes = `@types/node@${manifest.devDependencies["@types/node"]}`;
  run(directory, "npm", "install", "--prefer-offline", "--no-audit", "--no-fund", specifier, nodeTypes);

  write("example.ts", /^```ts\n([^]*?)^```/m.exec(readFileSync(join(ROOT, "README.md"), "utf8"))![1]);
  write("entries.ts", subpaths.map((subpath, index) => `export * as entry${index} from "${subpath}";\n`).join(""));
  write(
    "mistake.ts",
    `import { Channel } from "${manifest.name}";\n// @ts-expect-error: the types are there\nnew Channel({ name: 5 });
    import { z } from "zod";
    export const untyped: Channel = new Channel({ messages: { n: z.number() } });`,
  );
  // Without the DOM library, and with the declarations themselves checked.
  const options = ["--strict", "--module", "nodenext", "--target", "esnext", "--lib", "esnext", "--types", "node"];
  const tsc = join(ROOT, "node_modules/typescript/bin/tsc");
  run(directory, process.execPath, tsc, ...options, "example.ts", "entries.ts", "mistake.ts");
  return directory;
}

function commandFor(runtime: Runtime, name: string, ...permissions: string[]): string[] {
  const args = {
    deno: ["run", "--check", "--no-prompt", "--allow-net", ...permissions, `${name}.ts`],
    bun: [`${name}.ts`],
    node: [`${name}.js`],
  };
  return [executable(runtime), ...args[runtime]];
}

/** Runs a command until the test ends at the latest. */
function start(t: TestContext, cwd: string, name: string, [program, ...args]: string[]): Terminal {
  const env = { PATH: process.env.PATH, HOME: process.env.HOME, ...QUIET_ENV };
  const terminal = new Terminal(name, spawn(program, args, { cwd, env }));
  t.after(() => terminal.kill());
  return terminal;
}

/** Runs the `muster` command of the package that is installed in `cwd`, until the test ends at the latest. */
function openTerminal(t: TestContext, cwd: string, prefix: string[], runtime: Runtime, ...args: string[]): Terminal {
  const muster = runtime === "deno"
    ? ["run", "--no-prompt", "--allow-net", "--allow-env", "--allow-read", `npm:${manifest.name}`]
    : ["node_modules/.bin/muster"];
  return start(t, cwd, `${args.join(" ")} under ${runtime}`, [...prefix, executable(runtime), ...muster, ...args]);
}

const PROJECTS = {
  "a tarball": once(() => project("from-tarball", tarball())),
  "a git URL": once(() => project("from-git", `git+${pathToFileURL(repository())}`)),
};

test("the package holds the build, its source, its manual and its licence, and no tests or benchmarks", () => {
  const files = run(scratch, "tar", "-tzf", tarball()).trim().split("\n").map((file) => file.replace("package/", ""));
  const targets = Object.values<object>(manifest.exports).flatMap(Object.values).map((file) => file.slice(2));
  assertEquals([...targets, "README.md", "LICENSE", "muster.schema.json"].filter((file) => !files.includes(file)), []);
  const shipped =
    /^((dist|entries|src|adapters|cli|docs|examples)\/.*|mod\.ts|(package|muster\.schema)\.json|[A-Z]+(\.md)?)$/;
  assertEquals(files.filter((file) => !shipped.test(file) || /\.(test|bench)\./.test(file)), []);
});

for (const [source, installed] of Object.entries(PROJECTS)) {
  test(`installed from ${source}, every entry has types and loads on every runtime`, () => {
    for (const runtime of RUNTIMES) run(installed(), ...commandFor(runtime, "entries"));
  });

  test(`installed from ${source}, the README's example outlives SIGKILL on every runtime`, { skip }, async (t) => {
    const terminals: Terminal[] = [];
    // The example takes ports of the default range, so it gets a network of its own.
    const open = (runtime: Runtime, prefix: string[]) => {
      const command = commandFor(runtime, "example", "--allow-read", "--allow-write");
      terminals.push(start(t, installed(), `the example under ${runtime}`, [...prefix, ...command]));
      return terminals.at(-1)!;
    };
    const printed = () => terminals.flatMap(({ lines }) => lines).map((line) => Number(/^order (\d+),/.exec(line)![1]));

    const first = open("node", isolated());
    await first.sees(/^order 1, in a group of 1$/);
    const others = [open("bun", beside(first.pid)), open("deno", beside(first.pid))];
    await Promise.all(others.map((other) => other.sees(/in a group of 3$/)));
    await first.kill();
    await Promise.all(others.map((other) => other.sees(/in a group of 2$/)));
    await Promise.all(others.map((other) => other.kill()));

    const highest = Math.max(...printed());
    const [, next] = await open("node", isolated()).sees(/^order (\d+),/);
    assert(Number(next) > highest, `It went on with ${next}, after ${highest}`);
    assertEquals(printed(), [...new Set(printed())]);
  });
}

test("the main entry, with its configuration, loads neither Hono nor what the command line needs", () => {
  const directory = join(scratch, "without-extras");
  cpSync(PROJECTS["a tarball"](), directory, { recursive: true });
  const remove = (...names: string[]) =>
    names.forEach((name) => rmSync(join(directory, "node_modules", name), { recursive: true }));
  const evaluate = (runtime: Runtime, code: string) => {
    writeFileSync(
      join(directory, "lean.js"),
      `import { Channel, loadConfig, seeds } from "${manifest.name}";\n${code}`,
    );
    run(directory, executable(runtime), ...runtime === "bun" ? ["--no-install"] : [], "lean.js");
  };
  remove("hono", "@hono", "commander");
  // Node runs the build, and Bun the source.
  for (const runtime of ["node", "bun"] as const) evaluate(runtime, "await loadConfig({ env: {} });");
  remove("fflate");
  evaluate(
    "node",
    `const channel = new Channel({ bind: "127.0.0.1:0", discovery: seeds([]) });
    await channel.connect("lean").then(() => channel.close());`,
  );
});

test("beside Socket.IO, its adapter has types and works on every runtime", () => {
  const directory = join(scratch, "with-socket-io");
  cpSync(PROJECTS["a tarball"](), directory, { recursive: true, verbatimSymlinks: true });
  const host = `socket.io@${manifest.devDependencies["socket.io"]}`;
  run(directory, "npm", "install", "--prefer-offline", "--no-audit", "--no-fund", host);
  writeFileSync(
    join(directory, "server.ts"),
    `import { Channel, seeds } from "${manifest.name}";
    import { createAdapter } from "${SOCKET_IO}";
    import { Server } from "socket.io";
    const channel = new Channel({ bind: "127.0.0.1:0", discovery: seeds([]) });
    const io = new Server({ adapter: createAdapter(channel) });
    await channel.connect("packed");
    console.log(JSON.stringify(await io.fetchSockets()));
    await channel.close();`,
  );
  const options = ["--strict", "--module", "nodenext", "--target", "esnext", "--types", "node", "--skipLibCheck"];
  run(directory, process.execPath, join(ROOT, "node_modules/typescript/bin/tsc"), ...options, "server.ts");
  for (const runtime of RUNTIMES) {
    const args = runtime === "deno" ? ["run", "--no-prompt", "--allow-net", "--allow-env", "--allow-read"] : [];
    assertEquals(run(directory, executable(runtime), ...args, "server.js"), "[]\n");
  }
});

test("beside express-session, its store has types and works on every runtime", () => {
  const directory = join(scratch, "with-express-session");
  cpSync(PROJECTS["a tarball"](), directory, { recursive: true, verbatimSymlinks: true });
  const hosts = ["express-session", "@types/express-session"].map((it) => `${it}@${manifest.devDependencies[it]}`);
  run(directory, "npm", "install", "--prefer-offline", "--no-audit", "--no-fund", ...hosts);
  writeFileSync(
    join(directory, "server.ts"),
    `import { Channel, seeds } from "${manifest.name}";
    import { sessionStore } from "${SESSIONS}";
    import session from "express-session";
    const channel = new Channel({ bind: "127.0.0.1:0", discovery: seeds([]) });
    const store = sessionStore(channel, { timeout: 60_000 });
    session({ store, secret: "s", resave: false, saveUninitialized: false });
    await channel.connect("packed");
    await store.set("id", { cookie: { originalMaxAge: null } });
    console.log(JSON.stringify(await store.ids()));
    await channel.close();`,
  );
  const options = ["--strict", "--module", "nodenext", "--target", "esnext", "--types", "node", "--skipLibCheck"];
  run(directory, process.execPath, join(ROOT, "node_modules/typescript/bin/tsc"), ...options, "server.ts");
  for (const runtime of RUNTIMES) {
    const args = runtime === "deno" ? ["run", "--no-prompt", "--allow-net", "--allow-env", "--allow-read"] : [];
    assertEquals(run(directory, executable(runtime), ...args, "server.js"), `["id"]\n`);
  }
});

test("installing it brings at most 10 packages, itself and zod included", () => {
  const { packages } = JSON.parse(readFileSync(join(PROJECTS["a tarball"](), "package-lock.json"), "utf8"));
  const installed = Object.keys(packages).filter((path) => path !== "" && !/@types.node$|undici-types$/.test(path));
  assert(installed.includes("node_modules/zod") && installed.length <= 10, installed.join());
});

test("the links of the installed README and manual lead to installed files", () => {
  const folder = join(PROJECTS["a tarball"](), "node_modules", manifest.name);
  const pages = ["README.md", ...readdirSync(join(folder, "docs")).map((name) => `docs/${name}`)];
  const targets = pages.filter((page) => page.endsWith(".md")).flatMap((page) =>
    [...readFileSync(join(folder, page), "utf8").replace(/^```.*?^```/gms, "").matchAll(/\]\((?!https?:)([^)#]+)/g)]
      .map(([, file]) => join(dirname(page), file))
  );
  assert(targets.length > 20);
  assertEquals(targets.filter((target) => !existsSync(join(folder, target))), []);
});

test("a page's bundle of the installed client takes 15 kB gzipped at most", async () => {
  const bytes = await clientBytes(`${manifest.name}/edge`, PROJECTS["a tarball"]());
  assert(bytes <= MOST_CLIENT_BYTES, `It takes ${bytes} bytes`);
});

test("a program that loads its configuration runs from a default esbuild bundle", () => {
  const directory = PROJECTS["a tarball"]();
  const entry = join(directory, "bundled.js");
  writeFileSync(
    entry,
    `import { Channel, loadConfig } from "${manifest.name}";
    loadConfig({ file: "bundled.jsonc", env: {} }).then(async ({ cluster, options }) => {
      const channel = new Channel(options);
      await channel.connect(cluster);
      console.log(channel.cluster);
      await channel.close();
    });`,
  );
  const settings = `{ "cluster": "shop", "bind": "127.0.0.1:0", "discovery": { "seeds": [] } } // alone`;
  writeFileSync(join(scratch, "bundled.jsonc"), settings);
  for (const [name, format] of [["bundle.cjs", undefined], ["bundle.mjs", "esm"]] as const) {
    buildSync({ entryPoints: [entry], bundle: true, platform: "node", format, outfile: join(scratch, name) });
    assertEquals(run(scratch, process.execPath, name), "shop\n");
  }
});

test("the command that npm links prints its version, and makes certificates", () => {
  const muster = (...args: string[]) => run(PROJECTS["a git URL"](), "node_modules/.bin/muster", ...args);
  assertEquals(muster("--version"), `${manifest.version}\n`);
  assertEquals(JSON.parse(muster("certs", "pki", "a", "--json")).length, 2);
});

test("with no settings, chats under Node and Deno find each other", { skip }, async (t) => {
  const directory = PROJECTS["a tarball"]();
  const ann = openTerminal(t, directory, isolated(), "node", "chat", "--name", "ann");
  await ann.prints("alone");
  const bob = openTerminal(t, directory, beside(ann.pid), "deno", "chat", "--name", "bob");
  await bob.prints("with ann");
  bob.type("hello");
  await ann.prints("bob: hello");
  ann.type("hello yourself");
  await bob.prints("ann: hello yourself");
  assertEquals([await bob.endInput(), await ann.kill("SIGINT")], [0, 0]);
});

test("the manual's two sites are joined by relays under Deno and Bun, which drain on SIGTERM", { skip }, async (t) => {
  const directory = PROJECTS["a tarball"]();
  const manual = readFileSync(join(ROOT, "docs/cli.md"), "utf8");
  for (const [text, name] of manual.matchAll(/^\/\/ (\w+\.jsonc).*?^}$/gms)) writeFileSync(join(directory, name), text);
  writeFileSync(join(directory, "link.token"), "a-token\n");
  const lon = openTerminal(t, directory, isolated(), "deno", "relay", "-c", "lon.jsonc");
  await lon.prints("Relaying");
  const inside = (runtime: Runtime, ...args: string[]) => openTerminal(t, directory, beside(lon.pid), runtime, ...args);
  const nyc = inside("bun", "relay", "-c", "nyc.jsonc");
  const ann = inside("bun", "chat", "-c", "lon.jsonc", "--name", "ann");
  const bob = inside("node", "chat", "-c", "nyc.jsonc", "--name", "bob");
  await Promise.all([
    ann.prints("relay-lon"),
    bob.prints("relay-nyc"),
    lon.prints("nyc is up"),
    nyc.prints("lon is up"),
  ]);
  bob.type("hello");
  await ann.prints("bob@nyc: hello");
  ann.type("hello yourself");
  await bob.prints("ann@lon: hello yourself");
  assertEquals(await Promise.all([lon.kill("SIGTERM"), nyc.kill("SIGTERM")]), [0, 0]);
  await lon.prints("Stopped");
});

test("Bun needs no build, which `bun add` of a git URL does not make", { skip }, async (t) => {
  const directory = join(scratch, "without-build");
  cpSync(PROJECTS["a tarball"](), directory, { recursive: true, verbatimSymlinks: true });
  rmSync(join(directory, "node_modules", manifest.name, "dist"), { recursive: true });
  const example = start(t, directory, "the example under bun", [...isolated(), ...commandFor("bun", "example")]);
  await example.sees(/^order \d+, in a group of 1$/);
  assertEquals(run(directory, executable("bun"), "node_modules/.bin/muster", "--version"), `${manifest.version}\n`);
});
