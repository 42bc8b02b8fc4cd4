/** The work that all contestants for locks do alike: take and release distinct names, with many under way. */
import { setup } from "./child.ts";

/** How many locks each process has under way. */
const UNDER_WAY = 64;
let lastNumber = 0;

/** Resolves once `count` locks have been taken and released. `lock` must call `work` while it holds the name. */
export async function lockMany(
  count: number,
  lock: (name: string, work: () => void) => Promise<unknown>,
): Promise<void> {
  const end = lastNumber + count;
  let held = 0;
  const work = (): void => void held++;
  await Promise.all(Array.from({ length: UNDER_WAY }, async () => {
    while (lastNumber < end) await lock(`order-${setup.index}-${++lastNumber}`, work);
  }));
  if (held !== count) throw new Error(`${held} of ${count} locks were granted`);
}
