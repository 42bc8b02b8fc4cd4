import type { Endpoint } from "../base/adapter.ts";
import { formatAddress, ipFamily, isAddress, isHostName, parseAddress, readAddress } from "../base/address.ts";
import { MusterError } from "../base/errors.ts";
import { type Discovery, type DiscoveryContext, MAX_FOUND, type Search } from "./discovery.ts";
import { checkDuration, checkKeys } from "./settings.ts";

/** A system lookup cannot be cancelled and ties up a thread, so no other starts beside it until it is this old. */
const ABANDON_MS = 30_000;

/** How {@link dns} asks. */
export interface DnsOptions {
  /** By default SRV for a name that starts with an underscore, and A and AAAA together for any other. */
  readonly record?: "A" | "AAAA" | "SRV";
  /** The members' port, for A and AAAA. It may also follow the name. Default: the one that this member advertises. */
  readonly port?: number;
  /** How long `connect` and each later search wait for an answer. Default 2,000. */
  readonly timeout?: number;
}

/**
 * Finds members under a DNS name: a Kubernetes headless service, a Compose service, or `<app>.internal` on Fly.io. The
 * name is looked up again for as long as the channel is connected, and no answer can remove a member.
 *
 * ```ts
 * import { Channel, dns } from "@muster/cluster";
 *
 * const channel = new Channel({ bind: "0.0.0.0:7800", discovery: dns("chat.default.svc.cluster.local"), insecure: true });
 * ```
 */
export function dns(name: string, options: DnsOptions = {}): Discovery {
  checkKeys("dns", options, ["record", "port", "timeout"]);
  const written = typeof name === "string" ? readAddress(name) : undefined;
  const host = written?.host ?? name;
  if (typeof host !== "string" || !isHostName(host)) {
    throw new TypeError(`dns() takes a name like "chat.internal" or "chat.internal:7800", not ${JSON.stringify(name)}`);
  }
  const { record = host.startsWith("_") ? "SRV" : undefined, port = written?.port, timeout = 2000 } = options;
  if (record !== undefined && !["A", "AAAA", "SRV"].includes(record)) {
    throw new TypeError(`"record" of dns() is "A", "AAAA" or "SRV", not ${JSON.stringify(record)}`);
  }
  if (port !== undefined && record === "SRV") throw new TypeError("SRV records carry their own ports: give dns() none");
  if (port !== undefined && !(Number.isInteger(port) && port > 0 && port <= 65535)) {
    throw new RangeError(`The port of dns() is from 1 to 65535, not ${String(port)}`);
  }
  checkDuration("dns", "timeout", timeout);

  return {
    describe: () => ({ name: "dns", host, record: record ?? "A and AAAA", port, timeout }),
    start(context) {
      const { adapter } = context;
      if (record === "SRV") {
        const lookupService = adapter.lookupService?.bind(adapter);
        if (!lookupService) {
          throw new MusterError("unsupported", `The ${adapter.name} adapter cannot look up SRV records`);
        }
        return search(context, host, timeout, (signal) => lookupService(host, signal));
      }
      const membersPort = port ?? parseAddress(context.address).port;
      const wanted = (ip: string): boolean => record === undefined || ipFamily(ip) === (record === "A" ? 4 : 6);
      return search(context, host, timeout, async (signal) => {
        return (await adapter.lookup(host, signal)).filter(wanted).map((ip) => ({ host: ip, port: membersPort }));
      });
    },
  };
}

function search(
  context: DiscoveryContext,
  name: string,
  timeoutMs: number,
  query: (signal: AbortSignal) => Promise<Endpoint[]>,
): Search {
  const { clock } = context.adapter;
  /** An answer that comes too late for one `find` serves the next, so a slow resolver still gets through. */
  let pending: { readonly answer: Promise<Endpoint[]>; readonly askedAtMs: number } | undefined;
  let stopWaiting: (() => void) | undefined;
  let wasEmpty = false;
  const stopping = new AbortController();

  function ask(): Promise<Endpoint[] | "late" | "stopped"> {
    if (!pending || clock.now() - pending.askedAtMs > ABANDON_MS) {
      pending = { answer: query(stopping.signal), askedAtMs: clock.now() };
    }
    const { answer } = pending;
    return new Promise<Endpoint[] | "late" | "stopped">((resolve, reject) => {
      const cancel = clock.after(timeoutMs, () => resolve("late"));
      stopWaiting = () => {
        cancel();
        resolve("stopped");
      };
      answer.then(resolve, reject).finally(cancel);
    });
  }

  return {
    async find() {
      const answer = await ask().catch((error) => {
        pending = undefined;
        throw error;
      });
      if (answer === "stopped") return [];
      if (answer === "late") {
        throw new MusterError("timeout", `No DNS answer for "${name}" in ${timeoutMs} ms: check the DNS server`);
      }
      pending = undefined;
      if (answer.length === 0 && !wasEmpty) {
        context.logger.warn(`The DNS name "${name}" has no records: check the name`);
      }
      wasEmpty = answer.length === 0;
      return answer.slice(0, MAX_FOUND).map(formatAddress).filter(isAddress);
    },
    stop() {
      stopWaiting?.();
      stopping.abort();
    },
  };
}
