import type { BridgeOptions } from "../bridge/options.ts";
import type { ChannelOptions } from "../api/options.ts";

/** Where `loadConfig` reads. */
export interface ConfigSources {
  /** By default the file that `MUSTER_CONFIG` names, or else none. */
  readonly file?: string | URL;
  /** By default the process's variables. With `{}` none is read. */
  readonly env?: Readonly<Record<string, string | undefined>>;
}

/** Checked settings. What no source sets is absent, so that spreading them overrides nothing else. */
export interface Config {
  /** The name to give `connect`. */
  readonly cluster?: string;
  /** For `new Channel`. */
  readonly options: Omit<ChannelOptions, "messages" | "methods">;
  /** For `admin`. */
  readonly admin?: { readonly token: string | readonly string[] };
  /** For `bridge`. */
  readonly bridge?: BridgeOptions;
  /** Where `muster relay` serves HTTP, and with `tls` HTTPS. */
  readonly relay?: { readonly listen: string; readonly tls?: { readonly cert: string; readonly key: string } };
}
