import { msgpack } from "../../../src/codec/msgpack.ts";
import type { Target } from "../fuzzer.ts";
import { codecTarget, PLAIN_VALUES } from "../wire_samples.ts";

export default (): Target =>
  codecTarget(msgpack, [
    ...PLAIN_VALUES,
    [undefined, -(2n ** 70n), new Date(1e12), new Date(NaN), "\ud800"],
    new Map<unknown, unknown>([[1, new Set(["a", [2]])], [{ k: 1 }, Uint8Array.of(1, 2)]]),
    [Float64Array.of(1.5), new ArrayBuffer(3), Int16Array.of(-1, 2)],
  ]);
