/** G10: between sites, one origin's messages arrive once and in order, or their sender is told. */

/** A message's data: its origin's name, and its place among that origin's messages. */
export type Tag = readonly [origin: string, n: number];

export interface Story {
  readonly name: string;
  readonly site: string;
  /** It ran to the end. Otherwise it crashed or left. */
  readonly survived: boolean;
  /** By `n`, the site that each of its messages was for, or `undefined` for all. */
  readonly sent: readonly (string | undefined)[];
  /** What its snapshot held, and then what was delivered to it. */
  readonly got: readonly Tag[];
  /** What it was told might not arrive. */
  readonly reported: readonly (readonly [site: string, n: number])[];
}

export interface Conditions {
  /** Sites that did not stay one group. Only "once and in order" holds to and from them. */
  readonly split: ReadonlySet<string>;
  /** Those of them whose smaller side could acknowledge nothing. All is owed to them, or its sender must be told. */
  readonly unacknowledged: ReadonlySet<string>;
  /** Whether the limits were tight enough for a message to be given up. */
  readonly tight: boolean;
}

/** One line for each violation. */
export function checkRelay(stories: readonly Story[], { split, unacknowledged, tight }: Conditions): string[] {
  const violations = stories.flatMap((story) => checkOrder(story, stories));
  const survivors = stories.filter(({ survived }) => survived);
  for (const origin of stories) {
    if (split.has(origin.site)) continue;
    const spurious = origin.reported.find(([site]) => !split.has(site));
    if (spurious && !tight) violations.push(`${origin.name} was told of a loss for ${spurious[0]}, within the limits`);
    const numbersAt = ({ got }: Story) => got.filter(([name]) => name === origin.name).map(([, n]) => n);
    // Of an origin that has gone, all is owed that came before a message which its own site delivered.
    const atHome = survivors.filter(({ site }) => site === origin.site).flatMap(numbersAt);
    const owed = origin.survived ? origin.sent.length : tight ? 0 : Math.max(-1, ...atHome) + 1;
    for (const receiver of survivors) {
      if (receiver.site === origin.site || (split.has(receiver.site) && !unacknowledged.has(receiver.site))) continue;
      const accounted = new Set(numbersAt(receiver));
      for (const [site, n] of origin.reported) if (site === receiver.site) accounted.add(n);
      const missing = origin.sent.findIndex((to, n) => n < owed && isFor(to, receiver) && !accounted.has(n));
      if (missing >= 0) violations.push(`${receiver.name} lacks ${origin.name}#${missing}, and nobody was told`);
      const peer = survivors.find(({ site }) => site === receiver.site)!;
      if (String(numbersAt(peer)) === String(numbersAt(receiver))) continue;
      violations.push(`${receiver.name} and ${peer.name} have different messages of ${origin.name}`);
    }
  }
  return violations;
}

function checkOrder(receiver: Story, stories: readonly Story[]): string[] {
  const last = new Map<string, number>();
  for (const [name, n] of receiver.got) {
    const origin = stories.find((story) => story.name === name);
    if (!origin || n >= origin.sent.length || !isFor(origin.sent[n], receiver)) {
      return [`${receiver.name} got ${name}#${n}, which was not sent to it`];
    }
    if (n <= (last.get(name) ?? -1)) return [`${receiver.name} got ${name}#${n} after #${last.get(name)}`];
    last.set(name, n);
  }
  return [];
}

function isFor(to: string | undefined, { site }: Story): boolean {
  return to === undefined || to === site;
}
