import type { DatagramOptions, DatagramSocket, Endpoint } from "../base/adapter.ts";
import { isLoopback } from "./network.ts";
import { portsByMachine } from "./ports.ts";
import type { Program, Resource } from "./program.ts";

type DatagramHandler = (bytes: Uint8Array, from: Endpoint) => void;

const portsOf = portsByMachine<DatagramHandler>();

/** A simulated UDP socket. */
export class UdpSocket implements DatagramSocket, Resource {
  readonly port: number;
  readonly #program: Program;
  readonly #sendFailed: DatagramOptions["sendFailed"];
  #unreadBytes = 0;
  #open = true;

  constructor(program: Program, options: DatagramOptions, receive: DatagramHandler) {
    program.checkLocal(options);
    this.#program = program;
    this.#sendFailed = options.sendFailed;
    this.port = portsOf(program.machine).bind(options.port, (bytes, from) => {
      if (this.#unreadBytes >= program.network.conditions.bufferBytes) return;
      this.#unreadBytes += bytes.length;
      program.run(() => {
        this.#unreadBytes -= bytes.length;
        if (this.#open) receive(new Uint8Array(bytes), from);
      });
    });
    program.resources.add(this);
  }

  send(bytes: Uint8Array, to: Endpoint): void {
    if (!this.#open) return;
    const { network, machine } = this.#program;
    const { conditions, random } = network;
    if (bytes.length > conditions.sendLimit) {
      const failure = { to, bytes: bytes.length, tooLong: true, reason: "the datagram is too long" };
      return this.#program.soon(() => this.#open && this.#sendFailed?.(failure));
    }
    const from = { host: isLoopback(to.host) ? to.host : machine.ip, port: this.port };
    const passed = network.screen({ protocol: "udp", from, to, bytes });
    const target = network.route(machine, to.host);
    if (!passed || !target || !machine.reaches(target)) return;
    if (passed.bytes.length > conditions.mtu || random.chance(conditions.loss)) return;
    for (let copies = random.chance(conditions.duplication) ? 2 : 1; copies > 0; copies--) {
      const heldMs = random.chance(conditions.reordering) ? random.between(0, conditions.reorderDelay) : 0;
      network.timeline.after(
        network.latencyMs() + heldMs + passed.delayMs,
        () => portsOf(target).get(to.port)?.(passed.bytes, from),
      );
    }
  }

  close(): Promise<void> {
    return this.#program.call(() => this.release());
  }

  release(): void {
    if (this.#open) portsOf(this.#program.machine).free(this.port);
    this.#open = false;
    this.#program.resources.delete(this);
  }
}
