/**
 * Parcels from other sites. The master multicasts each, whole, inside a record, and every member unwraps it.
 *
 * The record names the master's epoch and counts only within it. So an epoch has one master, whose stream has no gaps,
 * and at its end all members have the same marks. The next master starts from those, and a member that joins at that
 * cut gets exactly the parcels that are not in its snapshot.
 *
 * With a quorum the records go in total order. A master that has been cut off then moves no mark, not even its own.
 */
import { z } from "zod";
import type { Member } from "../../api/member.ts";
import { msgpack } from "../../codec/msgpack.ts";
import type { Account } from "../../messaging/receive/credit_return.ts";
import type { Peer } from "../../messaging/roster.ts";
import { ROOT_SCOPE } from "../../messaging/scopes/registry.ts";
import type { CreditWindow } from "../../messaging/send/credit_window.ts";
import { isFresh } from "../../wire/ballot.ts";
import { Mode } from "../../wire/bundle.ts";
import type { Cut } from "../../wire/control.ts";
import { costOf, Encoding, Lane, MessageKind, type MessageRecord } from "../../wire/message.ts";
import { ParcelReader } from "../../wire/parcel.ts";
import { RouteKind } from "../../wire/route.ts";
import type { Requester } from "../calls/requester.ts";
import type { FeatureParts } from "../feature.ts";
import { type Page, type Positions, SITES_SCOPE } from "./control.ts";
import { MinorityParcels } from "./minority_parcels.ts";
import { decodeMember, encodeMember } from "./origin.ts";
import { outlineOf } from "./parcels.ts";
import { reportLoss } from "./reports.ts";
import type { SiteState } from "./site_state.ts";

/** The origins whose marks are remembered. One is forgotten when this many others have sent since. */
const MOST_MARKS = 16_384;
const MOST_PEERS = 1024;
/** What the marks in a handover may take. */
const MARKS_BYTES = 96 * 1024;
/** What a parcel may hold beyond one payload, and still leave room for the parcel around it. */
const SLACK_BYTES = 96 * 1024;

const label = z.object({ origin: z.tuple([z.string(), z.string(), z.instanceof(Uint8Array)]) });
const BOUNCES = {
  "not-a-member": "the member is not there any more",
  "too-large": `it is over the "limits.messageBytes" of that site`,
};

/** Names one origin's stream. Its `unreliable` parcels are one of their own, since they overtake the others. */
export function markKey(site: string, origin: string, loose = false): string {
  return `${origin}${loose ? "~" : "@"}${site}`;
}

export interface SiteIngressParts
  extends Pick<FeatureParts, "limits" | "meter" | "roster" | "outbox" | "inbox" | "receiver" | "credit"> {
  readonly state: SiteState;
  readonly requester: Pick<Requester, "receive" | "failAt">;
}

export class SiteIngress {
  readonly minority: MinorityParcels = new MinorityParcels();
  readonly #parts: SiteIngressParts;
  /** By `markKey`, the last parcel delivered here. The least recently used comes first. */
  readonly #marks = new Map<string, number>();
  /** The marks at the start of this epoch, and those handed over: what every member has, or has no claim to. */
  readonly #settled = new Map<string, number>();
  readonly #peers = new Map<string, Peer>();

  constructor(parts: SiteIngressParts) {
    this.#parts = parts;
  }

  /** The window that the master's multicasts take, apart from that of its own messages. */
  get window(): CreditWindow {
    return this.#parts.outbox.window(SITES_SCOPE, Lane.messages, undefined);
  }

  settled(key: string): number {
    return this.#settled.get(key) ?? 0;
  }

  epochEnded({ sides }: Cut): void {
    const { roster: { self }, state } = this.#parts;
    this.#settle([...this.#marks]);
    // The largest side comes first.
    const [majority, other] = sides.filter(({ epoch }) => !isFresh(epoch));
    if (!other || !state.gateway) return;
    this.minority.merged(majority.members, majority.members.includes(self.id) ? this.#settled : undefined);
  }

  /** Takes in the last page of a donor's handover. */
  inherit(donor: string, { marks, minority = [] }: Page): void {
    this.#settle(marks);
    this.minority.compare(donor, marks, minority, this.#settled);
  }

  latestMarks(): Positions {
    let roomBytes = MARKS_BYTES;
    return [...this.#settled].reverse().filter(([key]) => (roomBytes -= 3 * key.length + 16) > 0).reverse();
  }

  /** The master's half. Of a parcel that members would not take, they get the outline, so that their marks move on. */
  multicast(origin: Member, parcel: Uint8Array): void {
    const { outbox, state, limits, roster } = this.#parts;
    const fits = parcel.length <= limits.messageBytes + SLACK_BYTES;
    outbox.write(this.window, roster.majority || roster.view!.quorum > 1 ? Mode.total : Mode.fifo, {
      kind: fits ? MessageKind.event : MessageKind.error,
      type: state.epoch,
      number: 0,
      encoding: Encoding.bytes,
      extras: msgpack.encode({ origin: [origin.site, origin.id, encodeMember(origin)] }),
      payload: fits ? parcel : outlineOf(parcel),
    });
  }

  /** Takes in a multicast of the master's, and sees to it that all of its cost is consumed. */
  receive(reader: ParcelReader, account: Account): void {
    const { state, credit, meter } = this.#parts;
    let rest = reader.cost;
    account.waitsIn = ROOT_SCOPE;
    try {
      while (reader.next()) {
        const cost = Math.min(costOf(reader), rest);
        try {
          if (reader.type === state.epoch && this.#unwrap(reader, account, cost)) rest -= cost;
        } catch {
          meter.dropped("malformed");
        }
      }
    } finally {
      credit.consume(account, rest);
    }
  }

  #settle(marks: Positions): void {
    for (const [key, number] of marks) {
      if (number > this.settled(key)) remember(this.#settled, key, number, MOST_MARKS);
    }
  }

  /** True if a dispatch has taken on `cost`. */
  #unwrap({ kind, extras, payload }: MessageRecord, account: Account, cost: number): boolean {
    const { roster, inbox, receiver } = this.#parts;
    const { self } = roster;
    const [site, id, origin] = label.parse(msgpack.decode(extras!)).origin;
    const reader = new ParcelReader(payload);
    const { reach, member, number, loose } = reader.route!;
    const key = markKey(site, id, loose);
    // No site may speak as a member of this one.
    if (roster.get(id) || number <= (this.#marks.get(key) ?? 0)) return false;
    remember(this.#marks, key, number, MOST_MARKS);
    const peer = this.#peerOf(site, id, origin);
    const isMaster = account.peer.member === self;
    const refusal = kind !== MessageKind.event
      ? "too-large"
      : reach === RouteKind.member && !roster.get(member) && "not-a-member";
    if (refusal && isMaster && reader.lane <= Lane.requests) this.#bounce(peer, refusal, payload);
    if (refusal || (reach === RouteKind.master && !isMaster) || (reach === RouteKind.member && member !== self.id)) {
      return false;
    }
    const multicast = reach !== RouteKind.master && reach !== RouteKind.member;
    if (reader.lane > Lane.requests) {
      if (!multicast) this.#readAnswers(peer, reader);
      return false;
    }
    const scopeQueue = reader.scope[0] === "$" ? undefined : inbox.queues.get(reader.scope);
    // The `ack` of a multicast is for its own site, so the members here answer as if its sender had gone.
    const relayed = { peer: multicast ? { ...peer, gone: true } : peer, multicast, cost };
    receiver.deliver(scopeQueue, reader, account, { relayed });
    return true;
  }

  /** Another site may answer and bounce. It has no say in credit or evictions. */
  #readAnswers(peer: Peer, reader: ParcelReader): void {
    while (reader.next()) {
      const { kind, type, payload } = reader;
      if (kind !== MessageKind.event) this.#parts.requester.receive(peer, reader);
      else if (Object.hasOwn(BOUNCES, type)) {
        const code = type as keyof typeof BOUNCES;
        const outline = z.instanceof(Uint8Array).parse(msgpack.decode(payload));
        reportLoss(this.#parts, peer.member.site!, [outline], { code, reason: BOUNCES[code], delivered: "no" }, true);
      }
    }
  }

  #bounce(origin: Peer, code: keyof typeof BOUNCES, parcel: Uint8Array): void {
    this.#parts.meter.dropped(`relayed-${code}`);
    this.#parts.outbox.signal(origin.remoteRoute!, code, outlineOf(parcel));
  }

  #peerOf(site: string, id: string, origin: Uint8Array): Peer {
    const key = markKey(site, id);
    const peer = this.#peers.get(key) ??
      { member: decodeMember(origin, site), gone: false, remoteRoute: { reach: RouteKind.member, site, member: id } };
    remember(this.#peers, key, peer, MOST_PEERS);
    return peer;
  }
}

/** Sets a key as the most recently used, and forgets the least recently used one beyond `most`. */
function remember<T>(map: Map<string, T>, key: string, value: T, most: number): void {
  map.delete(key);
  map.set(key, value);
  if (map.size > most) map.delete(map.keys().next().value!);
}
