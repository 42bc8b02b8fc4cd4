/** `npm run traces` rewrites the text files in tests/traces. A test fails while one is out of date. */
import { writeFileSync } from "node:fs";
import { fileOf, record, TRACE_NAMES } from "../tests/traces/stories.ts";

for (const name of TRACE_NAMES) writeFileSync(fileOf(name), await record(name));
