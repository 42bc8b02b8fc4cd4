/** Reads a configuration from the real file system and environment. The main entry loads this on first use. */
import { fileURLToPath } from "node:url";
import { disk, environment } from "../adapters/config_sources.ts";
import { checkKeys } from "../src/base/checks.ts";
import type { Config, ConfigSources } from "../src/config/config.ts";
import { resolveConfig } from "../src/config/resolve.ts";

/** Throws `invalid-config`, with a line for each fault. */
export function readConfig(sources: ConfigSources = {}): Config {
  checkKeys(sources, ["file", "env"], "loadConfig");
  const { file, env = environment() } = sources;
  if (file !== undefined && typeof file !== "string" && !(file instanceof URL)) {
    throw new TypeError(`"file" of loadConfig is a path or a file: URL`);
  }
  return resolveConfig({ file: file instanceof URL ? fileURLToPath(file) : file, env, disk });
}
