/** Lays the sources over each other, and makes a channel's options of the result. */
import type { z } from "zod";
import { resolveBridgeSettings } from "../bridge/options.ts";
import { resolveSettings } from "../channel/settings.ts";
import { directory, type DirectoryOptions } from "../discovery/directory.ts";
import type { Discovery } from "../discovery/discovery.ts";
import { dns, type DnsOptions } from "../discovery/dns.ts";
import { multicast, type MulticastDiscoveryOptions } from "../discovery/multicast.ts";
import { seeds } from "../discovery/seeds.ts";
import { reasonOf } from "../base/errors.ts";
import { compression, type CompressionOptions } from "../layers/compression.ts";
import { cleanSource } from "./cleaning.ts";
import type { Config } from "./config.ts";
import { type Environment, environmentSources, FILE_VARIABLE, readVariable } from "./environment.ts";
import { fileSource } from "./file.ts";
import { configSchema, type Path } from "./schema.ts";
import { configError, type Disk, isTable, type SettingsSource, valueAt } from "./source.ts";

/** Where settings come from, the weakest first. */
export interface Inputs {
  /** By default the file that the environment names, if any. */
  readonly file?: string;
  readonly env: Environment;
  readonly flags?: readonly SettingsSource[];
  readonly disk: Disk;
}

interface Strategies {
  readonly seeds?: string[];
  readonly dns?: DnsOptions & { readonly name: string } | false;
  readonly multicast?: MulticastDiscoveryOptions | false;
  readonly directory?: DirectoryOptions & { readonly path: string } | false;
}

interface Layers {
  readonly compression?: CompressionOptions | false;
}

type Makers<Section, T> = { [K in keyof Section]-?: (settings: Section[K] & object) => T };

const STRATEGIES: Makers<Strategies, Discovery> = {
  seeds,
  dns: ({ name, ...options }) => dns(name, options),
  multicast,
  directory: ({ path, ...options }) => directory(path, options),
};

/** Throws `invalid-config`, with a line for each fault. */
export function resolveConfig({ env, file = readVariable(env, FILE_VARIABLE), flags = [], disk }: Inputs): Config {
  const faults: string[] = [];
  const applied: SettingsSource[] = [];
  let merged: unknown = {};
  const apply = (source: SettingsSource): void => {
    const value = cleanSource(source, disk, faults);
    applied.push({ ...source, value });
    merged = merge(merged, value);
  };
  if (file !== undefined) apply(fileSource(file, disk));
  [...environmentSources(env, merged), ...flags].forEach(apply);
  if (faults.length > 0) throw configError(...faults);

  const placeOf = (path: Path): string =>
    applied.findLast(({ value }) => valueAt(value, path) !== undefined)?.placeOf(path) ??
      (path.length > 0 ? placeOf(path.slice(0, -1)) : "The configuration");
  const checked = configSchema.safeParse(merged);
  if (!checked.success) {
    const { path, message } = innermost(checked.error.issues[0]);
    const fault = valueAt(merged, path) === undefined ? "is missing: set it too" : `is malformed. ${message}`;
    throw configError(`${placeOf(path)}: "${path.join(".")}" ${fault}`);
  }

  const { $schema: _, cluster, discovery = {}, layers = {}, admin, bridge, relay, ...plain } = checked.data;
  const options = present({
    ...plain,
    discovery: makeAll("discovery", discovery as Strategies, STRATEGIES, placeOf),
    layers: makeAll("layers", layers as Layers, { compression }, placeOf),
  });
  try {
    resolveSettings(options);
  } catch (error) {
    // Such an error quotes the option at fault before any other.
    const quoted = [...reasonOf(error).matchAll(/"([\w.]+)"/g)].map(([, key]) => key.split("."));
    const path = [...quoted, ["ipMulticast"]].find((path) => valueAt(merged, path) !== undefined);
    throw configError(`${placeOf(path ?? [])}: ${reasonOf(error)}`);
  }
  try {
    if (bridge) resolveBridgeSettings(bridge, plain.site as string ?? "");
  } catch (error) {
    const site = /"([^"]+)"/.exec(reasonOf(error).replace('"sites"', ""))?.[1] ?? "";
    throw configError(`${placeOf(["bridge", "sites", site])}: ${reasonOf(error)}`);
  }
  return present({ cluster, options, admin, bridge, relay }) as Config;
}

function present(table: object): object {
  return Object.fromEntries(Object.entries(table).filter(([, value]) => value !== undefined));
}

/** Objects merge key by key. Anything else, a list included, is replaced. */
function merge(below: unknown, above: unknown): unknown {
  if (!isTable(below) || !isTable(above)) return above === undefined ? below : above;
  const keys = new Set([...Object.keys(below), ...Object.keys(above)]);
  return Object.fromEntries([...keys].map((key) => [key, merge(valueAt(below, [key]), valueAt(above, [key]))]));
}

/** Of a union's alternatives, the last is the object. */
function innermost(issue: z.core.$ZodIssue): { path: Path; message: string } {
  const inner = issue.code === "invalid_union" ? issue.errors.at(-1)?.[0] : undefined;
  const { path, message } = inner ? innermost(inner) : { path: [], message: issue.message };
  return { path: [...issue.path.map(String), ...path], message };
}

/** Makes what a section switches on. Gives `undefined` when that is nothing, which leaves the channel's default. */
function makeAll<Section, T>(
  section: string,
  given: Section,
  makers: Makers<Section, T>,
  placeOf: (path: Path) => string,
): T[] | undefined {
  const made = (Object.keys(makers) as (keyof Section & string)[]).flatMap((key) => {
    try {
      return given[key] ? [makers[key](given[key] as never)] : [];
    } catch (error) {
      throw configError(`${placeOf([section, key])}: "${section}.${key}" is malformed. ${reasonOf(error)}`);
    }
  });
  return made.length > 0 ? made : undefined;
}
