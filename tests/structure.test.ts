import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { readdirSync, readFileSync } from "node:fs";
import { join, posix } from "node:path";
import ts from "typescript";
import { ROOT } from "./support/runtimes.ts";

/**
 * The folders inside each folder, from the bottom up, where "." is its own files. A file may import from its own folder
 * and from lower rows. Folders in one row do not know each other.
 */
const RANKS: Record<string, string[]> = {
  "src": [
    "base",
    "codec",
    "wire http storage",
    "protocol",
    "discovery",
    "transport api",
    "compat",
    "messaging",
    "features",
    "channel",
    "blocks layers edge testing chirp",
    "actors bridge admin integrations",
    "config",
  ],
  "src/protocol": ["common", "streams detection", "membership", "."],
  "src/compat": [". state"],
  "src/messaging": ["scopes", ".", "send", "receive"],
  "src/features": [".", "calls layer_stack topics", "quorum pause state sites", "durability"],
  "src/blocks": ["common", "map counter locks ports broadcast_channel", "."],
  "src/integrations": ["common", "graphql socket_io express_session rate_limit keyv"],
  "src/actors": ["common", "placement stored", "calling hosting", "moving", "."],
  "src/edge": [".", "client gateway"],
  "src/testing": ["checkers linearizability", "."],
  "src/bridge": ["link", "."],
  "src/admin": [".", "browser"],
};
/** The bridge reaches the channel's inside only through `src/channel/gateway.ts`. */
const FORBIDDEN = [/^src\/bridge\/.* src\/(messaging|features|channel\/(?!gateway|channel|endpoint))/];
const RUNTIME_GLOBALS = /^(Deno|Bun|process|Buffer|require|global|__dirname)$/;
/** This file looks for a global that users' schemas may name, and works where there is none. */
const OPTIONAL_GLOBAL = "src/codec/node_buffers.ts uses Buffer";
/** What would keep a seed from replaying a run. The folders beneath the public API take these from the adapter. */
const AMBIENT = /^(set(Timeout|Interval|Immediate)|performance|crypto|Date\.now|Math\.random|AbortSignal\.timeout)$/;
const SIMULATED =
  /^src\/(codec|wire|storage|protocol|transport|discovery|messaging|features|channel|blocks|actors|chirp)\//;

const { dependencies, peerDependencies } = JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8"));
const PACKAGES = Object.keys({ ...dependencies, ...peerDependencies });

/** The step from `directory` towards a file inside it. */
function stepTo(path: string, directory: string): string {
  const [step, ...rest] = posix.relative(directory, path).split("/");
  return rest.length > 0 ? step : ".";
}

function rankIn(directory: string, path: string): number | undefined {
  const rank = RANKS[directory]?.findIndex((row) => row.split(" ").includes(stepTo(path, directory)));
  return rank === -1 ? undefined : rank;
}

function runsDown(from: string, to: string, directory = "src"): boolean {
  const step = stepTo(from, directory);
  if (step !== stepTo(to, directory)) return rankIn(directory, to)! < rankIn(directory, from)!;
  return step === "." || runsDown(from, to, `${directory}/${step}`);
}

/** A circle among files that import each other, or `undefined`. */
function findCycle(imports: Map<string, string[]>): string[] | undefined {
  const cleared = new Set<string>();
  const visit = (trail: string[]): string[] | undefined => {
    const path = trail.at(-1)!;
    if (trail.indexOf(path) < trail.length - 1) return trail.slice(trail.indexOf(path));
    for (const next of cleared.has(path) ? [] : imports.get(path) ?? []) {
      const cycle = visit([...trail, next]);
      if (cycle) return cycle;
    }
    cleared.add(path);
  };
  return [...imports.keys()].map((path) => visit([path])).find((cycle) => cycle);
}

function importsOf(path: string, text: string): string[] {
  return ts.preProcessFile(text).importedFiles.filter(({ fileName }) => fileName.startsWith("."))
    .map(({ fileName }) => posix.join(posix.dirname(path), fileName));
}

function sourcesIn(directory: string): string[] {
  return readdirSync(join(ROOT, directory), { withFileTypes: true }).flatMap((entry) => {
    const path = `${directory}/${entry.name}`;
    return entry.isDirectory() ? sourcesIn(path) : path.endsWith(".ts") ? [path] : [];
  });
}

function mayImport(path: string, specifier: string): boolean {
  const inAdapters = path.startsWith("adapters/");
  if (specifier.startsWith("node:")) return inAdapters;
  if (!specifier.startsWith(".")) return PACKAGES.some((name) => `${specifier}/`.startsWith(`${name}/`));
  const target = posix.join(posix.dirname(path), specifier);
  if (inAdapters) return target.startsWith("adapters/") || posix.dirname(target) === "src/base";
  return target.startsWith("src/") && runsDown(path, target) &&
    !FORBIDDEN.some((rule) => rule.test(`${path} ${target}`));
}

function badImports(path: string, text: string): string[] {
  return ts.preProcessFile(text).importedFiles.map(({ fileName }) => fileName)
    .filter((specifier) => !mayImport(path, specifier)).map((specifier) => `${path} imports ${specifier}`);
}

/** Uses of a banned name, bare or through `globalThis`. Comments, strings and members that share it do not count. */
function badGlobals(path: string, text: string): string[] {
  const found: string[] = [];
  const visit = (node: ts.Node, parent?: ts.Node & { name?: ts.Node }) => {
    let name = "";
    if (ts.isPropertyAccessExpression(node)) {
      const owner = text.slice(node.expression.pos, node.expression.end).trim();
      name = /\bglobalThis\b/.test(owner) ? node.name.text : `${owner.split(/\s/).at(-1)}.${node.name.text}`;
    } else if (ts.isIdentifier(node) && (parent?.name !== node || ts.isShorthandPropertyAssignment(parent))) {
      name = node.text;
    }
    if (RUNTIME_GLOBALS.test(name) || (AMBIENT.test(name) && SIMULATED.test(path))) {
      found.push(`${path} uses ${name}`);
    }
    ts.forEachChild(node, (child) => visit(child, node));
  };
  visit(ts.createSourceFile(path, text, ts.ScriptTarget.Latest));
  return found;
}

function scan(directory: string, check: (path: string, text: string) => string[]): string[] {
  const paths = sourcesIn(directory);
  assert(paths.length > 0);
  return paths.flatMap((path) => check(path, readFileSync(join(ROOT, path), "utf8")));
}

test("every folder of src/ has a rank, at any depth", () => {
  const folders = new Set(sourcesIn("src").map((path) => posix.dirname(path)));
  const unranked = [...folders].filter((folder) => rankIn(posix.dirname(folder), `${folder}/file`) === undefined);
  assertEquals(unranked, []);
});

test("no import runs in a circle, type imports included", () => {
  const paths = ["src", "adapters", "cli", "entries"].flatMap(sourcesIn);
  const imports = paths.map((path) => [path, importsOf(path, readFileSync(join(ROOT, path), "utf8"))] as const);
  assertEquals(findCycle(new Map(imports)), undefined);
});

test("imports run one way, and reach only declared dependencies", () => {
  assertEquals([...scan("src", badImports), ...scan("adapters", badImports)], []);
});

test("src/ uses no runtime global, and what the simulator runs has no clock or dice of its own", () => {
  assertEquals(scan("src", badGlobals), [OPTIONAL_GLOBAL]);
});

test("no two types of src/ share a name, but for two that users have", () => {
  const names = scan(
    "src",
    (_, text) => text.match(/(?<=^(?:export )?(?:abstract )?(?:class|interface|type) )\w+/gm) ?? [],
  );
  assertEquals(names.filter((name, index) => names.indexOf(name) !== index), ["WaitOptions"]);
});

test("the checks of structure can fail", () => {
  const path = "src/protocol/core.ts";
  for (const specifier of ["../channel/x.ts", "../../adapters/node.ts", "node:net", "tsx"]) {
    for (
      const text of [
        `import type { A } from "${specifier}";`,
        `export * from "${specifier}";`,
        `import("${specifier}");`,
      ]
    ) {
      assertEquals(badImports(path, text).length, 1, text);
    }
  }
  for (
    const text of ["Deno.exit()", "let a: Buffer", "(globalThis as any).Bun", "f({ process })", "a = Math.random()"]
  ) {
    assertEquals(badGlobals(path, text).length, 1, text);
  }
  assertEquals(mayImport("src/messaging/send/outbox.ts", "../receive/inbox.ts"), false);
  assertEquals(mayImport("src/features/state/states.ts", "../sites/sites.ts"), false);
  assertEquals(mayImport("src/bridge/relay.ts", "../features/sites/sites.ts"), false);
  const imports = new Map([["a.ts", ["b.ts"]], ["b.ts", importsOf("b.ts", 'import type { A } from "./a.ts";')]]);
  assertEquals(findCycle(imports), ["a.ts", "b.ts", "a.ts"]);
  assertEquals(badGlobals(path, 'queue.process("Deno"); // Bun'), []);
});
