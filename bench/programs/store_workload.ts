/** The work that all contestants for a store do alike, with values of three fields that a schema checks. */
import { z } from "zod";
import { setup } from "./child.ts";
import { roundTrips } from "./workload.ts";

export const value: z.ZodType<Session, Session> = z.object({ user: z.string(), at: z.number(), admin: z.boolean() });

export interface Session {
  user: string;
  at: number;
  admin: boolean;
}

export interface Store {
  set(key: string, value: Session): Promise<unknown>;
  get(key: string): Session | undefined | Promise<Session | undefined>;
}

/** How many operations each process has under way, and how many keys it writes in turn. */
const UNDER_WAY = 64;
const KEYS = 10_000;
let writes = 0;

export const sessionAt = (at: number): Session => ({ user: "ann@example.com", at, admin: false });
const keyOf = (n: number): string => `session:${setup.index}:${n % KEYS}`;

/** The commands of a contestant. */
export function storeCommands(store: Store): Record<string, (count: never) => unknown> {
  const write = () => store.set(keyOf(writes), sessionAt(writes++));

  /** Of each ten operations, `gets` read a key that has been written. */
  async function operate(count: number, gets: number): Promise<void> {
    let [begun, missing] = [0, 0];
    await Promise.all(Array.from({ length: UNDER_WAY }, async () => {
      while (begun < count) {
        if (begun++ % 10 >= gets || writes < 2 * UNDER_WAY) await write();
        else if (!await store.get(keyOf(begun * 7919 % (writes - UNDER_WAY)))) missing++;
      }
    }));
    if (missing > count / 100) throw new Error(`${missing} of ${count} keys were missing`);
  }

  return {
    write: (count: number) => operate(count, 0),
    mix: (count: number) => operate(count, 9),
    // The first member orders the writes, so its own are the quickest.
    lone: (count: number) => setup.index === setup.members - 1 ? roundTrips(count, write) : null,
  };
}
