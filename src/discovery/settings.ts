/** Throws a `TypeError` that names an option which `strategy` does not have. */
export function checkKeys(strategy: string, options: unknown, known: readonly string[]): void {
  const list = known.join(", ");
  if (typeof options !== "object" || options === null) {
    throw new TypeError(`The options of ${strategy}() are an object with any of ${list}`);
  }
  const unknown = Object.keys(options).find((key) => !known.includes(key));
  if (unknown !== undefined) throw new TypeError(`${strategy}() has no option "${unknown}": use ${list}`);
}

/** Throws a `RangeError` unless `value` is a duration that a timer can wait. */
export function checkDuration(strategy: string, name: string, value: number): void {
  if (typeof value === "number" && value > 0 && value < 2 ** 31) return;
  throw new RangeError(`"${name}" of ${strategy}() is a number of milliseconds above 0, not ${String(value)}`);
}
