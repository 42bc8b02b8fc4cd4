import type { Member } from "../../api/member.ts";
import type { Backlog } from "./backlog.ts";
import type { GatewayHooks } from "./gateway.ts";
import type { SiteTable } from "./table.ts";

/** This member's own gateway, as the relay's parts see it. */
export interface OwnGateway {
  readonly hooks: GatewayHooks;
  /** Whether a cut has made it a candidate. */
  readonly listed: boolean;
  readonly throttled: boolean;
}

/** What this member knows of the relay at its site. Only `Sites` changes it, and the other parts read it. */
export class SiteState {
  /** By site. */
  readonly backlogs: Map<string, Backlog> = new Map();
  /** The ballot of the last cut that has arrived. */
  epoch = "";
  /** The master first. */
  candidates: readonly Member[] = [];
  /** That of the master, or of the last one. Absent while this member has known no gateway. */
  table: SiteTable | undefined;
  up: ReadonlySet<string> = new Set();
  /** Present while this member runs a bridge. */
  gateway: OwnGateway | undefined;
}
