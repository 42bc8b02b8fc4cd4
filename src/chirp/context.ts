import type { Adapter } from "../base/adapter.ts";
import type { Fail } from "../base/guard.ts";
import type { Logger } from "../base/logger.ts";
import type { Handshake } from "./frame.ts";
import type { Identities } from "./identities.ts";
import type { Requests } from "./requests.ts";
import type { ChirpSettings } from "./settings.ts";
import type { ChirpMessage } from "./types.ts";

/** What the parts of one node share. */
export interface NodeContext {
  readonly adapter: Adapter;
  /** Takes the rejection of a promise that nobody awaits, and closes the node. */
  readonly fail: Fail;
  readonly settings: ChirpSettings;
  readonly logger: Required<Logger>;
  readonly self: Handshake;
  readonly identities: Identities;
  readonly requests: Requests;
  readonly receive?: (message: ChirpMessage) => unknown;
  /** Logs what a peer did wrong, at a rate that the peer cannot raise. */
  complain(text: string): void;
}
