/** Puts what became of an address into words, with the remedy. */
import { isLoopback, parseAddress } from "../../src/base/address.ts";
import type { Settings } from "../../src/channel/settings.ts";
import { explainDrop } from "../../src/transport/diagnosis.ts";
import type { Finding } from "./prober.ts";

/** How this process asked. */
export interface Asker extends Pick<Settings, "transport" | "secret" | "tls"> {
  readonly cluster: string;
  readonly address: string;
}

/** What a finding means. */
export interface Verdict {
  /** An address at which no member is expected, such as a spare seed, is no fault. */
  readonly isFault: boolean;
  readonly explanation: string;
  /** Present where it is too long to be part of the explanation. */
  readonly remedy?: string;
}

/** `isMember` says whether some member that answered has `address` in its view. */
export function judge(address: string, finding: Finding, isMember: boolean, asker: Asker): Verdict {
  const { status, answer, listener } = finding;
  const fault = (explanation: string, remedy?: string): Verdict => ({ isFault: true, explanation, remedy });
  const isLocal = (place: string) => isLoopback(parseAddress(place).host);
  if (answer) {
    const alias = answer.address === address ? "" : `, known as ${answer.address}`;
    const explanation = `in ${answer.roundTripMs.toFixed(1)} ms, in a view of ${answer.group.size}${alias}`;
    return { isFault: false, explanation };
  }
  if (status === "refused") {
    const absence = isMember ? ', though the others have a member there: check its "advertise"' : "";
    return { isFault: isMember, explanation: `Nothing listens there${absence}` };
  }
  if (isLocal(asker.address) && !isLocal(address)) {
    return fault("No other host can answer a process on loopback: add --bind 0.0.0.0:0");
  }
  if (status === "silent") {
    return fault(`No answer in time: it is down, stalled or behind a firewall, or cannot reach ${asker.address}`);
  }
  if (status === "other-transport" && listener) {
    // The kernel of a process that does not run also keeps a connection open.
    const stalled = listener === "tcp" ? ". If it is on UDP already, it is stalled" : "";
    return fault(
      `It acts like a member on ${listener.toUpperCase()}, not ${asker.transport.toUpperCase()}`,
      `Run again with --transport ${listener}, and give all members the same "transport"${stalled}`,
    );
  }
  if (status !== "rejected") return fault(explainDrop(status, address)!);
  if (listener === "other") {
    return fault(
      "What listens there does not act like a member",
      "Check the port: it may be another program's, or a forwarded one with no member behind it",
    );
  }
  return fault(`Its cluster is not "${asker.cluster}", or ${otherProtection(asker)}`, remedyForRejection(asker));
}

function otherProtection({ secret, tls, transport }: Asker): string {
  if (secret !== undefined) return "it has another secret, or none";
  return tls || transport === "udp" ? "it needs a secret" : "it needs a secret or TLS";
}

function remedyForRejection({ secret, transport, address }: Asker): string {
  // A sealed handshake needs the way back too, and over UDP nothing else shows that a frame was taken.
  const needsWayBack = secret !== undefined || transport === "udp";
  return `Give the member's own --config, or its --cluster and --secret-file. Only its log says which differs` +
    (needsWayBack ? `. If none does, open the way over ${transport.toUpperCase()} between it and ${address}` : "");
}
