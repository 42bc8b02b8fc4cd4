/**
 * Finds what would keep a member from starting, by taking the first steps of a start. It binds any free port in place
 * of the configured one, which a running member may hold, and sends nothing.
 */
import { X509Certificate } from "node:crypto";
import { checkKeyPair } from "../adapters/stream_tcp.ts";
import type { Adapter } from "../src/base/adapter.ts";
import { parseAddress, withWildcard } from "../src/base/address.ts";
import type { Config } from "../src/config/config.ts";
import { configError } from "../src/config/source.ts";
import { MusterError, reasonOf } from "../src/base/errors.ts";
import { type BindingOptions, chooseBinding } from "../src/transport/binding.ts";

const CERTIFICATE = /-----BEGIN CERTIFICATE-----[^-]*-----END CERTIFICATE-----/g;

/** Throws what is wrong. With `elsewhere`, the settings are another host's, whose addresses this one need not have. */
export async function checkStart(member: BindingOptions, relay: Config["relay"], elsewhere: boolean): Promise<void> {
  const { adapter, tls } = member;
  if (tls) {
    checkCredentials("tls", tls);
    checkIssuer(member, tls.ca, tls.cert);
  }
  if (relay?.tls) checkCredentials("relay.tls", relay.tls);
  try {
    const logger = elsewhere ? { ...member.logger, warn: () => {} } : member.logger;
    await tryHost(adapter, "bind", (await chooseBinding({ ...member, logger })).host);
    if (relay) await tryHost(adapter, "relay.listen", parseAddress(withWildcard(relay.listen)).host);
  } catch (error) {
    if (!(error instanceof MusterError) || error.code !== "bind-failed") throw error;
    if (!elsewhere) throw configError(`${error.message}. If these settings are another host's, pass --elsewhere`);
  }
}

async function tryHost(adapter: Adapter, key: string, host: string): Promise<void> {
  const listener = await adapter.listen({ host, port: 0 }, (connection) => connection.destroy()).catch((error) => {
    throw new MusterError("bind-failed", `"${key}": ${reasonOf(error)}`, { cause: error });
  });
  await listener.close();
}

function checkCredentials(section: string, { cert, key }: { cert: string; key: string }): void {
  try {
    checkKeyPair(cert, key);
  } catch (error) {
    throw configError(`"${section}.cert" and "${section}.key" are no certificate and its key: ${reasonOf(error)}`);
  }
  const { validFrom, validTo } = new X509Certificate(cert);
  if (Date.parse(validFrom) <= Date.now() && Date.now() <= Date.parse(validTo)) return;
  throw configError(`"${section}.cert" is valid from ${validFrom} to ${validTo}: renew it, or check the clock`);
}

/** Only a warning, since members need to trust each other's issuers and not their own. */
function checkIssuer({ logger }: BindingOptions, ca: string, cert: string): void {
  const [trusted, chain] = [certificatesIn("tls.ca", ca), certificatesIn("tls.cert", cert)];
  if (chain.some((link) => trusted.some((root) => link.verify(root.publicKey)))) return;
  logger.warn(`No CA of "tls.ca" has signed "tls.cert", so members with these settings will refuse each other`);
}

function certificatesIn(key: string, pem: string): X509Certificate[] {
  try {
    return (pem.match(CERTIFICATE) ?? [pem]).map((text) => new X509Certificate(text));
  } catch (error) {
    throw configError(`"${key}" holds something other than certificates: ${reasonOf(error)}`);
  }
}
