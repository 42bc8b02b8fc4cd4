/** What the system's own files say about names: /etc/hosts, resolv.conf and nsswitch.conf. */
import { readFileSync, statSync } from "node:fs";
import { isIP } from "node:net";
import { hostname } from "node:os";

declare const Deno: { permissions: { querySync(what: { name: "read"; path: string }): { state: string } } };

/** A hosts file that blocks advertisers can take megabytes, which is too much to read at every lookup. */
const MOST_BYTES = 256 * 1024;

/** The addresses that /etc/hosts gives `name`, or `undefined` if that file cannot be read. */
export function listedAddresses(name: string): string[] | undefined {
  const wanted = name.toLowerCase().replace(/\.$/, "");
  return linesOf("/etc/hosts")
    ?.filter(([ip, ...names]) => isIP(ip) !== 0 && names.some((each) => each.toLowerCase() === wanted))
    .map(([ip]) => ip);
}

/** Whether the system looks for names in other places than /etc/hosts and DNS, such as mDNS. */
export function hasOtherSources(): boolean {
  const sources = linesOf("/etc/nsswitch.conf")?.find(([database]) => database === "hosts:")?.slice(1) ?? [];
  return sources.some((source) => /^\w+$/.test(source) && source !== "files" && source !== "dns");
}

/** The full names that `name` may stand for under the search domains, in the order in which the system tries them. */
export function fullNames(name: string): string[] {
  if (name.endsWith(".")) return [name];
  const lines = linesOf("/etc/resolv.conf") ?? [];
  const domains = lines.findLast(([key]) => key === "search" || key === "domain")?.slice(1) ??
    /\.(.+)/.exec(hostname())?.slice(1) ?? [];
  const options = lines.filter(([key]) => key === "options").flat();
  const leastDots = Number(options.findLast((option) => /^ndots:\d+$/.test(option))?.slice("ndots:".length) ?? 1);
  const searched = domains.filter((domain) => domain !== ".").map((domain) => `${name}.${domain}`);
  return name.split(".").length > leastDots ? [name, ...searched] : [...searched, name];
}

/** The words of each line, without comments. The files are small, and the thread pool may be busy with lookups. */
function linesOf(path: string): string[][] | undefined {
  try {
    // Deno would prompt for the permission.
    if ("Deno" in globalThis && Deno.permissions.querySync({ name: "read", path }).state !== "granted") {
      return undefined;
    }
    if (statSync(path).size > MOST_BYTES) return undefined;
    return readFileSync(path, "utf8").split("\n").map((line) => line.replace(/[#;].*/, "").trim().split(/\s+/));
  } catch {
    return undefined;
  }
}
