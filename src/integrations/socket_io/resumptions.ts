import type { Session } from "socket.io-adapter";
import { EVENT, type HostNamespace, type HostSocket } from "./host.ts";
import type { RecoveredSession, Recovery } from "./recovery.ts";
import type { ArgumentCodec } from "./values.ts";

/**
 * Follows the sockets of one namespace for recovery.
 *
 * Socket.IO would send the missed packets when it makes the socket, and let broadcasts reach that socket only after its
 * middlewares. What came in between would be lost. So it is given none, and they are sent as the socket connects.
 */
export class Resumptions {
  readonly #host: HostNamespace;
  readonly #recovery: Recovery;
  readonly #codec: ArgumentCodec;
  /** By `pid`, the latest attempt that is still waiting. */
  readonly #attempts = new Map<string, object>();
  /** By `sid`, those whose sockets have not connected yet. */
  readonly #restored = new Map<string, RecoveredSession>();
  readonly #begun = new WeakSet<HostSocket>();

  constructor(host: HostNamespace, recovery: Recovery, codec: ArgumentCodec) {
    this.#host = host;
    this.#recovery = recovery;
    this.#codec = codec;
  }

  /** Of two attempts for one session only one gets it, since Socket.IO knows a socket by its id alone. */
  async restore(pid: string, offset: string): Promise<Session | undefined> {
    const attempt = {};
    this.#attempts.set(pid, attempt);
    try {
      const session = await this.#recovery.recover(this.#host.name, pid, offset);
      if (!session || this.#attempts.get(pid) !== attempt) return undefined;
      const { sid, rooms, data } = session;
      if (this.#restored.has(sid) || this.#host.sockets.has(sid)) return undefined;
      this.#restored.set(sid, session);
      return { sid, pid, rooms: rooms as string[], data, missedPackets: [] };
    } finally {
      if (this.#attempts.get(pid) === attempt) this.#attempts.delete(pid);
    }
  }

  /** A socket that connects joins the room of its id, just before its client is told. */
  joining(socket: HostSocket, rooms: ReadonlySet<unknown>): void {
    if (!this.#begun.has(socket)) this.#begin(socket);
    for (const room of rooms) this.#recovery.own.changeRoom(socket, "join", room);
  }

  leaving(id: string, room: unknown): void {
    const socket = this.#host.sockets.get(id);
    if (socket) this.#recovery.own.changeRoom(socket, "leave", room);
  }

  ended(id: string, recoverable: boolean): void {
    this.#restored.delete(id);
    const socket = this.#host.sockets.get(id);
    if (socket) this.#recovery.own.end(socket, recoverable);
  }

  #begin(socket: HostSocket): void {
    const session = this.#restored.get(socket.id);
    this.#restored.delete(socket.id);
    this.#begun.add(socket);
    if (!session) return this.#recovery.own.begin(this.#host.name, socket);
    const missed = session.missed();
    // The log has moved on during the middlewares. The client connects again, and then hears that it is not recovered.
    if (!missed) return void socket.conn.close();
    this.#recovery.own.begin(this.#host.name, socket, session.generation, session.history);
    for (const [[, , , , , frames], offset] of missed) {
      socket.packet({ type: EVENT, data: [...this.#codec.decode(frames), offset] });
    }
  }
}
