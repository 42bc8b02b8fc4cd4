/**
 * G2: one sender's `fifo` and `total` multicasts arrive in send order, without gaps while both stay in one group, and
 * so do its unicasts to one member. `unordered` messages arrive too, and `flush` orders one message after another.
 */
import type { History } from "./history.ts";
import {
  hears,
  isOrdered,
  type Life,
  livesOf,
  losesQuorum,
  nameOf,
  rests,
  type Sent,
  type Stay,
  viewOf,
} from "./ledger.ts";

export function checkFifo(history: History): string[] {
  const lives = livesOf(history);
  const violations: string[] = [];
  for (const sender of lives) {
    const flushed = flushedBefore(sender);
    for (const receiver of lives) {
      const meant = sender.sends.filter((message) => hears(receiver, message));
      const multicasts = meant.filter((message) => !message.record.to);
      const unicasts = meant.filter((message) => message.record.to);
      violations.push(...overtakings(receiver, meant.filter(isOrdered), flushed));
      for (const together of stretches(sender, receiver)) {
        violations.push(...gaps(history, together, multicasts), ...gaps(history, together, unicasts));
      }
    }
  }
  return violations;
}

/** For each send, how many earlier ones a finished `flush` had covered. */
function flushedBefore(sender: Life): number[] {
  const counts: number[] = [];
  let covered = 0;
  for (const event of sender.member.events) {
    if (event.kind === "flushed") covered = Math.max(covered, event.sends);
    else if (event.kind === "send") counts.push(covered);
  }
  return counts;
}

function overtakings(receiver: Life, ordered: readonly Sent[], flushed: readonly number[]): string[] {
  const positionOf = (message: Sent) => message.deliveries.get(receiver)!.position;
  const arrived = ordered.filter((message) => message.deliveries.has(receiver));
  const violations: string[] = [];
  let [multicast, unicast, fastest]: (Sent | undefined)[] = [];
  for (const message of arrived.sort((a, b) => positionOf(a) - positionOf(b))) {
    const { n, to } = message.record;
    const previous = to ? unicast : multicast;
    if (previous && previous.record.n > n) {
      violations.push(`${receiver.label} delivered ${nameOf(previous)} before ${nameOf(message)}`);
    } else if (fastest && flushed[fastest.record.n] > n) {
      violations.push(`${receiver.label} delivered ${nameOf(fastest)} before ${nameOf(message)}, despite a flush`);
    }
    if (to) unicast = message;
    else multicast = message;
    if (!fastest || n > fastest.record.n) fastest = message;
  }
  return violations;
}

/** A run of views that a sender and a receiver both installed, one after the other. */
interface Stretch {
  readonly senderStays: Stay[];
  readonly receiverStays: Stay[];
}

function stretches(sender: Life, receiver: Life): Stretch[] {
  const found: Stretch[] = [];
  for (const stay of sender.stays) {
    const other = receiver.stays.find(({ view }) => view.id === stay.view.id);
    if (!other) continue;
    const last = found.at(-1);
    if (last && last.senderStays.at(-1)!.next === stay && last.receiverStays.at(-1)!.next === other) {
      last.senderStays.push(stay);
      last.receiverStays.push(other);
    } else found.push({ senderStays: [stay], receiverStays: [other] });
  }
  return found;
}

/** A message is owed if it cannot have left before the stretch began, and cannot have left after it ended. */
function gaps(history: History, { senderStays, receiverStays }: Stretch, stream: readonly Sent[]): string[] {
  const last = receiverStays.at(-1)!;
  const receiver = last.life;
  const forGood = rests(history, last) && rests(history, senderStays.at(-1)!);
  const senderLeft = !senderStays.at(-1)!.next && senderStays[0].life.member.fate === "left";
  const viewIds = receiverStays.map(({ view }) => view.id);
  const arrived = stream.filter((m) => isOrdered(m) && receiverStays.includes(m.deliveries.get(receiver)?.stay!));
  const newest = arrived.at(-1)?.record.n ?? -1;
  /** A side without a quorum drops the `total` messages of the view that it leaves, and those that still wait. */
  const isDropped = (message: Sent, index: number) =>
    index >= 0 ? losesQuorum(history, receiverStays[index]) : receiverStays.some((stay, i) => {
      return losesQuorum(history, stay) && message.position < (senderStays[i].next?.position ?? Infinity);
    });

  return stream.filter((message) => {
    const { n, to, delivery } = message.record;
    if (message.deliveries.has(receiver) || delivery === "unreliable") return false;
    // A send that its sender did not live to see settle may have been about to fail.
    if (message.outcome !== "sent" && (to || message.deliveries.size === 0)) return false;
    const index = to ? -1 : viewIds.indexOf(viewOf(message)!);
    if (delivery === "total" && isDropped(message, index)) return false;
    // A sender that is leaving hears of the refusal, but may stop before it has shown the view without a quorum.
    if (message.disowned && message.deliveries.size === 0 && senderLeft) return false;
    if (index < 0 && message.position < senderStays[0].position) return false;
    return forGood || (index >= 0 && index < viewIds.length - 1) || (isOrdered(message) && n < newest);
  }).map((message) => `${receiver.label} missed ${nameOf(message)}, although it stayed with the sender`);
}
