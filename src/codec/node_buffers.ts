/** Node's Buffer, which all three runtimes have and a browser lacks. Users' schemas may ask for it by name. */

interface BufferClass {
  from(buffer: ArrayBufferLike, byteOffset: number, length: number): Uint8Array;
}

const NodeBuffer = (globalThis as { Buffer?: BufferClass }).Buffer;

/** A decoded value with a Buffer over the memory of each Uint8Array. What holds none is returned as it is. */
export function asNodeBuffers(value: unknown): unknown {
  if (!NodeBuffer || typeof value !== "object" || value === null) return value;
  if (value instanceof Uint8Array) return NodeBuffer.from(value.buffer, value.byteOffset, value.length);
  const rebuilt = <T>(items: T[], build: (items: T[]) => unknown): unknown => {
    const converted = items.map((item) => asNodeBuffers(item) as T);
    return converted.every((item, index) => Object.is(item, items[index])) ? value : build(converted);
  };
  if (Array.isArray(value)) return rebuilt(value, (items) => items);
  if (value instanceof Set) return rebuilt([...value], (items) => new Set(items));
  if (value instanceof Map) return rebuilt([...value], (entries) => new Map(entries));
  return Object.getPrototypeOf(value) === Object.prototype ? rebuilt(Object.entries(value), Object.fromEntries) : value;
}
