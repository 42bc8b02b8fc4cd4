import dns from "node:dns/promises";
import { isIP } from "node:net";
import type { Endpoint } from "../src/adapter.ts";
import { MusterError, reasonOf } from "../src/errors.ts";
import { codeOf } from "./failures.ts";

/** A name that does not exist is an empty answer. A resolver that fails is an error, so that callers keep what they had. */
async function answers<T>(name: string, query: () => Promise<T[]>): Promise<T[]> {
  try {
    return await query();
  } catch (cause) {
    if (codeOf(cause) === "ENOTFOUND" || codeOf(cause) === "ENODATA") return [];
    throw new MusterError("unreachable", `Cannot resolve "${name}": ${reasonOf(cause)}. Check the DNS server`, {
      cause,
    });
  }
}

/** A name's addresses, from the system's resolver. */
export async function lookup(host: string): Promise<string[]> {
  if (isIP(host) !== 0) return [host];
  const records = await answers(host, () => dns.lookup(host, { all: true }));
  return [...new Set(records.map((record) => record.address))];
}

/** A name's SRV targets, the preferred ones first. */
export async function lookupService(name: string, signal?: AbortSignal): Promise<Endpoint[]> {
  const resolver = new dns.Resolver();
  const cancel = (): void => resolver.cancel();
  signal?.addEventListener("abort", cancel);
  const records = await answers(name, () => resolver.resolveSrv(name))
    .finally(() => signal?.removeEventListener("abort", cancel));
  return records
    .sort((a, b) => a.priority - b.priority)
    .map((record) => ({ host: record.name.replace(/\.$/, ""), port: record.port }))
    // The target "." says that the service is not offered.
    .filter(({ host }) => host !== "");
}
