/** Tells objects whose content is their own properties from objects that would arrive hollow. */

const holdsOnlyMethods = new WeakMap<object, boolean>();

/**
 * Whether a value can travel as its own enumerable properties: a plain object, or an instance of a class of fields and
 * methods. No fields, a getter, an iterator, a tag or a `toJSON` each suggest content that lies elsewhere.
 */
export function isRecord(value: object): value is Record<string, unknown> {
  const prototype = Object.getPrototypeOf(value);
  if (prototype === Object.prototype || prototype === null) return true;
  // Test runners make plain objects in another realm, which has its own Object.prototype.
  if (isObjectPrototype(prototype)) return true;
  return isTransparent(prototype) && Object.keys(value).length > 0;
}

/** Names a value's type for an error: "a function", "an instance of RegExp". */
export function describeType(value: unknown): string {
  if (value === undefined || value === null) return String(value);
  if (typeof value !== "object") return `a ${typeof value}`;
  if (Array.isArray(value)) return "an array";
  const name = Object.getPrototypeOf(value)?.constructor?.name;
  return typeof name === "string" && name !== "" && name !== "Object" ? `an instance of ${name}` : "an object";
}

/** Whether a value is a Uint8Array or a Buffer, of any realm. */
export function isBytes(value: unknown): value is Uint8Array {
  return value instanceof Uint8Array ||
    ArrayBuffer.isView(value) && (value as Uint8Array)[Symbol.toStringTag] === "Uint8Array";
}

/** Whether a value is a Date, of any realm. */
export function isDate(value: object): value is Date {
  return value instanceof Date || isForeign(value, "Date", () => Date.prototype.getTime.call(value));
}

/** Whether a value is a Map, of any realm. */
export function isMap(value: object): value is Map<unknown, unknown> {
  return value instanceof Map || isForeign(value, "Map", () => Map.prototype.has.call(value, 0));
}

/** Whether a value is a Set, of any realm. */
export function isSet(value: object): value is Set<unknown> {
  return value instanceof Set || isForeign(value, "Set", () => Set.prototype.has.call(value, 0));
}

/** Whether a value is of `type`, which is ArrayBuffer or a class of its views, in any realm. */
export function isBinary(value: object, type: { new (...args: never): object; readonly name: string }): boolean {
  if (value instanceof type) return true;
  const check = () => ArrayBuffer.isView(value) || Reflect.get(ArrayBuffer.prototype, "byteLength", value);
  return isForeign(value, type.name, check);
}

/** Any object can claim a tag, but a method of the class, which `check` calls, throws for all but a true instance. */
function isForeign(value: object, tag: string, check: () => unknown): boolean {
  if (Object.prototype.toString.call(value) !== `[object ${tag}]`) return false;
  try {
    check();
    return true;
  } catch {
    return false;
  }
}

function isObjectPrototype(prototype: object): boolean {
  return Object.getPrototypeOf(prototype) === null && Object.hasOwn(prototype, "isPrototypeOf");
}

function isTransparent(prototype: object | null): boolean {
  if (prototype === null || isObjectPrototype(prototype)) return true;
  let verdict = holdsOnlyMethods.get(prototype);
  if (verdict === undefined) {
    const isPlainMethod = (key: string | symbol) =>
      key !== "toJSON" && key !== "valueOf" && key !== Symbol.iterator && key !== Symbol.asyncIterator &&
      typeof Object.getOwnPropertyDescriptor(prototype, key)?.value === "function";
    verdict = Reflect.ownKeys(prototype).every(isPlainMethod) && isTransparent(Object.getPrototypeOf(prototype));
    holdsOnlyMethods.set(prototype, verdict);
  }
  return verdict;
}
