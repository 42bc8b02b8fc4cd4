import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import ts from "typescript";
import { programOf } from "../support/compiler.ts";
import { ROOT } from "../support/runtimes.ts";
import { CODE_BLOCKS } from "./manual.ts";

/** The compiler's complaints about these files. Those with a text exist only in memory. */
function compile(files: Map<string, string | undefined>): string[] {
  const program = programOf(files);
  return [...files.keys()].flatMap((path) => {
    const file = program.getSourceFile(path)!;
    return [...program.getSyntacticDiagnostics(file), ...program.getSemanticDiagnostics(file)].map((fault) => {
      const { line } = file.getLineAndCharacterOfPosition(fault.start!);
      return `${path.slice(ROOT.length)}:${line + 1} ${ts.flattenDiagnosticMessageText(fault.messageText, " ")}`;
    });
  });
}

const inFolder = (folder: string, ending: string) =>
  readdirSync(join(ROOT, folder), { recursive: true, encoding: "utf8" }).filter((name) => name.endsWith(ending))
    .map((name) => join(ROOT, folder, name));

test("types are inferred from the schemas, and a wrong name or payload is a compile error", () => {
  assertEquals(compile(new Map([[join(ROOT, "tests/channel/types.ts"), undefined]])), []);
});

test("the examples and the code blocks of the manual compile", () => {
  const files = new Map<string, string | undefined>(inFolder("examples", ".ts").map((path) => [path, undefined]));
  for (const { name, code } of CODE_BLOCKS) files.set(join(ROOT, name), `${code}\nexport {};`);
  assert(files.size > 10);
  assertEquals(compile(files), []);
});

test("the compilation can fail", () => {
  assertEquals(compile(new Map([[join(ROOT, "wrong.ts"), `export const n: number = "one";`]])).length, 1);
});
