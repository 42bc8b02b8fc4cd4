import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { readdirSync, readFileSync } from "node:fs";
import { join, posix } from "node:path";
import ts from "typescript";
import { ROOT } from "./support/runtimes.ts";

/** A folder of src/ may import from itself and from lower ranks. The files of src/ itself have the name "". */
const RANKS: Record<string, number> = {
  base: 0,
  codec: 0.5,
  wire: 1,
  http: 1,
  protocol: 2,
  discovery: 3,
  transport: 4,
  compat: 4,
  api: 4,
  channel: 5,
  blocks: 6,
  layers: 6,
  edge: 6,
  bridge: 7,
  admin: 7,
  config: 8,
  testing: 6,
  chirp: 6,
};
const RUNTIME_GLOBALS = /^(Deno|Bun|process|Buffer|require|global|__dirname)$/;
/** This file looks for a global that users' schemas may name, and works where there is none. */
const OPTIONAL_GLOBAL = "src/codec/node_buffers.ts uses Buffer";
/** What would keep a seed from replaying a run. The folders beneath the public API take these from the adapter. */
const AMBIENT = /^(set(Timeout|Interval|Immediate)|performance|crypto|Date\.now|Math\.random|AbortSignal\.timeout)$/;
const SIMULATED = ["wire", "protocol", "transport", "discovery", "channel", "blocks", "chirp"];

const { dependencies, peerDependencies } = JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8"));
const PACKAGES = Object.keys({ ...dependencies, ...peerDependencies });

const folderOf = (path: string) => posix.dirname(path).split("/")[1]?.replace(/messaging|features/, "channel");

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
  const [from, to] = [folderOf(path), folderOf(target)];
  return target.startsWith("src/") && (from === to || RANKS[to] < RANKS[from]);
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
    if (RUNTIME_GLOBALS.test(name) || (AMBIENT.test(name) && SIMULATED.includes(folderOf(path)))) {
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

test("every folder of src/ has a rank", () => {
  assertEquals(sourcesIn("src").filter((path) => !(folderOf(path) in RANKS)), []);
});

test("imports run one way, and reach only declared dependencies", () => {
  assertEquals([...scan("src", badImports), ...scan("adapters", badImports)], []);
});

test("src/ uses no runtime global, and what the simulator runs has no clock or dice of its own", () => {
  assertEquals(scan("src", badGlobals), [OPTIONAL_GLOBAL]);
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
  assertEquals(badGlobals(path, 'queue.process("Deno"); // Bun'), []);
});
