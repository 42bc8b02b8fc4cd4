/**
 * Resolves names without holding up the program. The system's resolver cannot be cancelled, keeps the process alive,
 * and on Node shares two threads with the program's own lookups. So on Linux, where it does little more than read
 * /etc/hosts and ask DNS, both are done here. Where it is needed, it gets one name at a time.
 */
import dns from "node:dns/promises";
import { isIP } from "node:net";
import process from "node:process";
import type { Endpoint } from "../src/base/adapter.ts";
import { abortError, MusterError, reasonOf } from "../src/base/errors.ts";
import { clock } from "./clock.ts";
import { codeOf } from "./failures.ts";
import { fullNames, hasOtherSources, listedAddresses } from "./resolver_files.ts";

/** A silent name server is passed over after a second, and a slow one still has about ten. */
const PATIENCE = { timeout: 1000, tries: 4 };
/** Some networks drop the questions for one family. This is how long the other's answer waits for it. */
const OTHER_FAMILY_MS = 100;
/** Deno's resolver applies the search domains itself, and reports a server's failure as a name without records. */
const ON_DENO = "Deno" in globalThis;

/** The system lookups that wait or run, by name, and the last of them. */
const systemLookups = new Map<string, { answer: Promise<string[]>; signals: Set<AbortSignal | undefined> }>();
let lastSystemLookup: Promise<unknown> = Promise.resolve();

/** A name's addresses. One that does not exist has none. A resolver that fails is an error, so callers keep what they had. */
export async function lookup(host: string, signal?: AbortSignal): Promise<string[]> {
  if (isIP(host) !== 0) return [host];
  try {
    return [...new Set(await askDirectly(host, signal) ?? await askSystem(host, signal))];
  } catch (cause) {
    throw failure(host, cause, signal);
  }
}

/** A name's SRV targets, the preferred ones first. */
export async function lookupService(name: string, signal?: AbortSignal): Promise<Endpoint[]> {
  const records = await search(name, signal, (resolver, fullName) => orNone(resolver.resolveSrv(fullName)))
    .catch((cause) => Promise.reject(failure(name, cause, signal)));
  return records
    .sort((a, b) => a.priority - b.priority)
    .map((record) => ({ host: record.name.replace(/\.$/, ""), port: record.port }))
    // The target "." says that the service is not offered.
    .filter(({ host }) => host !== "");
}

/** `undefined` where the system may know better. */
async function askDirectly(host: string, signal?: AbortSignal): Promise<string[] | undefined> {
  const listed = process.platform === "linux" ? listedAddresses(host) : undefined;
  if (listed?.length) return listed;
  if (!listed || /(^|\.)localhost\.?$/i.test(host)) return undefined;
  const mayKnowBetter = (): boolean => ON_DENO || hasOtherSources();
  try {
    const ips = await search(host, signal, bothFamilies);
    return ips.length === 0 && mayKnowBetter() ? undefined : ips;
  } catch (error) {
    if (signal?.aborted || codeOf(error) === "ETIMEOUT" || !mayKnowBetter()) throw error;
    return undefined;
  }
}

/** The records of the first full name that has any. */
async function search<T>(
  name: string,
  signal: AbortSignal | undefined,
  query: (resolver: dns.Resolver, fullName: string) => Promise<T[]>,
): Promise<T[]> {
  const resolver = new dns.Resolver(PATIENCE);
  const cancel = (): void => resolver.cancel();
  let failed: unknown;
  signal?.addEventListener("abort", cancel);
  try {
    for (const fullName of ON_DENO ? [name] : fullNames(name)) {
      signal?.throwIfAborted();
      try {
        const records = await query(resolver, fullName);
        if (records.length > 0) return records;
      } catch (error) {
        if (codeOf(error) === "ETIMEOUT") throw error;
        failed = error;
      }
    }
    if (failed) throw failed;
    return [];
  } finally {
    signal?.removeEventListener("abort", cancel);
    cancel();
  }
}

/** IPv4 first. It fails only if neither family has an address. */
async function bothFamilies(resolver: dns.Resolver, name: string): Promise<string[]> {
  let stopTimer: (() => void) | undefined;
  const answers = await Promise.allSettled([resolver.resolve4(name), resolver.resolve6(name)].map(async (query) => {
    const ips = await orNone(query);
    if (ips.length > 0) stopTimer ??= clock.after(OTHER_FAMILY_MS, () => resolver.cancel());
    return ips;
  }));
  stopTimer?.();
  const ips = answers.flatMap((answer) => answer.status === "fulfilled" ? answer.value : []);
  const failed = answers.find((answer) => answer.status === "rejected");
  if (ips.length === 0 && failed) throw failed.reason;
  return ips;
}

/** Callers of one name share its lookup, which is not made if all of them have given up before its turn. */
function askSystem(host: string, signal?: AbortSignal): Promise<string[]> {
  let shared = systemLookups.get(host);
  if (!shared) {
    const signals = new Set<AbortSignal | undefined>();
    const answer = lastSystemLookup.then(async () => {
      if ([...signals].every((each) => each?.aborted)) throw signal?.reason;
      return (await orNone(dns.lookup(host, { all: true }))).map(({ address }) => address);
    }).finally(() => systemLookups.delete(host));
    lastSystemLookup = answer.catch(() => {});
    systemLookups.set(host, shared = { answer, signals });
  }
  shared.signals.add(signal);
  return shared.answer;
}

function orNone<T>(records: Promise<T[]>): Promise<T[]> {
  return records.catch((error) => ["ENOTFOUND", "ENODATA"].includes(codeOf(error)!) ? [] : Promise.reject(error));
}

function failure(name: string, cause: unknown, signal?: AbortSignal): MusterError {
  if (signal?.aborted) return abortError(`Resolving "${name}"`, signal);
  return new MusterError("unreachable", `Cannot resolve "${name}": ${reasonOf(cause)}. Check the DNS server`, {
    cause,
  });
}
