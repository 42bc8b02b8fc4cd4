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
