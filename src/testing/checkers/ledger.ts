/** A history, cross-referenced: what became of each message, and what each member delivered in each view. */
import type { DeliveryRecord, History, MemberHistory, SendRecord, ViewRecord } from "./history.ts";

/** One message. Positions are indexes into its sender's events. */
export interface Sent {
  readonly sender: Life;
  readonly record: SendRecord;
  readonly position: number;
  outcome?: "sent" | "failed";
  /** Its sender was told that it reached nobody. */
  refused?: boolean;
  /** Its sender was told, after the promise had resolved, that it was dropped for want of a quorum. */
  disowned?: boolean;
  handledBy?: readonly string[];
  /** Its first delivery at each member. */
  readonly deliveries: Map<Life, LedgerDelivery>;
}

/** One delivery. `message` is absent if nobody sent it, and `stay` if it came before the first view. */
export interface LedgerDelivery {
  readonly record: DeliveryRecord;
  readonly position: number;
  readonly message: Sent | undefined;
  readonly stay: Stay | undefined;
}

/** One member's time in one view. */
export interface Stay {
  readonly life: Life;
  readonly view: ViewRecord;
  readonly position: number;
  readonly multicasts: Sent[];
  next?: Stay;
}

/** One member. */
export interface Life {
  readonly member: MemberHistory;
  readonly label: string;
  readonly sends: Sent[];
  readonly stays: Stay[];
  readonly deliveries: LedgerDelivery[];
}

/** Cross-references a history. */
export function livesOf(history: History): Life[] {
  const lives = new Map(history.members.map((member) => [member.id, readSends(member)]));
  for (const life of lives.values()) {
    let stay: Stay | undefined;
    life.member.events.forEach((record, position) => {
      if (record.kind === "view") {
        const next = { life, view: record, position, multicasts: [] };
        if (stay) stay.next = next;
        life.stays.push(stay = next);
      } else if (record.kind === "deliver") {
        const message = lives.get(record.from)?.sends[record.n];
        const delivery = { record, position, message, stay };
        life.deliveries.push(delivery);
        if (!message || message.deliveries.has(life)) return;
        message.deliveries.set(life, delivery);
        if (!message.record.to) stay?.multicasts.push(message);
      }
    });
  }
  return [...lives.values()];
}

function readSends(member: MemberHistory): Life {
  const life: Life = { member, label: labelOf(member), sends: [], stays: [], deliveries: [] };
  member.events.forEach((record, position) => {
    if (record.kind === "send") {
      if (record.n !== life.sends.length) throw new RangeError(`The sends of ${life.label} do not count up from 0`);
      life.sends.push({ sender: life, record, position, deliveries: new Map() });
    } else if (record.kind === "sent" || record.kind === "failed") {
      const message = life.sends[record.n];
      if (!message) throw new RangeError(`${life.label} has an outcome for send ${record.n}, but no such send`);
      message.outcome = record.kind;
      if (record.kind === "sent") message.handledBy = record.handledBy;
      else message.refused = record.delivered === "no";
    } else if (record.kind === "error" && record.code === "no-quorum" && record.n !== undefined) {
      Object.assign(life.sends[record.n] ?? {}, { disowned: true, refused: record.delivered === "no" });
    }
  });
  return life;
}

/** Groups the members that left one view for the same next one, or that rest in it at the end of a settled history. */
export function passages(history: History, lives: readonly Life[]): Stay[][] {
  const groups = new Map<string, Stay[]>();
  for (const stay of lives.flatMap((life) => life.stays)) {
    if (!stay.next && !rests(history, stay)) continue;
    const key = JSON.stringify([stay.view.id, stay.next?.view.id]);
    groups.set(key, [...groups.get(key) ?? [], stay]);
  }
  return [...groups.values()];
}

/** Whether a member is still in this view with nothing more to come. */
export function rests(history: History, stay: Stay): boolean {
  return history.settled === true && !stay.next && stay.life.member.fate === "running";
}

/** Whether too few of a view's members went on together to deliver its last `total` messages. */
export function losesQuorum({ quorum = 0 }: History, { view, next }: Stay): boolean {
  const [voters, after] = [votersOf(view), next?.view ?? view];
  const stayed = voters.filter((id) => after.members.includes(id)).length;
  if (quorum !== "majority") return stayed < quorum;
  // A history does not say who the voters are, so a view that both loses and gains members may owe them its quorum.
  return !view.primary || !after.primary || (stayed < voters.length && stayed < votersOf(after).length);
}

/** The members of a view that count towards a quorum. */
export function votersOf({ members, observers = [] }: ViewRecord): string[] {
  return members.filter((id) => !observers.includes(id));
}

/** Whether a member would be given a message that reached it. */
export function hears(life: Life, message: Sent): boolean {
  const { to } = message.record;
  return to ? to.includes(life.member.id) : !(life === message.sender && life.member.discardOwn);
}

/** Whether a message is promised its place in its sender's order. */
export function isOrdered(message: Sent): boolean {
  return message.record.delivery === "fifo" || message.record.delivery === "total";
}

/** The id of the view in which a message was delivered, if it was. */
export function viewOf(message: Sent): string | undefined {
  return message.deliveries.values().next().value?.stay?.view.id;
}

/** A member's name in reports. */
export function labelOf(member: MemberHistory): string {
  return `${member.name}/${member.id.slice(0, 4)}`;
}

/** A message's name in reports. */
export function nameOf({ sender, record }: Sent): string {
  return `${sender.label}#${record.n} (${record.delivery} ${record.to ? "unicast" : "multicast"})`;
}
