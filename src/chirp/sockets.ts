/**
 * Listening and dialling, with libchirp's rule for which peers need TLS: all but 127.0.0.1 and ::1. The rest of loopback
 * does not leave the host either, and there a peer may well expect no TLS. Released nodes never do. Nor does libchirp
 * when it accepts, on a system that gives such a connection the source 127.0.0.1. So there, TLS is offered and not forced.
 */
import ipaddr from "ipaddr.js";
import type { Adapter, Connection, Endpoint, Listener } from "../base/adapter.ts";
import { formatAddress, ipFamily, isLoopback, isWildcard } from "../base/address.ts";
import { MusterError } from "../base/errors.ts";
import { abortable } from "../base/waiting.ts";
import type { ChirpSettings, Place } from "./settings.ts";

/** A free port of one address may be taken on another. */
const FREE_PORT_ATTEMPTS = 8;

/** Where connections and complaints about them go. */
export interface AcceptHandlers {
  accept(connection: Connection): void;
  complain(text: string): void;
}

/** Listens on every place, all on one port. */
export async function listenAll(
  adapter: Adapter,
  settings: ChirpSettings,
  handlers: AcceptHandlers,
): Promise<Listener[]> {
  for (let attempt = 1;; attempt++) {
    const listeners: Listener[] = [];
    try {
      await listenEach(adapter, settings, handlers, listeners);
      return listeners;
    } catch (error) {
      await Promise.all(listeners.map((listener) => listener.close()));
      const unlucky = settings.places[0].port === 0 && hasCode(error, "address-in-use");
      if (!unlucky || attempt === FREE_PORT_ATTEMPTS) throw error;
    }
  }
}

async function listenEach(
  adapter: Adapter,
  settings: ChirpSettings,
  handlers: AcceptHandlers,
  listeners: Listener[],
): Promise<void> {
  const { backlog, encrypt, places, tls } = settings;
  const listen = async ({ host, port, optional }: Place, ipv6Only: boolean): Promise<boolean> => {
    try {
      const plain = encrypt === "remote" && isLocal(host);
      listeners.push(
        await adapter.listen({
          host,
          port: listeners[0]?.port ?? port,
          backlog,
          ipv6Only,
          tls: plain ? undefined : tls,
          plainFrom: encrypt === "remote" ? isLoopback : undefined,
          eitherBetween: encrypt === "remote" ? mayHaveTls : undefined,
          tlsRefused: (reason) => handlers.complain(`Refused a connection that failed TLS: ${reason}`),
        }, handlers.accept),
      );
      return true;
    } catch (error) {
      if (optional && hasCode(error, "bind-failed")) return false;
      throw error;
    }
  };

  const ipv4 = places.filter(({ host }) => ipFamily(host) === 4);
  const anyIpv6 = places.find(({ host }) => ipFamily(host) === 6 && isWildcard(host));
  let rest = places;
  if (anyIpv6 !== undefined && ipv4.length > 0 && adapter.ignores?.includes("ipv6Only")) {
    if (!ipv4.some(({ host }) => isWildcard(host))) {
      const remedy = `bind "0.0.0.0" beside it, or name an IPv6 address`;
      throw new MusterError("unsupported", `On ${adapter.name}, "::" takes every IPv4 address too: ${remedy}`);
    }
    const tookBoth = await listen(anyIpv6, false);
    rest = places.filter((place) => place !== anyIpv6 && !(tookBoth && ipv4.includes(place)));
  }
  for (const place of rest) await listen(place, place === anyIpv6 && ipv4.length > 0);
}

/** Opens a connection, and says whether it has TLS. */
export async function dial(
  adapter: Adapter,
  settings: ChirpSettings,
  to: Endpoint,
  signal: AbortSignal,
): Promise<{ connection: Connection; secure: boolean }> {
  const { encrypt, tls } = settings;
  if (encrypt === "never") return { connection: await adapter.dial(to, { signal }), secure: false };
  if (encrypt === "remote") {
    const addresses = isLoopback(to.host) ? [to.host] : await abortable(adapter.lookup(to.host), signal, "The look-up");
    if (addresses.length === 0) {
      throw new MusterError("unreachable", `Cannot connect to ${formatAddress(to)}: the name has no address`);
    }
    if (addresses.every(isLoopback)) {
      const secured = tls && !addresses.every(isLocal) && await adapter.dial(to, { signal, tls }).catch((error) => {
        if (!hasCode(error, "tls-failed")) throw error;
      });
      if (secured) return { connection: secured, secure: true };
      const connection = await adapter.dial(to, { signal });
      if (isLoopback(connection.remote.host)) return { connection, secure: false };
      // The name has changed its address since the look-up.
      connection.destroy();
    }
  }
  if (tls === undefined) {
    const remedy = `set "tls", or "encrypt: never" at both ends`;
    throw new MusterError("tls-failed", `${formatAddress(to)} is not on loopback, so it needs TLS: ${remedy}`);
  }
  return { connection: await adapter.dial(to, { signal, tls }), secure: true };
}

function isLocal(host: string): boolean {
  if (!ipaddr.isValid(host)) return isLoopback(host);
  return ["127.0.0.1", "::1"].includes(ipaddr.process(host).toString());
}

function mayHaveTls(remoteHost: string, localHost: string): boolean {
  return isLoopback(remoteHost) && !(isLocal(remoteHost) && isLocal(localHost));
}

function hasCode(error: unknown, code: MusterError["code"]): boolean {
  return error instanceof MusterError && error.code === code;
}
