import { z } from "zod";
import type { Member } from "../../api/member.ts";
import type { Scope } from "../../channel/scope.ts";
import { parseOptions } from "../../base/checks.ts";
import { MusterError } from "../../base/errors.ts";
import { OpenPort, type Port, type PortHandle, type PortSendOptions } from "./port.ts";
import { openScope, type Parent } from "../common/scopes.ts";

/** Options of `new Ports`. */
export interface PortsOptions {
  /** How many datagrams a port keeps until they are received. Further ones are dropped. Default 256. */
  readonly queueLength?: number;
  /** The largest datagram to send or accept. Default 65,536. */
  readonly datagramBytes?: number;
}

const LAST_PORT = 65_535;
const FIRST_FREE_PORT = 49_152;

const portNumber = z.int().min(1).max(LAST_PORT);
const datagram = z.tuple([portNumber, portNumber, z.custom<Uint8Array>((value) => value instanceof Uint8Array)]);
const outcome = z.enum(["queued", "closed", "overloaded", "too-large"]);
const schemas = { messages: { datagram }, methods: { deliver: { input: datagram, output: outcome } } };
const portsOptions = z.strictObject({ queueLength: z.int().positive(), datagramBytes: z.int().positive() }).partial();

const REFUSALS = {
  "closed": "is not open: open it there first",
  "overloaded": `has a full queue: receive faster there, or raise "queueLength"`,
  "too-large": `takes no datagram of this size: raise "datagramBytes" there`,
};

/** This member's numbered ports, for datagrams to and from those of any member, itself included. */
export class Ports implements Disposable {
  readonly #scope: Scope<typeof schemas.messages, typeof schemas.methods>;
  readonly #queueLength: number;
  readonly #datagramBytes: number;
  readonly #open = new Map<number, OpenPort>();
  #nextFree = FIRST_FREE_PORT;

  /** Joins the range of ports of this name. */
  constructor(parent: Parent, name: string, options?: PortsOptions) {
    const { queueLength = 256, datagramBytes = 65_536 } = parseOptions<PortsOptions>(portsOptions, options, "Ports");
    this.#queueLength = queueLength;
    this.#datagramBytes = datagramBytes;
    const scope = this.#scope = openScope(parent, "ports", name, schemas);
    scope.on("datagram", ({ from, data }) => void this.#accept(from, data));
    scope.handle("deliver", (data, { from }) => this.#accept(from, data));
    scope.watch("closed", () => this.#open.forEach((port) => port.close()));
  }

  /** Opens the port of this number, from 1 to 65,535, or else a free one. */
  open(number: number = this.#free()): Port {
    checkPort(number);
    if (this.#scope.status === "closed") throw new MusterError("closed", "These ports have been closed: make new ones");
    if (this.#open.has(number)) {
      throw new MusterError("address-in-use", `Port ${number} is in use: close it first, or take another`);
    }
    const port = new OpenPort(number, {
      scope: this.#scope,
      queueLength: this.#queueLength,
      send: (to, data, options) => this.#send(number, to, data, options),
      closed: () => this.#open.delete(number),
    });
    this.#open.set(number, port);
    return port;
  }

  /** Closes every port, and frees the name. Idempotent. */
  close(): void {
    this.#scope.close();
  }

  /** Closes the ports. */
  [Symbol.dispose](): void {
    this.close();
  }

  /** Goes round the range, so that a late reply does not reach the next user of a number. */
  #free(): number {
    for (let tries = FIRST_FREE_PORT; tries <= LAST_PORT; tries++) {
      const number = this.#nextFree;
      this.#nextFree = number === LAST_PORT ? FIRST_FREE_PORT : number + 1;
      if (!this.#open.has(number)) return number;
    }
    throw new MusterError("address-in-use", `Every port from ${FIRST_FREE_PORT} up is in use: close some`);
  }

  async #send(from: number, to: PortHandle, data: Uint8Array, { reliable, ...limits }: PortSendOptions): Promise<void> {
    if (typeof to?.member?.id !== "string") throw new TypeError("A datagram goes to a handle: { member, port }");
    if (!(data instanceof Uint8Array)) throw new TypeError("A datagram must be a Uint8Array");
    const { member, port } = to;
    checkPort(port);
    if (data.length > this.#datagramBytes) {
      const message = `A datagram may take ${this.#datagramBytes} bytes, not ${data.length}`;
      throw new MusterError("too-large", `${message}: split it, or raise "datagramBytes" at every member`);
    }
    if (!reliable) {
      if (limits.timeout !== undefined) throw new TypeError(`"timeout" needs "reliable"`);
      return await this.#scope.send("datagram", [from, port, data], { ...limits, to: member, delivery: "unreliable" });
    }
    const code = await this.#scope.call(member, "deliver", [from, port, data], limits);
    if (code !== "queued") throw new MusterError(code, `Port ${port} of ${member.name} ${REFUSALS[code]}`);
  }

  #accept(member: Member, [from, to, data]: z.output<typeof datagram>): z.output<typeof outcome> {
    const port = this.#open.get(to);
    if (!port) return "closed";
    if (data.length > this.#datagramBytes) return "too-large";
    return port.offer({ member, port: from }, data) ? "queued" : "overloaded";
  }
}

function checkPort(number: number): void {
  if (portNumber.safeParse(number).success) return;
  throw new RangeError(`A port is a whole number from 1 to ${LAST_PORT}, not ${String(number)}`);
}
