import { checkGroup } from "../base/ip_multicast.ts";
import { parseAdvertise, parseBind } from "./binding.ts";
import { checkSecrets } from "./keyring.ts";
import type { TransportOptions } from "./transport.ts";

/** Room for a greeting under the most secrets. */
export const MIN_DATAGRAM_BYTES = 640;
/** The most that UDP carries over IPv4. */
const MAX_DATAGRAM_BYTES = 65_507;

/** The options of a channel that concern its transport. */
export type TransportSettings = Partial<
  Pick<TransportOptions, "transport" | "bind" | "advertise" | "secret" | "tls" | "datagramBytes" | "ipMulticast">
>;

/** Throws a `TypeError` or `RangeError` for settings that could work on no host. It touches no socket. */
export function checkSettings(settings: TransportSettings): void {
  const { transport, bind, advertise, secret, tls, datagramBytes: bytes, ipMulticast } = settings;
  if (bind !== undefined) parseBind(bind);
  if (advertise !== undefined) parseAdvertise(advertise);
  if (secret !== undefined) checkSecrets(secret);
  if (tls && transport === "udp") throw new TypeError(`"tls" needs the TCP transport: protect UDP with "secret"`);
  for (const part of ["ca", "cert", "key"] as const) {
    if (!tls || String(tls[part]).includes("-----BEGIN ")) continue;
    throw new TypeError(`"tls.${part}" is not PEM text: pass the contents of the file, not its path`);
  }
  for (const name of ["datagramBytes", "ipMulticast"] as const) {
    if (settings[name] !== undefined && transport !== "udp") throw new TypeError(`"${name}" needs transport: "udp"`);
  }
  if (bytes !== undefined && !(Number.isInteger(bytes) && bytes >= MIN_DATAGRAM_BYTES && bytes <= MAX_DATAGRAM_BYTES)) {
    throw new RangeError(`"datagramBytes" is from ${MIN_DATAGRAM_BYTES} to ${MAX_DATAGRAM_BYTES}, not ${bytes}`);
  }
  if (ipMulticast !== undefined) checkGroup(typeof ipMulticast === "string" ? { address: ipMulticast } : ipMulticast);
}
