import { MusterError } from "../base/errors.ts";
import type { Machine } from "./network.ts";

const FIRST_EPHEMERAL_PORT = 32_768;
const LAST_PORT = 65_535;

/** The sockets that are bound on one machine for one protocol. */
export class PortTable<Socket> {
  readonly #bound = new Map<number, Socket>();
  #last = LAST_PORT;

  get(port: number): Socket | undefined {
    return this.#bound.get(port);
  }

  /** A port that nothing is bound to. */
  ephemeral(): number {
    do {
      this.#last = this.#last === LAST_PORT ? FIRST_EPHEMERAL_PORT : this.#last + 1;
    } while (this.#bound.has(this.#last));
    return this.#last;
  }

  /** Takes `port`, or any free one for 0, and returns it. */
  bind(port: number, socket: Socket): number {
    if (this.#bound.has(port)) throw new MusterError("address-in-use", `Port ${port} is in use: choose another`);
    const taken = port || this.ephemeral();
    this.#bound.set(taken, socket);
    return taken;
  }

  free(port: number): void {
    this.#bound.delete(port);
  }
}

/** Makes the function that gives a machine's ports for one protocol, which alone knows what is bound to them. */
export function portsByMachine<Socket>(): (machine: Machine) => PortTable<Socket> {
  const ports = new WeakMap<Machine, PortTable<Socket>>();
  return (machine) => {
    if (!ports.has(machine)) ports.set(machine, new PortTable());
    return ports.get(machine)!;
  };
}
