/** The `muster` command, from the source on every runtime. */
import process from "node:process";
import { main } from "../../../cli/mod.ts";

process.exitCode = await main();
