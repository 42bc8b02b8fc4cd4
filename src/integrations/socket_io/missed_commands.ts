/**
 * `socketsJoin`, `socketsLeave` and `disconnectSockets` reach no session that is without a socket, or whose server is
 * dying. It must not come back as it was, say in a room that it was put out of. So each leaves a trace in the log.
 */
import { type Broadcast, LOCAL, type RoomName, type SocketCommand, TRACE } from "./messages.ts";

/** Its rooms and exclusions are the command's, so it matches the same sessions. Its frames are the kind and targets. */
export function traceOf(namespace: string, command: SocketCommand, isLocal: boolean): Broadcast {
  const targets = command.kind === "disconnect" ? [] : command.targets;
  const frames = [command.kind, ...targets.map((room) => JSON.stringify(room))];
  return [namespace, 0, command.rooms, command.except, TRACE | (isLocal ? LOCAL : 0), frames];
}

/** Whether the command of a trace would change a socket that is in these rooms. */
export function wouldChange([, , , , , [kind, ...targets]]: Broadcast, rooms: readonly RoomName[]): boolean {
  if (kind === "disconnect") return true;
  const joined = new Set<unknown>(rooms.map((room) => JSON.stringify(room)));
  return targets.some((target) => joined.has(target) === (kind === "leave"));
}
