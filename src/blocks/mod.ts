/**
 * Building blocks on a channel: a shared map, a counter, a leader, locks, `BroadcastChannel` and ports.
 *
 * ```ts
 * import { Channel } from "@muster/cluster";
 * import { ReplicatedMap } from "@muster/cluster/blocks";
 * import { z } from "zod";
 *
 * const channel = new Channel();
 * const users = new ReplicatedMap(channel, "users", { value: z.object({ online: z.boolean() }) });
 * await channel.connect("chat");
 * await users.set("ann", { online: true });
 * ```
 *
 * @module
 */
export { BroadcastChannel } from "./broadcast_channel/broadcast_channel.ts";
export { Counter } from "./counter/counter.ts";
export { Leader, type LeaderOptions, type Term } from "./locks/leader.ts";
export { type Lease, Lock, type LockOptions } from "./locks/lock.ts";
export { type LockInfo, LockManager, type LockManagerSnapshot, type LockRequestOptions } from "./locks/lock_manager.ts";
export type { LockMode, NamedLock } from "./locks/lock_request.ts";
export {
  type Count,
  type MapChange,
  type MapOptions,
  ReplicatedMap,
  type SetOptions,
  type TtlOptions,
} from "./map/map.ts";
export type { Datagram, Port, PortHandle, PortSendOptions } from "./ports/port.ts";
export { Ports, type PortsOptions } from "./ports/ports.ts";
export type { Parent, TimedOptions } from "./common/scopes.ts";
