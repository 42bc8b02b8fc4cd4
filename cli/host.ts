import type { Readable, Writable } from "node:stream";
import type { Adapter } from "../src/base/adapter.ts";
import type { Environment } from "../src/config/environment.ts";
import type { Disk } from "../src/config/source.ts";

/** An output stream, which may be a terminal. */
export type Output = Writable & { readonly isTTY?: boolean; readonly columns?: number };

/** What a command needs of its process. Tests give it other streams and the simulator's adapter. */
export interface Host {
  /** Opens the input, which then keeps the process alive until it is paused. */
  stdin(): Readable & { readonly isTTY?: boolean };
  readonly stdout: Output;
  readonly stderr: Output;
  environment(): Environment;
  /** Where settings and secrets are read. */
  readonly disk: Disk;
  readonly adapter: Adapter;
  /** Aborts on SIGINT or SIGTERM, and when nobody reads the output any more. */
  readonly signal: AbortSignal;
}
