import type { Adapter, Ciphers } from "../base/adapter.ts";
import type { Program } from "./program.ts";
import { dial, listen } from "./tcp.ts";
import { UdpSocket } from "./udp.ts";

/** One simulated process, at one IP address. */
export interface Host {
  /** A label, which also resolves to `ip`. */
  readonly name: string;
  readonly ip: string;
  /** The host's sockets, clock and randomness, for a channel's `adapter` option. */
  readonly adapter: Adapter;
  readonly state: "running" | "stalled" | "crashed";
  /** Its open sockets and pending timers. A real process exits by itself once these are gone. */
  readonly handles: number;
  /** Resolves after `ms` on this host's timer: late if it stalls, and never if it crashes. */
  sleep(ms: number): Promise<void>;
}

/** The face that a program shows to users. */
export function makeHost(program: Program, name: string, ciphers: Ciphers | undefined): Host {
  const { network, machine: { ip }, clock } = program;
  return {
    name,
    ip,
    adapter: {
      name: "simulator",
      clock,
      ciphers,
      interfaces: () => [{ name: "eth0", address: ip, cidr: `${ip}/${ip.includes(":") ? 64 : 16}` }],
      randomBytes: (length) => network.random.bytes(length),
      listen: (options, accept) => program.call(() => listen(program, options, accept)),
      dial: (to, options) => dial(program, to, options),
      bindDatagram: (options, receive) => program.call(() => new UdpSocket(program, options, receive)),
      lookup(host) {
        const { lookupDelay } = network.conditions;
        if (lookupDelay === 0) return program.call(() => network.lookup(host));
        return new Promise((resolve) => program.soon(() => resolve(network.lookup(host)), lookupDelay));
      },
    },
    get state() {
      return program.state;
    },
    get handles() {
      return program.resources.size + program.timers;
    },
    sleep: (ms) => new Promise((resolve) => clock.after(ms, resolve)),
  };
}
