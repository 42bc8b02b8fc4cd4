/** Judges a run of topics by what its programs could see. Every `at` is a tick of one counter, which orders all events. */

export interface Subscription {
  readonly scope: string;
  readonly key: string;
  readonly madeAt: number;
  resolvedAt: number;
  endedAt: number;
}

export interface Sent {
  readonly from: Life;
  readonly at: number;
  readonly scope: string;
  readonly topic: string;
  readonly total: boolean;
  /** It is for other sites too. */
  readonly crosses: boolean;
  /** The ids in its sender's view. */
  readonly view: readonly string[];
  /** The ids of the members that said that they had handled it. */
  handledBy?: readonly string[];
  failed?: boolean;
}

export interface Delivery {
  readonly sent: Sent;
  readonly at: number;
  readonly ms: number;
  readonly scope: string;
  readonly topic: string | undefined;
}

/** One connection of one channel. */
export interface Life {
  readonly id: string;
  readonly name: string;
  readonly site: string;
  /** Of its first view. */
  readonly bornAt: number;
  /** The channel's, and so shared by all its lives. */
  readonly subscriptions: readonly Subscription[];
  readonly got: Delivery[];
  /** Each time that it saw a member leave. */
  readonly losses: { readonly id: string; readonly at: number; readonly ms: number }[];
  survived: boolean;
}

/** A member's code hears of a view a moment after the member has installed it. */
const VIEW_LAG_MS = 50;

export function covers({ scope, key }: Pick<Subscription, "scope" | "key">, sent: Pick<Sent, "scope" | "topic">) {
  return scope === sent.scope && (key.endsWith("*") ? sent.topic.startsWith(key.slice(0, -1)) : key === sent.topic);
}

/** `split` has the sites that did not stay one group. `owed` counts the deliveries that a guarantee called for. */
export function checkTopics(lives: readonly Life[], sends: readonly Sent[], split: ReadonlySet<string>) {
  const violations: string[] = [];
  const owed = { here: 0, abroad: 0 };
  for (const life of lives) {
    const fault = (sent: Sent, what: string) =>
      violations.push(`${life.name} ${what}: #${sends.indexOf(sent)} of ${sent.from.name}, on ${sent.topic}`);
    const isRelayed = ({ from }: Sent) => from.site !== life.site;
    const isCovered = (sent: Sent) => !isRelayed(sent) || !(split.has(life.site) || split.has(sent.from.site));
    const oneStream = (a: Sent, b: Sent) =>
      a.from === b.from && a.scope === b.scope && (a.total === b.total || isRelayed(a));

    life.got.forEach(({ sent, at, scope, topic }, index) => {
      if (topic !== sent.topic || scope !== sent.scope) fault(sent, `got it as ${topic} in "${scope}"`);
      if (isRelayed(sent) && !sent.crosses) fault(sent, "got what was to stay at its site");
      if (!life.subscriptions.some((one) => covers(one, sent) && one.madeAt < at && at < one.endedAt)) {
        fault(sent, "got what is outside its topics");
      }
      const before = life.got.findLast((other, i) => i < index && oneStream(other.sent, sent))?.sent;
      if (before && before.at >= sent.at && isCovered(sent)) {
        fault(sent, before === sent ? "got a repeat" : "got out of order");
      }
    });

    for (const sent of sends) {
      const has = life.got.some((delivery) => delivery.sent === sent);
      if (!has && sent.handledBy?.includes(life.id)) fault(sent, "acknowledged what it never got");
      if (sent.failed || !isCovered(sent)) continue;
      if (isRelayed(sent) ? !sent.crosses || life.bornAt > sent.at : !sent.view.includes(life.id)) continue;
      // It is due by the next one in its stream, or else by the end.
      const next = life.got.find((other) => other.sent.at >= sent.at && oneStream(other.sent, sent));
      if (!next && !(life.survived && sent.from.survived)) continue;
      const [dueAt, dueMs] = next ? [next.at, next.ms + VIEW_LAG_MS] : [Number.MAX_VALUE, Infinity];
      const lost = (by: Life, other: Life) =>
        by.losses.some(({ id, at, ms }) => id === other.id && at > sent.at && ms <= dueMs);
      if (lost(life, sent.from) || lost(sent.from, life)) continue;
      if (!life.subscriptions.some((one) => covers(one, sent) && one.resolvedAt < sent.at && one.endedAt > dueAt)) {
        continue;
      }
      owed[isRelayed(sent) ? "abroad" : "here"]++;
      if (!has) fault(sent, "missed");
    }
  }
  return { violations: [...violations, ...checkTotalOrder(lives.filter(({ site }) => !split.has(site)))], owed };
}

function checkTotalOrder(lives: readonly Life[]): string[] {
  const orders = lives.filter(({ survived }) => survived).map((life) => {
    return {
      life,
      order: life.got.map(({ sent }) => sent).filter(({ total, from }) => total && from.site === life.site),
    };
  });
  return orders.flatMap((a, index) =>
    orders.slice(0, index).flatMap((b) => {
      const [ofA, ofB] = [[a, b], [b, a]].map(([x, y]) => x.order.filter((sent) => y.order.includes(sent)));
      return ofA.every((sent, i) => sent === ofB[i]) ? [] : `${a.life.name} and ${b.life.name} differ in total order`;
    })
  );
}
