/**
 * What servers say to each other. All but answers are multicasts, so that one server's emits, commands and requests
 * take effect everywhere in the order of its code.
 */
import { z } from "zod";
import type { Scope } from "../../channel/scope.ts";
import type { Frames } from "./values.ts";

/** Socket.IO takes any value for a room. Only these can mean the same at two servers. */
export type RoomName = string | number | null;

/** The bits of a broadcast's flags. */
export const VOLATILE = 1;
export const UNCOMPRESSED = 2;
/** For the sender's own clients. It travels only to be kept for their recovery. */
export const LOCAL = 4;
/** No packet, but the trace in the log of a command that changes sockets. See missed_commands.ts. */
export const TRACE = 8;

/** `seq` counts its sender's broadcasts and session records. It is 0 on a volatile one, which is not kept. */
export type Broadcast = [
  namespace: string,
  seq: number,
  rooms: RoomName[],
  except: RoomName[],
  flags: number,
  frames: Frames,
];

interface SocketFilter {
  readonly rooms: RoomName[];
  readonly except: RoomName[];
}

/** What a server has done to sockets. */
export type SocketCommand =
  | { readonly kind: "join" | "leave"; readonly targets: RoomName[] } & SocketFilter
  | { readonly kind: "disconnect"; readonly close: boolean } & SocketFilter;

/** What a server has the others do. */
export type ServerCommand =
  | SocketCommand
  | { readonly kind: "fetch" } & SocketFilter
  | { readonly kind: "emit"; readonly frames: Frames; readonly flags: number; readonly timeout: number } & SocketFilter
  | { readonly kind: "server-emit"; readonly frames: Frames }
  | { readonly kind: "probe" };

/** Every server answers a request at once, with `more` unless that is all. A failure's `frames` are its reason. */
export type ServerAnswer = [request: number, status: "more" | "done" | "failed" | "probed", frames?: Frames];

/** A session as one server last told it. Of two records, the higher `generation`, `owner` and then `seq` counts. */
export interface SessionRecord {
  readonly pid: string;
  /** Rises each time that the session passes to a member. */
  readonly generation: number;
  readonly owner: string;
  readonly seq: number;
  readonly connected: boolean;
  /** A packed `SessionBody`. Absent if the session cannot be recovered. */
  readonly body?: Uint8Array;
}

export const count: z.ZodNumber = z.int().min(0);
export const room: z.ZodType<RoomName, RoomName> = z.union([z.string(), z.number(), z.null()]);
const rooms = z.array(room);
const bytes = z.instanceof(Uint8Array) as z.ZodType<Uint8Array, Uint8Array>;
const frames = z.union([z.string(), z.array(z.union([z.string(), bytes]))]);
const filter = { rooms, except: rooms };

export const broadcast: Exactly<Broadcast> = z.tuple([z.string(), count, rooms, rooms, count, frames]);
export const sessionRecord: Exactly<SessionRecord> = z.object({
  pid: z.string(),
  generation: count,
  owner: z.string(),
  seq: count,
  connected: z.boolean(),
  body: bytes.optional(),
});

type Exactly<T> = z.ZodType<T, T>;

export const messages: {
  readonly broadcast: Exactly<Broadcast>;
  /** `request` is 0 if no answer is wanted. */
  readonly command: Exactly<[namespace: string, request: number, command: ServerCommand]>;
  readonly answer: Exactly<ServerAnswer>;
  /** Whether the sender runs the adapter from now on. */
  readonly serving: Exactly<boolean>;
  readonly session: Exactly<SessionRecord>;
} = {
  broadcast,
  command: z.tuple([
    z.string(),
    count,
    z.discriminatedUnion("kind", [
      z.object({ kind: z.enum(["join", "leave"]), targets: rooms, ...filter }),
      z.object({ kind: z.literal("disconnect"), close: z.boolean(), ...filter }),
      z.object({ kind: z.literal("fetch"), ...filter }),
      z.object({ kind: z.literal("emit"), frames, flags: count, timeout: z.number(), ...filter }),
      z.object({ kind: z.literal("server-emit"), frames }),
      z.object({ kind: z.literal("probe") }),
    ]),
  ]),
  answer: z.tuple([count, z.enum(["more", "done", "failed", "probed"]), frames.optional()]),
  serving: z.boolean(),
  session: sessionRecord,
};

export const methods: {
  /** Has a session's owner drop its socket, whose client has come to the caller, and give the last record. */
  readonly release: { readonly input: Exactly<string>; readonly output: Exactly<SessionRecord | undefined> };
} = { release: { input: z.string(), output: sessionRecord.optional() } };

export type AdapterScope = Scope<typeof messages, typeof methods>;

export function roomName(room: unknown): RoomName {
  return typeof room === "string" || Number.isFinite(room) ? room as RoomName : null;
}

export function roomNames(rooms: Iterable<unknown> | undefined): RoomName[] {
  const names: RoomName[] = [];
  for (const room of rooms ?? []) names.push(roomName(room));
  return names;
}
