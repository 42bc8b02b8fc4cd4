import type { Adapter } from "../src/base/adapter.ts";
import { MusterError } from "../src/base/errors.ts";
import { checkVersion } from "./versions.ts";

interface RuntimeGlobals {
  readonly Deno?: { readonly version?: { readonly deno?: string } };
  readonly Bun?: { readonly version?: string };
  readonly process?: { readonly versions?: { readonly node?: string } };
}

/** Loads the adapter of the running runtime, and none of the others. */
export async function runtimeAdapter(): Promise<Adapter> {
  const host = globalThis as RuntimeGlobals;
  // Deno and Bun also pass for Node, so they come first.
  if (host.Deno !== undefined) {
    checkVersion("Deno", host.Deno.version?.deno);
    return (await import("./deno.ts")).denoAdapter;
  }
  if (host.Bun !== undefined) {
    checkVersion("Bun", host.Bun.version);
    return (await import("./bun.ts")).bunAdapter;
  }
  if (host.process?.versions?.node !== undefined) {
    checkVersion("Node", host.process.versions.node);
    return (await import("./node.ts")).nodeAdapter;
  }
  throw new MusterError(
    "unsupported",
    'This runtime has no sockets that Muster knows: run on Deno, Bun or Node, pass an "adapter" of your own, or reach a group through "@muster/cluster/edge"',
  );
}
