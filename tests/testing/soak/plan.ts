import type { NetworkConditions, Random } from "../../../src/testing/mod.ts";

/** Short, so that a run is cheap, and in about the same proportions as the defaults. */
export const TIMEOUTS = {
  heartbeat: 75,
  suspect: 300,
  discover: 150,
  join: 60,
  leave: 600,
  overdraft: 150,
  overload: 700,
  evict: 2000,
};

export const QUEUE_BYTES = 32 * 1024;
/** No single send, batches included, takes more credit. */
const LARGEST_SEND_BYTES = 24 * 1024;

export const FAULT_KINDS = [
  "partition",
  "block",
  "heal",
  "crash",
  "powerOff",
  "stall",
  "reset",
  "leave",
  "reconnect",
  "lossBurst",
  "forget",
  "proxy",
  "sendLimit",
  "muffle",
  "cut",
] as const;
export type FaultKind = typeof FAULT_KINDS[number];

/** These silence nobody who lives. */
export const CLEAN_FAULTS: readonly string[] = ["crash", "powerOff", "reset", "leave", "reconnect", "cut"];

/** What one seed is about. Each run turns on only some features, since one left on everywhere would mask others. */
export interface Plan {
  readonly size: number;
  readonly observers: number;
  readonly transport: "tcp" | "udp";
  /** The slots that are empty at the start. */
  readonly vacant?: readonly number[];
  readonly quorum: number | "majority" | undefined;
  /** The slot whose members lack the `quorum` option that the others have. */
  readonly slotWithoutQuorum?: number;
  readonly windowBytes: number;
  readonly network: Partial<NetworkConditions>;
  /** Those of `FAULT_KINDS`, and those that a workload brings. */
  readonly faults: readonly string[];
  /** The chance that a fault is followed by one that waits for a step of the view change. */
  readonly aiming: number;
  readonly stormMs: number;
  /** Whether the storm ends in broken links that last, before the calm. */
  readonly standoff: boolean;
}

export function makePlan(random: Random): Plan {
  const size = random.pick(random.chance(0.85) ? [2, 3, 3, 4, 4, 5] : [6, 7, 8, 9]);
  const observers = random.chance(0.25) ? random.integer(1, Math.ceil(size / 3)) : 0;
  const often = (most: number) => random.chance(0.6) ? Math.round(random.between(0, most) * 100) / 100 : 0;
  return {
    size,
    observers,
    transport: random.pick(["tcp", "udp"]),
    quorum: random.chance(0.4) ? Math.floor((size - observers) / 2) + 1 : undefined,
    windowBytes: random.pick([4096, 16_384, 1 << 20]),
    network: {
      delay: random.pick([0.1, 0.5, 3]),
      jitter: random.pick([0, 0.5, 4]),
      loss: often(0.2),
      duplication: often(0.1),
      reordering: often(0.2),
      reorderDelay: random.pick([5, 40, 400]),
      splitting: often(0.3),
      bufferBytes: random.pick([8192, 212_992, 212_992]),
      retransmit: 50,
      mtu: 1472,
    },
    faults: someOf(random, random.chance(0.25) ? CLEAN_FAULTS : FAULT_KINDS),
    aiming: random.pick([0, 0.5, 0.9]),
    stormMs: random.pick([400, 700, 1200]),
    standoff: random.chance(0.1),
  };
}

/** The most that a member's queues may hold, from the stated rules of flow control. */
export function queueLimits(
  { size, windowBytes }: Pick<Plan, "size" | "windowBytes">,
  { queueBytes = QUEUE_BYTES, largestSendBytes = LARGEST_SEND_BYTES, pendingCalls = 100_000 } = {},
): Record<string, number> {
  const waitingBytes = queueBytes + largestSendBytes;
  // A window may be overdrawn by its own size, and admits a send of any size while it has any room.
  const oneWindow = 2 * windowBytes + largestSendBytes;
  // One for the group and one for each member. A member that leaves also sends all that waits.
  const oneSender = (size + 1) * oneWindow + waitingBytes;
  const allSenders = size * (2 * oneWindow + waitingBytes);
  return {
    waitingSends: queueBytes / 256,
    waitingBytes,
    windowBytes: oneSender,
    unackedBytes: oneSender,
    heldBytes: allSenders,
    unconsumedBytes: allSenders,
    pendingCalls,
  };
}

/** Some of `items`, and at least one. */
export function someOf<T>(random: Random, items: readonly T[]): T[] {
  return random.shuffle(items).slice(0, random.integer(1, items.length));
}
