/** What each member says about its states in a view change. Every member gets all notes, with the cut. */
import { z } from "zod";
import type { Ballot } from "../../wire/ballot.ts";
import { msgpack } from "../../codec/msgpack.ts";
import type { Footing, Version } from "./version.ts";

/** One member's copy of the states of one scope. */
export interface ScopeNote {
  readonly scope: string;
  /** Differs between scopes of one name that a member opens one after another. */
  readonly serial: number;
  /**
   * - `current`: it has every update of its side.
   * - `fetching`: it will have, once `providers` have sent their snapshots.
   * - `stale`: it lost a merge or is blank, and no transfer is under way.
   */
  readonly status: "current" | "fetching" | "stale";
  /** It has never been set in this connection. */
  readonly blank: boolean;
  /** The states that it has. */
  readonly names: readonly string[];
  /** Those that it wants from another member even if it is current. */
  readonly wants: readonly string[];
  /** Those that have a `merge` function. */
  readonly merges: readonly string[];
  readonly providers: readonly string[];
  /** Members that have failed to provide. */
  readonly avoid: readonly string[];
  /** The name or id of the member to ask first. */
  readonly prefer?: string;
  /** The epoch in which it was last current. Copies with the same origin are equal. */
  readonly origin: Ballot;
  readonly version: Version;
  readonly footing: Footing;
  readonly updated: boolean;
  /** Its member was excluded because it did not run. */
  readonly stalled: boolean;
}

const texts = z.array(z.string());
const moment = { history: z.string(), atMs: z.number() };
const schema: z.ZodType<{ scopes: ScopeNote[] }> = z.object({
  scopes: z.array(z.object({
    scope: z.string(),
    serial: z.int(),
    status: z.enum(["current", "fetching", "stale"]),
    blank: z.boolean(),
    names: texts,
    wants: texts,
    merges: texts,
    providers: texts,
    avoid: texts,
    prefer: z.string().optional(),
    origin: z.string(),
    version: z.object({ epoch: z.string(), position: z.number(), ...moment }),
    footing: z.object({ witnessed: z.string(), ...moment }),
    updated: z.boolean(),
    stalled: z.boolean(),
  })),
});

/** An unreadable note counts as one without states. */
export function decodeNote(bytes: Uint8Array): ScopeNote[] {
  try {
    return bytes.length > 0 ? schema.parse(msgpack.decode(bytes)).scopes : [];
  } catch {
    return [];
  }
}
