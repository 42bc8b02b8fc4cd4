/** What every command is given, and the settings that it draws from flags, variables and a file. */
import { DEFAULT_RANGE, formatAddress, parseAddress } from "../src/base/address.ts";
import type { ChannelOptions } from "../src/api/options.ts";
import type { Config } from "../src/config/config.ts";
import { resolveConfig } from "../src/config/resolve.ts";
import { type Disk, sourceOf } from "../src/config/source.ts";
import type { Discovery } from "../src/discovery/discovery.ts";
import { parseAdvertise, parseBind } from "../src/transport/binding.ts";
import type { Host } from "./host.ts";
import type { Terminal } from "./terminal.ts";

/** The cluster of the demo, which is therefore every command's default. */
export const DEFAULT_CLUSTER = "chat";

/** The flags that set a key of the configuration, and that key. */
export const SETTING_FLAGS: readonly (readonly [flag: string, key: string, help: string])[] = [
  ["--cluster <name>", "cluster", `the cluster to join (default: "${DEFAULT_CLUSTER}")`],
  ["--name <name>", "name", "what the others see this process as"],
  ["--bind <host:port>", "bind", "where to listen for members"],
  ["--advertise <host>", "advertise", "where the others reach this process"],
  ["--seeds <addresses>", "discovery.seeds", "find members at these addresses, parted by commas"],
  ["--dns <name>", "discovery.dns", "find members under a DNS name"],
  ["--multicast", "discovery.multicast", "find members by IP multicast"],
  ["--directory <folder>", "discovery.directory", "find members through a shared folder"],
  ["--transport <name>", "transport", "tcp or udp"],
  ["--secret-file <file>", "secretFile", "the file with the cluster's secret"],
  ["--insecure", "insecure", "allow a network with neither a secret nor TLS"],
];

/** A setting from the command line. */
export interface Assignment {
  readonly flag: string;
  readonly key: string;
  readonly value: unknown;
}

/** One run of one command. */
export interface Invocation {
  readonly command: string;
  readonly host: Host;
  readonly terminal: Terminal;
  readonly file: string | undefined;
  readonly assignments: readonly Assignment[];
  readonly verbose: boolean;
}

/** A configuration whose options are ready for a channel of this process. */
export interface Setup extends Config {
  readonly cluster: string;
}

/** The settings are worked out more than once, and a file may be a pipe, which gives its bytes only to the first read. */
export function readingOnce(disk: Disk): Disk {
  const contents = new Map<string, Uint8Array>();
  return {
    resolve: (file, path) => disk.resolve(file, path),
    read(path) {
      if (!contents.has(path)) contents.set(path, disk.read(path));
      return contents.get(path)!;
    },
  };
}

/** The settings of a member that takes a full part. */
export function asMember({ host, terminal, file, assignments, verbose }: Invocation): Setup {
  const flags = assignments.map(({ flag, key, value }) => sourceOf(key.split("."), value, flag));
  const config = resolveConfig({ file, env: host.environment(), flags, disk: host.disk });
  const options = { ...config.options, adapter: host.adapter, logger: terminal.logger(verbose) };
  return { ...config, cluster: config.cluster ?? DEFAULT_CLUSTER, options };
}

/**
 * The settings of an observer. Its file and variables are often those of a member on the same host, so it takes neither
 * that member's identity nor its port, unless a flag says so.
 */
export function asObserver(invocation: Invocation): Setup {
  const isOwn = ({ key }: Assignment) => ["name", "bind", "advertise"].includes(key);
  const flagged = (key: string) => invocation.assignments.some((assignment) => assignment.key === key);
  const { options: { meta: _, quorum: __, founders: ___, ...given }, ...rest } = asMember(invocation);
  const members = asMember({ ...invocation, assignments: invocation.assignments.filter((it) => !isOwn(it)) }).options;
  const withoutPort = (place: string) => place.replace(/(?<=^[^:]*|\]|\/\d+):\d+(-\d+)?$/, "");
  const inherited = flagged("bind") || !given.advertise ? undefined : withoutPort(given.advertise);
  const port = portOf(members) || portOf(given) || DEFAULT_RANGE.first;
  const options: ChannelOptions = {
    ...given,
    observer: true,
    name: flagged("name") ? given.name : `muster-${invocation.command}`,
    bind: flagged("bind") ? given.bind : `${withoutPort(given.bind ?? DEFAULT_RANGE.host)}:0`,
    advertise: flagged("advertise") ? given.advertise : inherited || undefined,
    discovery: given.discovery && [given.discovery].flat().map((strategy) => seekingPort(strategy, port)),
  };
  return { ...rest, options };
}

function portOf({ bind, advertise }: ChannelOptions): number {
  return (advertise && parseAdvertise(advertise).port) || (bind ? parseBind(bind).first : 0);
}

/** `dns`, and a seed without a port, look for the others at this process's own port, which is here not theirs. */
function seekingPort(strategy: Discovery, port: number): Discovery {
  return !["dns", "seeds"].includes(strategy.describe().name) ? strategy : {
    describe: () => strategy.describe(),
    start: (context) =>
      strategy.start({ ...context, address: formatAddress({ ...parseAddress(context.address), port }) }),
  };
}
