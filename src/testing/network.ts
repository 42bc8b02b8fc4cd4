/** What all simulated sockets share: the machines, their names, and the state of the wires between them. */
import type { Endpoint } from "../base/adapter.ts";
import type { Random } from "./random.ts";
import type { Timeline } from "./timeline.ts";

/** How the simulated network behaves. Times are milliseconds, and chances run from 0 to 1. */
export interface NetworkConditions {
  /** The least one-way delay. Default 0.2. */
  readonly delay: number;
  /** The most that is added to `delay` at random. Default 0.3. */
  readonly jitter: number;
  /** The chance that a datagram is lost. Default 0. */
  readonly loss: number;
  /** The chance that a datagram arrives twice. Default 0. */
  readonly duplication: number;
  /** The chance that a datagram is held back, so that later ones overtake it. Default 0. */
  readonly reordering: number;
  /** The longest that a datagram is held back. Default 20. */
  readonly reorderDelay: number;
  /** Datagrams of more bytes than this are lost. Default 65,507. */
  readonly mtu: number;
  /** The system refuses to send a datagram of more bytes than this, and says so. Default 65,507. */
  readonly sendLimit?: number;
  /** The chance that a TCP chunk is cut in two at a random place. Default 0.1. */
  readonly splitting: number;
  /** The unread bytes that a socket holds. Beyond them TCP pushes back and UDP drops. Default 212,992. */
  readonly bufferBytes: number;
  /** How often TCP tries again across a partition. Default 200. */
  readonly retransmit: number;
  /** How long a name takes to resolve. Default 0. */
  readonly lookupDelay?: number;
}

/** A datagram, or one write to a TCP connection, as it leaves its sender. */
export interface Packet {
  readonly protocol: "tcp" | "udp";
  readonly from: Endpoint;
  readonly to: Endpoint;
  readonly bytes: Uint8Array;
}

/**
 * Decides a packet's fate. Return nothing to let it pass, `"drop"` to lose it, or an object to delay it by some
 * milliseconds or to replace its bytes. TCP cannot skip bytes, so there `"drop"` resets the connection and a delay
 * holds up all that follows.
 */
export type PacketFilter = (packet: Packet) => void | "drop" | { readonly delay?: number; readonly bytes?: Uint8Array };

const DEFAULT_CONDITIONS: Required<NetworkConditions> = {
  delay: 0.2,
  jitter: 0.3,
  loss: 0,
  duplication: 0,
  reordering: 0,
  reorderDelay: 20,
  mtu: 65_507,
  sendLimit: 65_507,
  splitting: 0.1,
  bufferBytes: 212_992,
  retransmit: 200,
  lookupDelay: 0,
};
const CHANCES = ["loss", "duplication", "reordering", "splitting"];
const POSITIVES = ["delay", "bufferBytes", "retransmit"];

/** One IP address. It outlives the processes that run on it. */
export class Machine {
  readonly ip: string;
  /** The machines that this one's packets do not reach. */
  readonly cutOff: Set<Machine> = new Set();
  powered = true;
  /** A proxy stands before its TCP ports. One that is `down` refuses, and one that is `up` accepts for any port. */
  proxy: "up" | "down" | undefined;

  constructor(ip: string) {
    this.ip = ip;
  }

  reaches(other: Machine): boolean {
    return this.powered && other.powered && !this.cutOff.has(other);
  }

  /** Whether `host` is a way for this machine to name itself. */
  owns(host: string): boolean {
    return host === this.ip || host === "0.0.0.0" || host === "::" || isLoopback(host);
  }
}

/** Whether `host` never leaves its machine. */
export function isLoopback(host: string): boolean {
  return host === "::1" || host === "localhost" || host.startsWith("127.");
}

export class Network {
  readonly timeline: Timeline;
  readonly random: Random;
  readonly machines: Map<string, Machine> = new Map();
  readonly names: Map<string, readonly string[]> = new Map();
  readonly filters: Set<PacketFilter> = new Set();
  conditions: Required<NetworkConditions> = DEFAULT_CONDITIONS;

  constructor(timeline: Timeline, random: Random) {
    this.timeline = timeline;
    this.random = random;
  }

  configure(changes: Partial<NetworkConditions>): void {
    for (const [name, value] of Object.entries(changes)) {
      if (!Object.hasOwn(DEFAULT_CONDITIONS, name)) {
        throw new TypeError(`Unknown network condition "${name}": use ${Object.keys(DEFAULT_CONDITIONS).join(", ")}`);
      }
      const [valid, range] = CHANCES.includes(name)
        ? [value >= 0 && value <= 1, "from 0 to 1"]
        : POSITIVES.includes(name)
        ? [value > 0, "above 0"]
        : [value >= 0, "from 0 up"];
      if (!Number.isFinite(value) || !valid) {
        throw new RangeError(`The network condition "${name}" is a number ${range}, not ${String(value)}`);
      }
    }
    this.conditions = { ...this.conditions, ...changes };
  }

  /** The IP addresses of a name or literal. */
  lookup(host: string): string[] {
    if (host === "localhost") return ["127.0.0.1"];
    return /^[\d.]+$|:/.test(host) ? [host] : [...this.names.get(host) ?? []];
  }

  /** The machine that `ip` means to `from`. */
  route(from: Machine, ip: string): Machine | undefined {
    return from.owns(ip) ? from : this.machines.get(ip);
  }

  /** A one-way delay. */
  latencyMs(): number {
    return this.conditions.delay + this.random.next() * this.conditions.jitter;
  }

  /** What the filters leave of a packet. */
  screen(packet: Packet): { bytes: Uint8Array; delayMs: number } | undefined {
    let delayMs = 0;
    for (const filter of this.filters) {
      const verdict = filter(packet);
      if (verdict === "drop") return undefined;
      delayMs += verdict?.delay ?? 0;
      if (verdict?.bytes) packet = { ...packet, bytes: verdict.bytes };
    }
    return { bytes: packet.bytes, delayMs };
  }
}
