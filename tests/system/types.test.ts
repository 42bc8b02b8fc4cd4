import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import ts from "typescript";
import { programOf } from "../support/compiler.ts";
import { ROOT } from "../support/runtimes.ts";
import { CHANGED_FILES, CLUSTER_MODULE, CODE_BLOCKS } from "./manual.ts";

const INFERENCE = join(ROOT, "tests/channel/types.ts");
const WRONG = join(ROOT, "wrong.ts");
const examples = readdirSync(join(ROOT, "examples"), { recursive: true, encoding: "utf8" })
  .filter((name) => name.endsWith(".ts")).map((name) => join(ROOT, "examples", name));
const blocks = new Map(
  [...CODE_BLOCKS, ...CHANGED_FILES, { name: "docs/cluster.ts", code: CLUSTER_MODULE }].map((
    { name, code },
  ) => [join(ROOT, name), `${code}\nexport {};`]),
);

// One program for all tests, since reading the library and its dependencies is most of the work.
const program = programOf(
  new Map([
    ...[INFERENCE, ...examples].map((path) => [path, undefined] as const),
    ...blocks,
    [WRONG, `export const n: number = "one";`],
  ]),
);

/** The compiler's complaints about these files. */
function faultsIn(...paths: string[]): string[] {
  return paths.flatMap((path) => {
    const file = program.getSourceFile(path)!;
    return [...program.getSyntacticDiagnostics(file), ...program.getSemanticDiagnostics(file)].map((fault) => {
      const { line } = file.getLineAndCharacterOfPosition(fault.start!);
      return `${path.slice(ROOT.length)}:${line + 1} ${ts.flattenDiagnosticMessageText(fault.messageText, " ")}`;
    });
  });
}

test("types are inferred from the schemas, and a wrong name or payload is a compile error", () => {
  assertEquals(faultsIn(INFERENCE), []);
});

test("the examples and the code blocks of the manual compile", () => {
  assert(examples.length > 0 && blocks.size > 10);
  assertEquals(faultsIn(...examples, ...blocks.keys()), []);
});

test("the compilation can fail", () => {
  assertEquals(faultsIn(WRONG).length, 1);
});
