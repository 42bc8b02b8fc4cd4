/**
 * Brokerless group communication for Deno, Bun and Node: agreed views, reliable ordered messages, calls and state.
 *
 * @module
 */
import { clock } from "./adapters/clock.ts";
import { runtimeAdapter } from "./adapters/detect.ts";
import type { ChannelOptions } from "./src/api/options.ts";
import type { Messages, Methods } from "./src/api/schema.ts";
import { Channel as PortableChannel } from "./src/channel/channel.ts";
import type { Config, ConfigSources } from "./src/config/config.ts";

/**
 * A process's link to a group.
 *
 * ```ts
 * import { Channel } from "@muster/cluster";
 * import { z } from "zod";
 *
 * const channel = new Channel({ messages: { said: z.string() } });
 * channel.on("said", (message) => console.log(message.from.name, message.data));
 * await channel.connect("chat");
 * await channel.send("said", "hello");
 * await channel.close();
 * ```
 */
export class Channel<const M extends Messages = Messages, const C extends Methods = Methods>
  extends PortableChannel<M, C> {
  /** Checks the options. Nothing is opened before `connect`. */
  constructor(options?: ChannelOptions<M, C>) {
    super(options, { clock, loadAdapter: runtimeAdapter });
  }
}

/**
 * Reads a channel's options from a JSON file, and lays the `MUSTER_*` environment variables over them. Rejects as
 * `invalid-config`, with a line for each fault.
 *
 * ```ts
 * import { Channel, loadConfig } from "@muster/cluster";
 *
 * const { cluster = "chat", options } = await loadConfig({ file: "muster.jsonc" });
 * const channel = new Channel({ ...options, logger: console });
 * await channel.connect(cluster);
 * ```
 */
export async function loadConfig(sources?: ConfigSources): Promise<Config> {
  return (await import("./entries/config.ts")).readConfig(sources);
}

export { directory, type DirectoryOptions } from "./src/discovery/directory.ts";
export { dns, type DnsOptions } from "./src/discovery/dns.ts";
export { multicast, type MulticastDiscoveryOptions } from "./src/discovery/multicast.ts";
export { seeds } from "./src/discovery/seeds.ts";
export { MessageError, RemoteError, type UndeliveredMessage, UnreachableError } from "./src/api/errors.ts";
export { type Delivered, type ErrorCode, MusterError } from "./src/base/errors.ts";
export { VERSION } from "./src/base/version.ts";
export { type Codec, json, raw } from "./src/codec/codec.ts";
export { msgpack } from "./src/codec/msgpack.ts";

export type { Adapter, Clock, TlsOptions } from "./src/base/adapter.ts";
export type { ChannelEvent, Discard, Disconnection, Watchable } from "./src/api/events.ts";
export type { Layer, LayerContext, LayerHooks, LayerMessage } from "./src/api/layer.ts";
export type { Member, View } from "./src/api/member.ts";
export type {
  AckOptions,
  AnyMessage,
  CallAllOptions,
  CallContext,
  CallOptions,
  Delivery,
  Message,
  ReplyOptions,
  Result,
  SendOptions,
  SiteAddress,
  SubscribeOptions,
  WaitOptions,
} from "./src/api/message.ts";
export type {
  ChannelOptions,
  ConnectOptions,
  Description,
  Limits,
  Pause,
  PauseOptions,
  ScopeOptions,
  Timeouts,
} from "./src/api/options.ts";
export type {
  AnySchema,
  InputOf,
  Messages,
  Method,
  Methods,
  OutputOf,
  Payload,
  Schema,
  StandardSchema,
} from "./src/api/schema.ts";
export type { LinkStats, RelayStats, SiteStats } from "./src/api/sites.ts";
export type { FetchStateOptions, SavedOptions, StorageOptions, StreamState, ValueState } from "./src/api/state.ts";
export type { QueueStats, Stats, TopicStats, TrafficStats } from "./src/api/stats.ts";
export type { Scope } from "./src/channel/scope.ts";
export type { Status } from "./src/channel/lifecycle.ts";
export type { Config, ConfigSources } from "./src/config/config.ts";
export type { Discovery, DiscoveryContext, Envelope, Search } from "./src/discovery/discovery.ts";
export type { MulticastGroup } from "./src/base/ip_multicast.ts";
export type { Logger } from "./src/base/logger.ts";
