/** The numbers of the MessagePack format, and the extension types that carry what it has no form for. */

/** The first byte of a value. A `fix` form holds a length or a small integer in its low bits. */
export const Head = {
  fixmap: 0x80,
  fixarray: 0x90,
  fixstr: 0xa0,
  nil: 0xc0,
  false: 0xc2,
  true: 0xc3,
  bin8: 0xc4,
  bin16: 0xc5,
  bin32: 0xc6,
  ext8: 0xc7,
  ext16: 0xc8,
  ext32: 0xc9,
  float32: 0xca,
  float64: 0xcb,
  uint8: 0xcc,
  uint16: 0xcd,
  uint32: 0xce,
  uint64: 0xcf,
  int8: 0xd0,
  int16: 0xd1,
  int32: 0xd2,
  int64: 0xd3,
  fixext1: 0xd4,
  fixext2: 0xd5,
  fixext4: 0xd6,
  fixext8: 0xd7,
  fixext16: 0xd8,
  str8: 0xd9,
  str16: 0xda,
  str32: 0xdb,
  array16: 0xdc,
  array32: 0xdd,
  map16: 0xde,
  map32: 0xdf,
  negativeFixint: 0xe0,
} as const;

/** The extension types, as unsigned bytes. */
export const Extension = {
  /** One zero byte. */
  undefined: 0,
  /** A sign byte, 1 if negative and else 0, then the big-endian magnitude. */
  bigint: 1,
  /** A MessagePack map, whose keys may be any value. */
  map: 2,
  /** A MessagePack array. */
  set: 3,
  /** Big-endian UTF-16, for a string with a lone surrogate, which UTF-8 cannot hold. It may be an object's key. */
  utf16: 4,
  /** One zero byte. */
  invalidDate: 5,
  /** An index into {@link BINARY_TYPES}, then the content in little-endian order, which all three runtimes use. */
  binary: 6,
  /** The standard's type -1, for every valid Date. */
  timestamp: 0xff,
} as const;

/** The classes of the binary extension. Positions are on the wire, so new ones go at the end. */
export const BINARY_TYPES = [
  ArrayBuffer,
  DataView,
  Int8Array,
  Uint8ClampedArray,
  Int16Array,
  Uint16Array,
  Int32Array,
  Uint32Array,
  Float32Array,
  Float64Array,
  BigInt64Array,
  BigUint64Array,
] as const;
