#!/usr/bin/env node
// The package's own name resolves to the source under Bun, which has no build when it installs from git.
import process from "node:process";

const { main } = await import("@muster/cluster/cli").catch((error) => {
  if (error.code !== "ERR_MODULE_NOT_FOUND" || !/dist.cli\.js/.test(error.message)) throw error;
  console.error("muster: this copy was installed without its build, which Node needs: run `bunx --bun muster`");
  process.exit(1);
});
process.exitCode = await main();
