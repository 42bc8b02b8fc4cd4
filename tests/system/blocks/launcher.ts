import type { TestContext } from "node:test";
import { type RunOptions, type Runtime, spawnFile } from "../../support/runtimes.ts";
import { Terminal } from "../terminal.ts";

/**
 * Returns the function that starts one more member of a group that ends with the test. The program takes a name and the
 * addresses of others, and says "Member at ADDRESS".
 */
export function launcher(t: TestContext, file: URL, options?: RunOptions) {
  const addresses: string[] = [];
  return async (runtime: Runtime, name: string = runtime): Promise<Terminal> => {
    const terminal = new Terminal(name, spawnFile(runtime, file, [name, ...addresses], options));
    t.after(() => terminal.kill());
    addresses.push((await terminal.sees(/^Member at (\S+)/))[1]);
    return terminal;
  };
}
