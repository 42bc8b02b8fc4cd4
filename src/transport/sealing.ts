/**
 * The level that `secret` adds. A frame goes up only if it is authentic, names this incarnation in its audience, was
 * sealed after its sender echoed a fresh challenge, and has not come before.
 *
 *     A -> B  1  challenge                    B answers, and remembers nothing
 *     B -> A  2  echo, challenge              A now knows that B is alive
 *     A -> B  3  echo, then the held frames   B now knows that A is
 *
 * Frames wait at the sender, unsealed, so a receiver never has to judge one that was sealed before its challenge.
 * Step 1 is repeated beside the traffic, which mends a lost step and finds a member that restarted.
 */
import type { Endpoint } from "../base/adapter.ts";
import { FrameKind, kindOf, senderOf } from "../wire/frame.ts";
import { isWholeFrame } from "../wire/frame_decoder.ts";
import { type Carrier, type CarrierContext, type FrameReceiver, MAX_PEERS, type SenderKind } from "./carrier.ts";
import type { DropReason, QuietReason } from "./diagnosis.ts";
import { type Challenge, decodeGreeting, encodeGreeting, type Greeting, NO_CHALLENGE, NOBODY } from "./greeting.ts";
import { InOrder } from "./in_order.ts";
import {
  counterOf,
  isInAudience,
  type Keyring,
  type PeerKey,
  RECEIVER_BYTES,
  receiverTagOf,
  SEAL_BYTES,
} from "./keyring.ts";
import { Unanswered } from "./reach_check.ts";
import type { RenewedKeys } from "./renewed_keys.ts";
import { ReplayWindow } from "./replay_window.ts";
import { type SealedRoute, SealedRoutes } from "./sealed_routes.ts";
import { startSweeping } from "./sweeper.ts";

/** The most receivers of one sealed frame. Room for them is kept in every datagram; a larger group takes more seals. */
export const MAX_AUDIENCE = 32;
/** The most that this level adds to a frame. */
export const SEALING_BYTES: number = SEAL_BYTES + MAX_AUDIENCE * RECEIVER_BYTES;

const CHALLENGE_LIFE_MS = 10_000;
const GREET_STRANGER_MS = 50;
const GREET_PEER_MS = 1000;
/** Far longer than a challenge lives, so that a replayed echo cannot bring a forgotten session back. */
const SESSION_SWEEPS = 60;

/** Why a frame does not show that a member sent it. One that is `unproven` is not thrown away. */
type Fault = DropReason | QuietReason | "unproven";

/** A member that has echoed a challenge. */
interface ProvenPeer extends PeerKey {
  readonly window: ReplayWindow;
  /** Absent for a member that never renews its key. */
  readonly renewed: RenewedKeys | undefined;
  /** Whether it has shown that it has verified this member too. */
  mutual: boolean;
  idleSweeps: number;
}

/** Those for whom a frame is sealed under one key. */
interface Receivers {
  readonly addresses: string[];
  readonly tags: number[];
  readonly renews: boolean;
}

/** Seals what goes down, and lets up only what a live member sealed for this one. */
export class Sealing implements Carrier, FrameReceiver {
  readonly #context: CarrierContext;
  readonly #keyring: Keyring;
  readonly #address: string;
  readonly #below: Carrier;
  readonly #above: FrameReceiver;
  readonly #ownTag: number;
  readonly #bornAtMs: number;
  readonly #sessions = new Map<string, ProvenPeer>();
  readonly #routes = new SealedRoutes();
  readonly #unanswered: Unanswered;
  /** Long frames may be sealed and opened in the background, and others must not overtake them. */
  readonly #outgoing = new InOrder((cause) => this.#context.fail(cause), () => this.#below.flush());
  readonly #incoming = new InOrder((cause) => this.#context.fail(cause));
  readonly #stopSweeping: () => void;

  /** Puts the level between `below` and `above`, for the member that advertises `address`. */
  constructor(context: CarrierContext, keyring: Keyring, address: string, below: Carrier, above: FrameReceiver) {
    this.#context = context;
    this.#keyring = keyring;
    this.#address = address;
    this.#below = below;
    this.#above = above;
    this.#ownTag = receiverTagOf(context.origin.sender);
    this.#bornAtMs = context.adapter.clock.now();
    this.#unanswered = new Unanswered(context);
    this.#stopSweeping = startSweeping(context.adapter.clock, () => this.#sweep());
  }

  get frameBytes(): number {
    return this.#below.frameBytes - SEALING_BYTES;
  }

  send(to: readonly string[], frame: Uint8Array, shared?: boolean): void {
    const { diagnosis } = this.#context;
    const ageMs = this.#ageMs();
    const renewing: Receivers = { addresses: [], tags: [], renews: true };
    let older: Receivers | undefined;
    for (const address of to) {
      const route = this.#routes.use(address);
      if (!route) {
        diagnosis.report("too-many-peers", address);
        continue;
      }
      this.#greetIfDue(route, ageMs);
      if (route.peer) {
        const receivers = route.peer.renews ? renewing : older ??= { addresses: [], tags: [], renews: false };
        receivers.addresses.push(address);
        receivers.tags.push(route.peer.tag);
      } else if (!route.hold(frame)) diagnosis.report("link-full", address);
    }
    this.#seal(renewing, frame, shared);
    if (older) this.#seal(older, frame, shared);
  }

  frame(frame: Uint8Array, from: Endpoint): SenderKind {
    const fault = kindOf(frame) === FrameKind.sealed
      ? this.#receiveSealed(frame, from)
      : kindOf(frame) === FrameKind.greeting
      ? this.#receiveGreeting(frame)
      : "missing-secret";
    if (fault && fault !== "unproven") this.#drop(fault, from);
    if (fault === undefined) return "member";
    return fault === "wrong-secret" || fault === "missing-secret" ? "foreign" : "unknown";
  }

  broken(address: string): void {
    const route = this.#routes.get(address);
    if (route) route.greetedAtMs = -Infinity;
    this.#incoming.add(0, () => this.#above.broken(address));
  }

  refused(address: string): void {
    const route = this.#routes.get(address);
    if (route) {
      route.release();
      route.peer = undefined;
      route.greetedAtMs = -Infinity;
    }
    // A goodbye that is still waiting its turn comes first, or a leave would look like a crash.
    this.#incoming.add(0, () => this.#above.refused(address));
  }

  flush(): void {
    this.#below.flush();
  }

  /** Held frames are left out: there are always some for a seed that is down. */
  queuedBytes(): number {
    return this.#outgoing.waitingBytes + this.#below.queuedBytes();
  }

  close(): Promise<void> {
    this.#stopSweeping();
    this.#incoming.clear();
    this.#outgoing.finish();
    return this.#below.close();
  }

  #seal({ addresses, tags, renews }: Receivers, plain: Uint8Array, shared?: boolean): void {
    for (let i = 0; i < addresses.length; i += MAX_AUDIENCE) {
      const [to, audience] = [addresses.slice(i, i + MAX_AUDIENCE), tags.slice(i, i + MAX_AUDIENCE)];
      const job = this.#outgoing.hasRoom && this.#keyring.startSealing(plain, audience, renews);
      if (job) this.#outgoing.addAfter(plain.length, job, (sealed) => this.#below.send(to, sealed, shared));
      else this.#transmit(to, this.#keyring.seal(plain, audience, renews), shared);
    }
  }

  #transmit(to: readonly string[], sealed: Uint8Array, shared?: boolean): void {
    this.#outgoing.add(sealed.length, () => this.#below.send(to, sealed, shared));
  }

  #drop(fault: DropReason | QuietReason, from: Endpoint): void {
    if (fault === "misdirected" || fault === "replayed") this.#context.diagnosis.count(fault);
    else this.#context.diagnosis.report(fault, from);
  }

  #receiveSealed(frame: Uint8Array, from: Endpoint): Fault | undefined {
    if (!isInAudience(frame, this.#ownTag)) return "misdirected";
    const session = this.#sessions.get(senderOf(frame));
    if (!session) return "unauthenticated";
    const key = session.renewed?.keyFor(counterOf(frame)) ?? session.key;
    const job = this.#incoming.hasRoom && this.#keyring.startOpening(frame, key);
    if (job) {
      this.#incoming.addAfter(frame.length, job, (inner) => {
        const verdict = admit(session, frame, inner);
        if (typeof verdict === "string") this.#drop(verdict, from);
        else this.#above.frame(verdict, from);
      });
      return "unproven";
    }
    const verdict = admit(session, frame, this.#keyring.open(frame, key));
    if (typeof verdict === "string") return verdict;
    this.#incoming.add(frame.length, () => this.#above.frame(verdict, from));
  }

  #receiveGreeting(frame: Uint8Array): Fault | undefined {
    const sender = senderOf(frame);
    const session = this.#sessions.get(sender);
    const peerKey = session ?? this.#keyring.unwrap(frame);
    if (!peerKey) return "wrong-secret";
    const body = this.#keyring.open(frame, peerKey.key);
    if (!body) return "unauthenticated";
    const greeting = decodeGreeting(body);
    if (!greeting) return "malformed";
    if (session && !session.window.accept(counterOf(frame))) return "replayed";
    const forUs = greeting.addressee === this.#context.origin.sender;

    if (greeting.step === 1) {
      if (session && forUs) {
        session.idleSweeps = 0;
        session.mutual = true;
        return;
      }
      this.#answer(greeting.address, sender, greeting, peerKey, { ticket: 0, ageMs: this.#ageMs() });
      this.#below.flush();
      if (session) return;
      this.#unanswered.note(greeting.address);
      return "unproven";
    }

    if (!forUs || this.#ageMs() - greeting.echo.ageMs > CHALLENGE_LIFE_MS) return "replayed";
    if (!session && this.#sessions.size >= MAX_PEERS) return "too-many-peers";
    const { renews } = greeting;
    const verified = session ??
      {
        ...peerKey,
        renewed: renews ? this.#keyring.renewalsOf(peerKey.key) : undefined,
        window: new ReplayWindow(counterOf(frame)),
        mutual: false,
        idleSweeps: 0,
      };
    verified.idleSweeps = 0;
    verified.mutual ||= greeting.step === 3;
    this.#sessions.set(sender, verified);
    this.#unanswered.forget(greeting.address);
    const route = greeting.step === 2
      ? this.#routes.withTicket(greeting.echo.ticket)
      : this.#routes.use(greeting.address);
    if (!route) return;
    // The last step takes the same way as the held frames, so that it arrives before them.
    if (greeting.step === 2) this.#answer(route.address, sender, greeting, peerKey, NO_CHALLENGE);
    route.peer = { id: sender, tag: receiverTagOf(sender), renews };
    route.greetedAtMs = this.#ageMs();
    for (const held of route.release()) {
      this.#seal({ addresses: [route.address], tags: [route.peer.tag], renews }, held);
    }
    this.#below.flush();
  }

  #greetIfDue(route: SealedRoute, ageMs: number): void {
    const quietMs = ageMs - route.greetedAtMs;
    if (quietMs < GREET_STRANGER_MS) return;
    const session = route.peer && this.#sessions.get(route.peer.id);
    if (session?.mutual && quietMs < GREET_PEER_MS) return;
    route.greetedAtMs = ageMs;
    const addressee = route.peer && session ? route.peer.id : NOBODY;
    const challenge = { ticket: route.ticket, ageMs };
    this.#greet(route.address, { step: 1, addressee, challenge, echo: NO_CHALLENGE, renews: true });
  }

  /** An answer carries one wrapped key, so it is never longer than what it answers. */
  #answer(to: string, addressee: string, asked: Greeting, { secretIndex }: PeerKey, challenge: Challenge): void {
    this.#greet(
      to,
      { step: asked.step + 1, addressee, challenge, echo: asked.challenge, renews: asked.renews },
      secretIndex,
    );
  }

  #greet(to: string, greeting: Omit<Greeting, "address">, secretIndex?: number): void {
    const body = encodeGreeting({ ...greeting, address: this.#address });
    this.#transmit([to], this.#keyring.sealWithKey(FrameKind.greeting, body, secretIndex));
  }

  #ageMs(): number {
    return Math.floor(this.#context.adapter.clock.now() - this.#bornAtMs);
  }

  #sweep(): void {
    this.#routes.sweep();
    this.#unanswered.sweep();
    for (const [id, session] of this.#sessions) if (++session.idleSweeps > SESSION_SWEEPS) this.#sessions.delete(id);
  }
}

/** Takes what a sealed frame was opened to, and gives it back if it may go up. */
function admit(session: ProvenPeer, frame: Uint8Array, inner?: Uint8Array): Uint8Array | DropReason | QuietReason {
  if (!inner) return "unauthenticated";
  if (!session.window.accept(counterOf(frame))) return "replayed";
  session.idleSweeps = 0;
  session.mutual = true;
  return isWholeFrame(inner) ? inner : "malformed";
}
