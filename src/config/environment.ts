/** Turns `MUSTER_*` variables into settings. A variable's name is the key's path in capitals. */
import type { z } from "zod";
import { suggestion } from "../base/spelling.ts";
import { hasComment, unfilled } from "./leftovers.ts";
import { configSchema, fixedPaths, keysOf, type Path, shapeOf } from "./schema.ts";
import { configError, isTable, type SettingsSource, sourceOf, valueAt } from "./source.ts";
import { asBoolean, JSON_TEXT } from "./values.ts";

/** Environment variables by name. */
export type Environment = Readonly<Record<string, string | undefined>>;

const PREFIX = "MUSTER_";
/** Names the configuration file. */
export const FILE_VARIABLE = "MUSTER_CONFIG";
/** What Kubernetes sets in every pod for a service whose name starts with "muster". */
const SERVICE_LINK = /_SERVICE_(HOST|PORT(_\w+)?)=|_PORT_\d+_(TCP|UDP|SCTP)(_[A-Z]+)?=|_PORT=(tcp|udp|sctp):\/\//;
/** Of those, the one that nobody sets by hand, with the name of its service. */
const SERVICE_URL = /^(\w+_)PORT=(?:tcp|udp|sctp):\/\//;
/** After a closing quote, a comment can be nothing else. */
const QUOTED = /^(["'])([^]*?)\1(?:[ \t]+#.*)?$/;

function capitals(key: string): string {
  return key.replace(/([a-z])([A-Z])/g, "$1_$2").replace(/\W/g, "_").toUpperCase();
}

/** The variable that sets a key. The strategies go without the word "discovery". */
export function variableOf(path: Path): string {
  return PREFIX + (path[0] === "discovery" && path.length > 1 ? path.slice(1) : path).map(capitals).join("_");
}

/** A variable's value without the space and quotes that an env file leaves on it. An empty one counts as not set. */
export function readVariable(env: Environment, name: string): string | undefined {
  return env[name]?.trim().replace(QUOTED, "$2").trim() || undefined;
}

/** What is wrong with a value as it was delivered. As in a shell, single quotes make it literal. */
function leftoverIn(delivered: string): string | undefined {
  const [, quote, inner = delivered.trim()] = QUOTED.exec(delivered.trim()) ?? [];
  if (quote === "'") return undefined;
  const fault = unfilled(inner) ??
    (!quote && !JSON_TEXT.test(inner) && hasComment(delivered)
      ? `goes on with "#", which may or may not start a comment: put a comment on a line of its own`
      : undefined);
  return fault && `${fault}. If the text is meant as it is, put single quotes around it, inside the value`;
}

/** One source for each variable. `below` holds the settings so far, whose spelling of a site's name is kept. */
export function environmentSources(env: Environment, below: unknown): SettingsSource[] {
  const faults: string[] = [];
  const setBy = new Map<string, string>();
  const found: { path: Path; name: string; value: string }[] = [];
  const services = Object.entries(env).flatMap(([name, value]) => SERVICE_URL.exec(`${name}=${value}`)?.[1] ?? []);
  for (const name of Object.keys(env).sort()) {
    const value = name.toUpperCase().startsWith(PREFIX) ? readVariable(env, name) : undefined;
    if (value === undefined || name === FILE_VARIABLE) continue;
    const rest = name.startsWith(PREFIX) ? name.slice(PREFIX.length) : "";
    const path = findPath(configSchema, rest, below) ?? findPath(configSchema, `DISCOVERY_${rest}`, below);
    const isOfService = services.some((service) => service !== PREFIX && name.startsWith(service));
    if (SERVICE_LINK.test(`${name}=${value}`) && (!path || isOfService)) continue;
    if (!path) {
      faults.push(`${name} is not a setting: ${suggestion(name, [FILE_VARIABLE, ...fixedPaths().map(variableOf)])}`);
      continue;
    }
    const leftover = leftoverIn(env[name]!);
    if (leftover) faults.push(`${name} ${leftover}`);
    const target = path.join(".").replace(/File$/, "");
    if (setBy.has(target)) faults.push(`${setBy.get(target)} and ${name} both set "${target}": unset one of them`);
    setBy.set(target, name);
    found.push({ path, name, value });
  }
  if (faults.length > 0) throw configError(...faults);
  // A section's parts go over the section, unless it is switched off: a chart sets `MULTICAST_TTL` even then.
  const rank = ({ path, value }: typeof found[number]) => asBoolean(value) === false ? 100 - path.length : path.length;
  return found.sort((a, b) => rank(a) - rank(b)).map(({ path, name, value }) => sourceOf(path, value, name));
}

function findPath(schema: z.ZodType, name: string, below: unknown): Path | undefined {
  const shape = shapeOf(schema);
  /** Each key that the name could start with, as it is spelled in a file and in a variable. */
  let candidates: [key: string, spelled: string, schema: z.ZodType][] = [];
  if (shape.kind === "object") {
    candidates = [...keysOf(shape.fields)].map(([key, field]) => [key, capitals(key), shape.fields[field]]);
  } else if (shape.kind === "record") {
    const words = name.split("_");
    const prefixes = words.map((_, index) => words.slice(0, index + 1).join("_"));
    const known = isTable(below) ? Object.keys(below) : [];
    candidates = [
      ...known.map((key) => [key, capitals(key)]),
      ...prefixes.map((prefix) => [prefix.toLowerCase(), prefix]),
    ].map(([key, spelled]) => [key, spelled, shape.values]);
  }
  for (const [key, spelled, inner] of candidates) {
    if (name === spelled) return [key];
    if (!name.startsWith(`${spelled}_`)) continue;
    const rest = findPath(inner, name.slice(spelled.length + 1), valueAt(below, [key]));
    if (rest) return [key, ...rest];
  }
  return undefined;
}
