/** Compares two listings of the API, for what would stop a program that was written against the earlier one. */

/** Today's spellings of types that accept all that the released ones did. */
const WIDENED = [
  ['quorum?: number | "majority"', "quorum?: number"],
  [/\bAnySchema\b/g, "Schema"],
  ['Parameters<EventTarget["addEventListener"]>[2]', "boolean | AddEventListenerOptions"],
  ['Parameters<EventTarget["removeEventListener"]>[2]', "boolean | EventListenerOptions"],
  ["EdgeSubscribeOptions): EdgeSubscription<M, T>", "WaitOptions): AsyncIterableIterator<EdgeEvent<M, T>>"],
  [/^token\?: string \| \(\(context: .*/g, "token: string"],
  ["<M[K]>; readonly topic?: string;", "<M[K]>;"],
  ["grants?: Readonly", "grants: Readonly"],
  [" readonly rate?: number; readonly burst?: number;", ""],
  // Only a map that some member gives a `ttl` or `maxEntries` has these causes.
  ['"sync" | "expired" | "evicted"', '"sync"'],
] as const;

/** The interfaces whose values a program makes, so that they can gain no required member. */
const MADE_BY_PROGRAMS = new RegExp(
  "^interface (\\w+(Options?|Limits|Timeouts|State|Init|Record|History)|Adapter|ChirpContent|ChirpPem|ClientGrant|" +
    "Clock|Codec|ConfigSources|Discovery|History|Layer|LayerHooks|Limits|Logger|Method|Schema|Search|SiteAddress|" +
    "TelemetryApi|Timeouts)\\b",
);

/** By subpath and export: its first line, and then those of its members or overloads. */
function parse(listing: string): Map<string, string[]> {
  const exports = new Map<string, string[]>();
  let [subpath, key] = ["", ""];
  for (const line of listing.split("\n").slice(1).filter(Boolean)) {
    if (line.startsWith("# ")) subpath = line.slice(2);
    else {
      if (line[0] !== " ") key = `${subpath} ${/^(?:(?:class|interface|type) )?([\w$]+)/.exec(line)![1]}`;
      const text = WIDENED.reduce((text, [today, released]) => text.replaceAll(today, released), line.trim());
      exports.set(key, [...exports.get(key) ?? [], text]);
    }
  }
  return exports;
}

/** The parts of `text` between those separators that no bracket encloses. */
function split(text: string, separator: string): string[] {
  const parts = [""];
  for (let at = 0, depth = 0; at < text.length; at++) {
    if ("([{<".includes(text[at])) depth++;
    else if (")]}>".includes(text[at]) && text[at - 1] !== "=") depth--;
    if (depth === 0 && text.startsWith(separator, at)) {
      parts.push("");
      at += separator.length - 1;
    } else parts[parts.length - 1] += text[at];
  }
  return parts;
}

/** A line may gain alternatives in a union, and optional parameters at the end. */
function covers(today: string, released: string): boolean {
  if (today === released) return true;
  if (released.startsWith("type ")) {
    const [[name, now], [releasedName, before]] = [today, released].map((line) => split(line.slice(0, -1), " = "));
    return name === releasedName && split(before, " | ").every((part) => split(now, " | ").includes(part));
  }
  const [call, ...result] = split(released, ": ");
  const [todaysCall, ...todaysResult] = split(today, ": ");
  if (!call.endsWith(")") || !todaysCall.startsWith(call.slice(0, -1)) || `${result}` !== `${todaysResult}`) {
    return false;
  }
  const added = split(todaysCall.slice(call.length - 1, -1), ", ");
  return (call.endsWith("()") || added.shift() === "") && added.every((parameter) => /^\w+\?: /.test(parameter));
}

export function breakingChanges(releasedListing: string, listing: string): string[] {
  const today = parse(listing);
  return [...parse(releasedListing)].flatMap(([name, released]) => {
    const lines = today.get(name) ?? [];
    const lost = released.filter((before) => !lines.some((line) => covers(line, before)));
    const required = MADE_BY_PROGRAMS.test(released[0])
      ? lines.slice(1).filter((line) => !/^\w+\?/.test(line) && !released.some((before) => covers(line, before)))
      : [];
    return [...lost.map((line) => `${name} lost ${line}`), ...required.map((line) => `${name} now requires ${line}`)];
  });
}
