/** Numbers, times and names as the page writes them. */
const UNITS = ["B", "KiB", "MiB", "GiB", "TiB"];
const MOST_NAMES = 5;
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

export function count(value: number): string {
  return compact.format(value);
}

export function plural(value: number, noun: string): string {
  return `${value.toLocaleString("en")} ${noun}${value === 1 ? "" : "s"}`;
}

export function bytes(value: number): string {
  const power = Math.min(UNITS.length - 1, Math.floor(Math.log2(Math.max(value, 1)) / 10));
  const amount = value / 1024 ** power;
  return `${Number(amount.toFixed(amount < 10 && power > 0 ? 1 : 0))} ${UNITS[power]}`;
}

export function timeOfDay(time: number): string {
  return new Date(time).toLocaleTimeString([], { hourCycle: "h23" });
}

export function listed(names: readonly string[]): string {
  const more = names.length - MOST_NAMES;
  return names.slice(0, MOST_NAMES).join(", ") + (more > 0 ? ` and ${more} more` : "");
}

export function shorten(text: string, most: number): string {
  const letters = [...text];
  return letters.length > most ? `${letters.slice(0, most - 1).join("")}…` : text;
}

/** Shortens a name so that it still differs from `others`: pods share their start, and hosts often their end. */
export function shortenAmong(name: string, others: readonly string[], most: number): string {
  const letters = [...name];
  const shared = Math.max(0, ...others.map((other) => other === name ? 0 : sharedStart(letters, [...other])));
  if (letters.length <= most || shared < most - 1) return shorten(name, most);
  const head = Math.floor(most / 3);
  const room = most - head - 1;
  // The end of the name if it differs within that, and otherwise the place where it differs.
  const rest = letters.length - shared <= room ? letters.slice(-room) : letters.slice(shared - 1);
  return `${letters.slice(0, head).join("")}…${shorten(rest.join(""), room)}`;
}

function sharedStart(a: readonly string[], b: readonly string[]): number {
  const index = a.findIndex((letter, i) => letter !== b[i]);
  return index < 0 ? a.length : index;
}
