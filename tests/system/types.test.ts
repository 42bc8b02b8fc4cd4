import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import ts from "typescript";
import { ROOT } from "../support/runtimes.ts";

/** The compiler's complaints about these files. Those with a text exist only in memory. */
function compile(files: Map<string, string | undefined>): string[] {
  const { config } = ts.readConfigFile(join(ROOT, "tsconfig.json"), ts.sys.readFile);
  const { options } = ts.parseJsonConfigFileContent(config, ts.sys, ROOT);
  const host = ts.createCompilerHost(options);
  host.readFile = (path) => files.get(path) ?? ts.sys.readFile(path);
  const program = ts.createProgram([...files.keys()], options, host);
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
  for (const page of [join(ROOT, "README.md"), ...inFolder("docs", ".md")]) {
    const blocks = [...readFileSync(page, "utf8").matchAll(/^```ts\n(.*?)^```$/gms)];
    blocks.forEach(([, code], index) => files.set(`${page}.${index + 1}.ts`, `${code}\nexport {};`));
  }
  assert(files.size > 10);
  assertEquals(compile(files), []);
});

test("the compilation can fail", () => {
  assertEquals(compile(new Map([[join(ROOT, "wrong.ts"), `export const n: number = "one";`]])).length, 1);
});
