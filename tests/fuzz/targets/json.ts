import { json } from "../../../src/codec/codec.ts";
import type { Target } from "../fuzzer.ts";
import { codecTarget, PLAIN_VALUES } from "../wire_samples.ts";

export default (): Target => codecTarget(json, PLAIN_VALUES);
