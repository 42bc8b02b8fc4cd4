import type { Adapter } from "../src/base/adapter.ts";
import { MusterError } from "../src/base/errors.ts";

/** Loads the adapter of the running runtime, and none of the others. */
export async function runtimeAdapter(): Promise<Adapter> {
  const host = globalThis as { Deno?: unknown; Bun?: unknown; process?: { versions?: { node?: string } } };
  // Deno and Bun also pass for Node, so they come first.
  if (host.Deno !== undefined) return (await import("./deno.ts")).denoAdapter;
  if (host.Bun !== undefined) return (await import("./bun.ts")).bunAdapter;
  if (host.process?.versions?.node !== undefined) return (await import("./node.ts")).nodeAdapter;
  throw new MusterError(
    "unsupported",
    'This runtime has no sockets that Muster knows: run on Deno, Bun or Node, pass an "adapter" of your own, or reach a group through "@muster/cluster/edge"',
  );
}
