import { join } from "node:path";
import ts from "typescript";
import { ROOT } from "./runtimes.ts";

/** A program of these files under the project's settings. Those with a text exist only in memory. */
export function programOf(files: ReadonlyMap<string, string | undefined>): ts.Program {
  const { config } = ts.readConfigFile(join(ROOT, "tsconfig.json"), ts.sys.readFile);
  const { options } = ts.parseJsonConfigFileContent(config, ts.sys, ROOT);
  const host = ts.createCompilerHost(options);
  host.readFile = (path) => files.get(path) ?? ts.sys.readFile(path);
  host.fileExists = (path) => files.has(path) || ts.sys.fileExists(path);
  return ts.createProgram([...files.keys()], options, host);
}
