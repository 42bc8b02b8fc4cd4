/**
 * Which rooms a socket has been in, and when. A client may be many packets behind its socket, so its rooms at the end
 * do not say which of those were meant for it.
 */
import { z } from "zod";
import { type Broadcast, LOCAL, room, type RoomName } from "./messages.ts";
import { covers, type LoggedBroadcast, type LogPosition } from "./packet_log.ts";

const MOST_PAST_STAYS = 64;

/** A time in a room, between two offsets. With `server`, a time at the member of that id. */
export interface RoomStay {
  readonly name: RoomName;
  readonly server?: true;
  readonly from: string;
  readonly until?: string;
}

export interface PackedStays {
  readonly stays: RoomStay[];
  /** When the last stay ended that has been forgotten. */
  readonly forgotten?: string;
}

export const packedStays: z.ZodType<PackedStays> = z.object({
  stays: z.array(
    z.object({ name: room, server: z.literal(true).optional(), from: z.string(), until: z.string().optional() }),
  ),
  forgotten: z.string().optional(),
});

export class RoomHistory {
  readonly #rooms = new Map<RoomName, RoomStay>();
  readonly #past: RoomStay[] = [];
  #server: RoomStay | undefined;
  #forgotten: string | undefined;

  constructor({ stays, forgotten }: PackedStays = { stays: [] }) {
    this.#forgotten = forgotten;
    for (const stay of stays) {
      if (stay.until !== undefined) this.#past.push(stay);
      else if (stay.server) this.#server = stay;
      else this.#rooms.set(stay.name, stay);
    }
  }

  get rooms(): RoomName[] {
    return [...this.#rooms.keys()];
  }

  get forgotten(): string | undefined {
    return this.#forgotten;
  }

  /** Whether that is a change. */
  join(name: RoomName, now: string): boolean {
    if (name === null || this.#rooms.has(name)) return false;
    this.#rooms.set(name, { name, from: now });
    return true;
  }

  /** Whether that is a change. */
  leave(name: RoomName, now: string): boolean {
    this.#end(this.#rooms.get(name), now);
    return this.#rooms.delete(name);
  }

  moveTo(member: string, now: string): void {
    if (this.#server?.name === member) return;
    this.#end(this.#server, now);
    this.#server = { name: member, server: true, from: now };
  }

  pack(): PackedStays {
    const stays = [...this.#past, ...this.#rooms.values()];
    return { stays: this.#server ? [...stays, this.#server] : stays, forgotten: this.#forgotten };
  }

  /** The test of whether a broadcast of the socket's namespace was meant for it. */
  matcher(resolve: (offset: string) => LogPosition | undefined): (entry: LoggedBroadcast) => boolean {
    type Test = (entry: LoggedBroadcast) => boolean;
    const [rooms, servers] = [new Map<RoomName, Test[]>(), new Map<RoomName, Test[]>()];
    for (const { name, server, from, until } of this.pack().stays) {
      const [start, end] = [resolve(from), until === undefined ? undefined : resolve(until)];
      const tests = server ? servers : rooms;
      const during: Test = (entry) => !covers(start, entry) && (until === undefined || covers(end, entry));
      tests.set(name, [...tests.get(name) ?? [], during]);
    }
    // A client keeps its offset when it gets a new session, so that may be from before the session began.
    const anyServer = [...servers.values()].flat();
    return (entry) => {
      if (!anyServer.some((test) => test(entry))) return false;
      const [, , to, except, flags]: Broadcast = entry.broadcast;
      const wasIn = (name: RoomName, among = rooms): boolean => among.get(name)?.some((test) => test(entry)) ?? false;
      if (flags & LOCAL && !wasIn(entry.sender, servers)) return false;
      return (to.length === 0 || to.some((name) => wasIn(name))) && !except.some((name) => wasIn(name));
    };
  }

  #end(stay: RoomStay | undefined, now: string): void {
    if (!stay || stay.from === now) return;
    this.#past.push({ ...stay, until: now });
    if (this.#past.length > MOST_PAST_STAYS) this.#forgotten = this.#past.shift()!.until;
  }
}
