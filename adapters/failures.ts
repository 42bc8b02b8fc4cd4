/** Turns each runtime's socket errors into the same `MusterError`. */
import type { Endpoint } from "../src/base/adapter.ts";
import { formatAddress } from "../src/base/address.ts";
import { abortError, MusterError, reasonOf } from "../src/base/errors.ts";

/** An error's `code`, such as `ENOENT`, or else its class name, which is how Deno's own API tells errors apart. */
export function codeOf(error: unknown): string | undefined {
  const { code, name } = (error ?? {}) as { code?: unknown; name?: string };
  return typeof code === "string" ? code : name;
}

/** Why a socket could not be bound. */
export function bindFailure(at: Endpoint, cause: unknown): MusterError {
  const start = `Cannot bind ${formatAddress(at)}`;
  if (codeOf(cause) === "EADDRINUSE" || codeOf(cause) === "AddrInUse") {
    return new MusterError("address-in-use", `${start}: the port is in use. Stop what holds it, or choose another`, {
      cause,
    });
  }
  const remedy = "Check that this host has the address and that the process may use the port";
  return new MusterError("bind-failed", `${start}: ${reasonOf(cause)}. ${remedy}`, { cause });
}

/** Why a connection could not be opened. A name with several addresses is refused only if all of them refused. */
export function dialFailure(to: Endpoint, cause: unknown): MusterError {
  const start = `Cannot connect to ${formatAddress(to)}`;
  const attempts: unknown[] = cause instanceof AggregateError ? cause.errors : [cause];
  if (attempts.every((error) => codeOf(error) === "ECONNREFUSED" || codeOf(error) === "ConnectionRefused")) {
    return new MusterError("refused", `${start}: nothing listens there. Check the address and that the peer runs`, {
      cause,
    });
  }
  const reason = attempts.map(reasonOf).join("; ");
  return new MusterError("unreachable", `${start}: ${reason}. Check the address, the route and any firewall`, {
    cause,
  });
}

/** The error for a dial that its signal ended. */
export function dialAborted(to: Endpoint, signal: AbortSignal): MusterError {
  return abortError(`Connecting to ${formatAddress(to)}`, signal);
}

/** Why TLS could not be set up with, or on, an endpoint. */
export function tlsFailure(at: Endpoint, cause: unknown): MusterError {
  const remedy = "Both ends need TLS, with a PEM key and an unexpired certificate that the same CA signed";
  return new MusterError("tls-failed", `TLS failed at ${formatAddress(at)}: ${reasonOf(cause).trim()}. ${remedy}`, {
    cause,
  });
}

/** Why an open connection closed. */
export function connectionFailure(remote: Endpoint, cause: unknown): MusterError {
  if (codeOf(cause)?.startsWith("ERR_SSL_")) return tlsFailure(remote, cause);
  return new MusterError("unreachable", `The connection with ${formatAddress(remote)} broke: ${reasonOf(cause)}`, {
    cause,
  });
}
