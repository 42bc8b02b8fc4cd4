/**
 * The sessions whose sockets are at this server. Socket.IO hands one over only at a disconnect, which a killed server
 * never reaches, so each is told to the group when it begins and whenever it changes.
 */
import { z } from "zod";
import { msgpack } from "../../codec/msgpack.ts";
import { portable } from "../common/portable.ts";
import { holdWrites } from "./held_writes.ts";
import type { HostSocket } from "./host.ts";
import { roomName, roomNames, type SessionRecord } from "./messages.ts";
import { type PackedStays, packedStays, RoomHistory } from "./room_history.ts";

/** How many sockets' data one `sweep` compares. */
const SWEEP_SOCKETS = 2000;

export interface SessionBody {
  readonly namespace: string;
  readonly sid: string;
  /** The owner's offset when it wrote this. */
  readonly at: string;
  readonly history: PackedStays;
  /** `socket.data`, packed. */
  readonly data: Uint8Array;
}

const sessionBody = z.object({
  namespace: z.string(),
  sid: z.string(),
  at: z.string(),
  history: packedStays,
  data: z.instanceof(Uint8Array),
});

export function readBody(bytes: Uint8Array): SessionBody {
  return sessionBody.parse(msgpack.decode(bytes));
}

interface OwnSession {
  readonly namespace: string;
  readonly socket: HostSocket;
  readonly history: RoomHistory;
  readonly heard: () => void;
  generation: number;
  /** Undefined if `socket.data` cannot be packed. */
  data: Uint8Array | undefined;
  /** Whether the group lacks more than a change of its data. */
  moved: boolean;
}

export interface OwnSessionsParts {
  /** This member's id and present offset. Both are empty while it is not part of the group. */
  self(): string;
  offset(): string;
  /** `moved` says that recovery from the record before would get the wrong packets. */
  announce(record: Omit<SessionRecord, "owner" | "seq">, moved: boolean): void;
  /** Runs `work` in the next turn of the event loop. */
  defer(work: () => void): void;
  failed(what: string, cause: unknown): void;
}

export class OwnSessions {
  readonly #parts: OwnSessionsParts;
  readonly #byPid = new Map<string, OwnSession>();
  readonly #bySocket = new Map<HostSocket, OwnSession>();
  /** Those that may differ from their last record. */
  readonly #changed = new Set<OwnSession>();
  readonly #heardFrom = new Set<HostSocket>();
  readonly #held = new Map<HostSocket, () => void>();
  #sweeping: Iterator<HostSocket> | undefined;

  constructor(parts: OwnSessionsParts) {
    this.#parts = parts;
  }

  begin(namespace: string, socket: HostSocket, generation = 0, history: RoomHistory = new RoomHistory()): void {
    const now = this.#parts.offset();
    const rooms = new Set(roomNames(socket.rooms));
    for (const room of history.rooms) if (!rooms.has(room)) history.leave(room, now);
    for (const room of rooms) history.join(room, now);
    history.moveTo(this.#parts.self(), now);
    const heard = (): void => this.#heard(socket);
    const session = { namespace, socket, history, heard, generation, data: new Uint8Array(), moved: true };
    socket.conn.on("data", heard);
    this.#byPid.set(socket.pid, session);
    this.#bySocket.set(socket, session);
    this.#mark(session);
    this.#hold(socket);
  }

  changeRoom(socket: HostSocket, change: "join" | "leave", room: unknown): void {
    const session = this.#bySocket.get(socket);
    if (!session?.history[change](roomName(room), this.#parts.offset())) return;
    session.moved = true;
    this.#mark(session);
    this.#hold(socket);
  }

  /** Nothing tells of a change to `socket.data`, so it is compared whenever one is likely. */
  compare(socket: HostSocket): void {
    const session = this.#bySocket.get(socket);
    if (session) this.#mark(session);
  }

  sweep(): void {
    this.#sweeping ??= this.#bySocket.keys();
    for (let i = 0; i < SWEEP_SOCKETS; i++) {
      const { done, value } = this.#sweeping.next();
      if (done) return this.#sweeping = undefined;
      this.compare(value);
    }
  }

  end(socket: HostSocket, recoverable: boolean): void {
    const session = this.#forget(socket);
    if (!session) return;
    if (recoverable) this.#packData(session);
    else session.data = undefined;
    this.#announce(session, false);
  }

  /** Drops the socket of a client that has connected anew. With `silently`, the group has a later record already. */
  release(pid: string, silently: boolean): void {
    const socket = this.#byPid.get(pid)?.socket;
    if (!socket) return;
    if (silently) this.#forget(socket);
    // Closing alone would wait for a client that is no longer there. One that still is must hear, and connect again.
    socket._onclose("transport close");
    socket.conn.close();
  }

  /** Drops the sockets whose clients went to other servers while this one was out of the group. */
  releaseTaken(generationOf: (pid: string) => number): void {
    for (const [pid, { generation }] of this.#byPid) if (generationOf(pid) > generation) this.release(pid, true);
  }

  /** For a group that has not seen them, or has taken this server for gone. */
  announceAll(asNewMember: boolean): void {
    for (const session of this.#bySocket.values()) {
      if (asNewMember) session.generation++;
      session.history.moveTo(this.#parts.self(), this.#parts.offset());
      session.moved = true;
      this.#mark(session);
    }
  }

  /** Must run before an offset is handed out, so that a server which has reached that offset knows the session. */
  flush(): void {
    if (this.#changed.size === 0) return;
    for (const session of this.#changed) {
      this.#changed.delete(session);
      if (this.#packData(session) || session.moved) this.#announce(session, true);
    }
  }

  #mark(session: OwnSession): void {
    if (this.#changed.size === 0) queueMicrotask(() => this.flush());
    this.#changed.add(session);
  }

  /**
   * A client that heard of its session or a new room before the other servers did could not recover from a crash in
   * between. The record is sent by a microtask and leaves in the channel's next turn, so its client waits for two.
   */
  #hold(socket: HostSocket): void {
    if (this.#held.has(socket)) return;
    if (this.#held.size === 0) {
      this.#parts.defer(() => {
        const releases = [...this.#held.values()];
        this.#held.clear();
        this.#parts.defer(() => releases.forEach((release) => release()));
      });
    }
    this.#held.set(socket, holdWrites(socket.conn));
  }

  #heard(socket: HostSocket): void {
    if (this.#heardFrom.size === 0) {
      this.#parts.defer(() => {
        for (const each of this.#heardFrom) this.compare(each);
        this.#heardFrom.clear();
      });
    }
    this.#heardFrom.add(socket);
  }

  #forget(socket: HostSocket): OwnSession | undefined {
    const session = this.#bySocket.get(socket);
    if (!session) return undefined;
    socket.conn.off("data", session.heard);
    this.#bySocket.delete(socket);
    this.#byPid.delete(socket.pid);
    this.#changed.delete(session);
    return session;
  }

  /** Whether the data has changed. */
  #packData(session: OwnSession): boolean {
    const before = session.data;
    try {
      const data = session.data = msgpack.encode(portable(session.socket.data));
      return before?.length !== data.length || data.some((byte, index) => byte !== before[index]);
    } catch (cause) {
      if (before) this.#parts.failed("A socket cannot be recovered, because of its data", cause);
      session.data = undefined;
      return before !== undefined;
    }
  }

  #announce(session: OwnSession, connected: boolean): void {
    const { namespace, socket: { id: sid, pid }, history, generation, data, moved } = session;
    const body = data && { namespace, sid, at: this.#parts.offset(), history: history.pack(), data };
    session.moved = false;
    this.#parts.announce({ pid, generation, connected, body: body && msgpack.encode(body) }, moved);
  }
}
