/** What the fuzz targets of the wire's parsers share. */
import { type ErrorCode, MusterError } from "../../src/base/errors.ts";
import type { Codec } from "../../src/codec/codec.ts";
import { WireMessage } from "../../src/wire/mod.ts";
import { assertEquals } from "../support/assert.ts";
import type { Target } from "./fuzzer.ts";

const [source, destination] = ["00000000000000a1", "00000000000000b2"];
const said = new WireMessage({ source, number: 1, type: "said", payload: Uint8Array.of(1, 2, 3) });

export const SAMPLE_MESSAGES: readonly WireMessage[] = [
  said,
  said.copy({ number: 2, headers: { a: "b", größe: "" }, flags: { ack: "handled", replyTo: `${destination}-9` } }),
  said.copy({ number: 2 ** 40, kind: "request", destination, scope: "/map", flags: { stack: true } }),
  said.copy({
    encoding: "layered",
    delivery: "total",
    flags: { encoding: 0, layers: [["zip", true, 9], ["x", false]] },
  }),
  said.error("no luck", { source: destination }),
  said.copy({ flags: { topic: "room/1" } }),
  said.copy({ flags: { topic: "größe/".repeat(9) } }),
];

export const PLAIN_VALUES: readonly unknown[] = [
  { text: 'größe "😀"\n', list: [1, -200, 70_000, 2 ** 40, 0.5, 1e300], inner: { yes: true, none: null } },
  [[[[], {}]], { _proto__: "x".repeat(40) }],
];

/** False if `parse` throws a `MusterError` with one of these codes. Anything else that it throws is a finding. */
export function accepts(codes: readonly ErrorCode[], parse: () => void): boolean {
  try {
    parse();
    return true;
  } catch (error) {
    if (error instanceof MusterError && codes.includes(error.code)) return false;
    throw error;
  }
}

/** Whatever a codec accepts must encode again, to bytes that no further round changes. */
export function codecTarget(codec: Codec, values: readonly unknown[]): Target {
  return {
    samples: values.map((value) => codec.encode(value)),
    run(input) {
      let value: unknown;
      if (!accepts(["invalid-data", "too-large"], () => value = codec.decode(input))) return false;
      const bytes = codec.encode(value);
      assertEquals(codec.encode(codec.decode(bytes)), bytes);
      return true;
    },
  };
}
