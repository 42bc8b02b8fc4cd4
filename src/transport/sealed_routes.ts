/** The routes in use, by address and by ticket. */
import { MAX_PEERS } from "./carrier.ts";

/** What may wait for one handshake: the longest frame, in the pieces of the smallest datagram. */
const HELD_BYTES = 5 * 1024 * 1024;
const HELD_FRAMES = 16_384;
/** Frames are held for at least this many whole sweeps. The protocol sends again what still matters. */
const HELD_SWEEPS = 2;
const IDLE_SWEEPS = 30;

/** What is known of an address that sealed frames go to. */
export class SealedRoute {
  /** The member that last answered a challenge from here, its tag in an audience, and whether it renews keys. */
  peer: { readonly id: string; readonly tag: number; readonly renews: boolean } | undefined;
  greetedAtMs = -Infinity;
  idleSweeps = 0;
  readonly address: string;
  /** Names this route in a challenge, since the member that answers may advertise another address. */
  readonly ticket: number;
  #held: { readonly frame: Uint8Array; sweeps: number }[] = [];
  #heldBytes = 0;

  /** Makes a route with no peer yet. */
  constructor(address: string, ticket: number) {
    this.address = address;
    this.ticket = ticket;
  }

  /** Keeps a frame until `release`. Returns false if there is no room. */
  hold(frame: Uint8Array): boolean {
    if (this.#held.length >= HELD_FRAMES || this.#heldBytes + frame.length > HELD_BYTES) return false;
    this.#held.push({ frame, sweeps: 0 });
    this.#heldBytes += frame.length;
    return true;
  }

  /** Gives up the frames that waited, oldest first. */
  release(): Uint8Array[] {
    this.#heldBytes = 0;
    return this.#held.splice(0).map(({ frame }) => frame);
  }

  /** Forgets the frames that have waited too long. */
  sweep(): void {
    if (this.#held.length === 0) return;
    this.#held = this.#held.filter((held) => ++held.sweeps <= HELD_SWEEPS);
    this.#heldBytes = this.#held.reduce((sum, { frame }) => sum + frame.length, 0);
  }
}

export class SealedRoutes {
  readonly #byAddress = new Map<string, SealedRoute>();
  readonly #byTicket = new Map<number, SealedRoute>();
  #lastTicket = 0;

  /** The route to `address`, if there is one. */
  get(address: string): SealedRoute | undefined {
    return this.#byAddress.get(address);
  }

  /** The route that a challenge went out on, if it is still there. */
  withTicket(ticket: number): SealedRoute | undefined {
    return this.#byTicket.get(ticket);
  }

  /** The route to `address`, which is made if there is room, and counts as used. */
  use(address: string): SealedRoute | undefined {
    let route = this.#byAddress.get(address);
    if (!route) {
      if (this.#byAddress.size >= MAX_PEERS) return undefined;
      this.#lastTicket = this.#lastTicket % 0xffff_ffff + 1;
      route = new SealedRoute(address, this.#lastTicket);
      this.#byAddress.set(address, route);
      this.#byTicket.set(route.ticket, route);
    }
    route.idleSweeps = 0;
    return route;
  }

  /** Ages every route by one sweep, and removes the idle ones. */
  sweep(): void {
    for (const route of this.#byAddress.values()) {
      route.sweep();
      if (++route.idleSweeps <= IDLE_SWEEPS) continue;
      this.#byAddress.delete(route.address);
      this.#byTicket.delete(route.ticket);
    }
  }
}
