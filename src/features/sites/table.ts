/** The sites that a gateway serves. It is part of the gateway's note, so that all members learn it at one cut. */
import { z } from "zod";
import { duration, name } from "../../base/checks.ts";
import { msgpack } from "../../codec/msgpack.ts";
import type { Cut } from "../../wire/control.ts";

/** What all members must agree on to keep the same backlog. The master's counts. */
export interface SiteTable {
  /** The name of this site. */
  readonly home: string;
  readonly sites: readonly SiteEntry[];
  readonly holdMs: number;
  readonly backlogBytes: number;
}

export interface SiteEntry {
  readonly name: string;
  readonly via?: string;
  /** The types of the multicasts that it gets. By default all. */
  readonly types?: readonly string[];
}

/** A member's offer to be a gateway. */
export interface Candidacy {
  /** Differs between the bridges that a member runs one after another. */
  readonly serial: number;
  readonly table: SiteTable;
}

const schema: z.ZodType<{ gateway?: Candidacy }> = z.object({
  gateway: z.object({
    serial: z.int(),
    table: z.object({
      home: name,
      sites: z.array(z.object({ name, via: name.optional(), types: z.array(name).optional() })),
      holdMs: duration,
      backlogBytes: z.int().min(0),
    }),
  }).optional(),
});

/** By member id, oldest first. An unreadable note offers nothing. */
export function candidaciesOf({ members, notes }: Cut): Map<string, Candidacy> {
  const candidacies = new Map<string, Candidacy>();
  members.forEach(({ id, observer }, rank) => {
    if (observer || notes[rank].length === 0) return;
    try {
      const { gateway } = schema.parse(msgpack.decode(notes[rank]));
      if (gateway) candidacies.set(id, gateway);
    } catch {
      // It is still a member.
    }
  });
  return candidacies;
}
