/** What the protocol's events do as they arrive, ahead of their dispatch to users. */
import { MessageError } from "../api/errors.ts";
import type { View } from "../api/member.ts";
import { MusterError } from "../base/errors.ts";
import { msgpack } from "../codec/msgpack.ts";
import { compareStacks } from "../features/layer_stack/mismatch.ts";
import { grantSchema } from "../messaging/receive/credit_return.ts";
import type { Peer } from "../messaging/roster.ts";
import { SITES_SCOPE } from "../messaging/scopes/registry.ts";
import { noQuorum } from "../messaging/send/sender.ts";
import type { CoreEvent, ParcelEvent, RefusedEvent, ViewEvent } from "../protocol/events.ts";
import { Mode } from "../wire/bundle.ts";
import { Lane, MessageKind } from "../wire/message.ts";
import { ParcelReader } from "../wire/parcel.ts";
import type { Session } from "./session.ts";

const LONE_REQUEST_BYTES = 4096;

export function arrive(session: Session, events: readonly CoreEvent[]): void {
  let view: View | undefined;
  for (let i = 0; i < events.length; i++) {
    const event = events[i];
    if (event.kind === "parcel") arriveParcel(session, event);
    else if (event.kind === "refused") arriveRefusal(session, event);
    else if (event.kind === "stall") session.states.stalled();
    else if (event.kind === "suspect") arriveSuspicion(session, event.id);
    else {
      if (event.kind === "view") view = arriveView(session, event);
      else {
        session.states.receiveCut(event.cut);
        session.sites.receiveCut(event.cut);
        session.noteChanged();
      }
      // Users see a view only after the barrier of its epoch, so that every member applies it to the same state.
      if (!view || events[i + 1]?.kind === "epoch") continue;
      session.inbox.announce({ kind: "view", view });
      session.viewArrived(view);
      view = undefined;
    }
  }
}

function arriveView(session: Session, event: ViewEvent): View {
  const { roster, outbox, requester, responder, states, meter, logger } = session;
  const view = roster.install(event);
  meter.views++;
  logger.info(`View ${view.id}: ${view.members.map(({ name }) => name).join(", ")}`);
  compareStacks(session, event.members.filter(({ id }) => view.joined.some((member) => member.id === id)));
  requester.membersLeft(view.left);
  for (const window of view.primary ? [] : outbox.windows) {
    outbox.reject(window, () => noQuorum("no"), ({ mode }) => mode === Mode.total);
  }
  for (const member of view.left) outbox.memberLeft(member);
  responder.sweep();
  states.viewChanged(view);
  return view;
}

function arriveSuspicion({ roster, inbox, meter, logger }: Session, id: string): void {
  const member = roster.get(id)?.member;
  if (!member) return;
  meter.suspicions++;
  logger.warn(`${member.name} at ${member.address} is suspected: it is silent, or nothing listens there`);
  inbox.announce({ kind: "suspect", member });
}

function arriveParcel(session: Session, event: ParcelEvent): void {
  const { roster, outbox, inbox, sites, self, meter } = session;
  const peer = roster.get(event.from);
  if (!peer) return;
  try {
    const reader = new ParcelReader(event.bytes);
    if (reader.route) sites.egress.keep(peer.member, reader.route, event.bytes);
    if (reader.lane === Lane.system) {
      if (reader.scope === SITES_SCOPE) sites.hear(peer.member, reader);
      else if (!reader.route) readSignals(session, peer, reader);
      return;
    }
    if (event.multicast && peer.member === self) {
      outbox.assign(reader, event.mode === Mode.unreliable ? [self] : roster.view!.members);
    }
    // A caller is waiting, and a request that comes alone says that no more are on their way.
    if (reader.lane === Lane.requests && !inbox.pending && event.bytes.length < LONE_REQUEST_BYTES) {
      session.driver.hurry();
    }
    inbox.receive(peer, reader, event);
  } catch (error) {
    if (!(error instanceof MusterError)) throw error;
    meter.dropped("malformed");
  }
}

function readSignals(session: Session, peer: Peer, reader: ParcelReader): void {
  while (reader.next()) {
    if (reader.kind !== MessageKind.event) session.requester.receive(peer, reader);
    else if (reader.type === "state") session.states.hear(peer.member.id, reader.payload);
    else if (reader.type === "credit") {
      const grant = grantSchema.safeParse(msgpack.decode(reader.payload)).data;
      if (grant) session.outbox.credit(peer.member.id, grant);
    } else if (reader.type === "evict") {
      const message = `Evicted by ${peer.member.name}, whose sends waited for "timeouts.evict" while this member ` +
        `consumed nothing: make every handler finish and read every iterator, then connect again`;
      session.leave(new MusterError("evicted", message, { delivered: "maybe" }));
    }
  }
}

/** Tells the sender of each message that will not be delivered: through its promise, or else as an `error`. */
function arriveRefusal({ outbox, requester, inbox, self }: Session, { bytes, sent }: RefusedEvent): void {
  const reader = new ParcelReader(bytes);
  const scopeQueue = inbox.queues.get(reader.scope);
  const refusal = noQuorum(sent ? "maybe" : "no");
  outbox.assign(reader, []);
  while (reader.next()) {
    const { type, number } = reader;
    if (requester.fail(number, refusal) || !scopeQueue) continue;
    let data: unknown;
    try {
      data = scopeQueue.registry.findMessageType(type)?.format.decode(reader);
    } catch {
      // The error matters more than the data.
    }
    const error = new MessageError("no-quorum", refusal.message, {
      from: self,
      type,
      data,
      delivered: refusal.delivered,
    });
    inbox.post(scopeQueue, { kind: "error", error });
  }
}
