import { gzipSync } from "node:zlib";
import { build } from "esbuild";

export const MOST_CLIENT_BYTES = 15_000;

/** The gzipped size of what a page needs of the edge's entry, which `specifier` names from the folder `resolveDir`. */
export async function clientBytes(specifier: string, resolveDir: string): Promise<number> {
  const contents = `export { EdgeClient, GatewayError, MusterError } from "${specifier}";`;
  const options = { bundle: true, minify: true, format: "esm", platform: "browser", write: false } as const;
  return gzipSync((await build({ ...options, stdin: { contents, resolveDir } })).outputFiles[0].contents).length;
}
