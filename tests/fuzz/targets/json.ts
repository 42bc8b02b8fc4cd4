import { json } from "../../../src/wire/codec.ts";
import { codecTarget, PLAIN_VALUES } from "../../wire/samples.ts";
import type { Target } from "../fuzzer.ts";

export default (): Target => codecTarget(json, PLAIN_VALUES);
