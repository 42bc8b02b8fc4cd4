/**
 * Pausing. The initiator first takes a hold on every member, in the order of their ids: each grants one hold at a time, so
 * of two pauses one waits, and neither can deadlock the other. Then the chosen members stop sending, and flush.
 * Last, all catch up, since an older member's flush passes what waits behind a state transfer.
 * Each member ends a hold by itself when its time is up or its initiator has left.
 */
import { z } from "zod";
import type { Member, View } from "../../api/member.ts";
import type { CallContext } from "../../api/message.ts";
import type { Pause, PauseOptions } from "../../api/options.ts";
import { duration } from "../../base/checks.ts";
import { MusterError } from "../../base/errors.ts";
import { type Deferred, deferred, onAbort } from "../../base/waiting.ts";
import { notAMember } from "../../messaging/errors.ts";
import type { Peer } from "../../messaging/roster.ts";
import type { SendBarrier } from "../../messaging/seams.ts";
import { memberList } from "../../messaging/send/sender.ts";
import type { Calls } from "../calls/calls.ts";
import type { Feature, FeatureParts } from "../feature.ts";

/** One member's hold on another, for the time of a pause. */
interface Hold {
  readonly initiator: Member;
  readonly token: number;
  readonly granted: Deferred;
  readonly cancelTimer: () => void;
  blocking: boolean;
}

/** A pause that this member has started. */
interface OwnPause {
  end(reason: unknown): void;
  /** Present once the pause is in force. */
  includeJoiners?(): void;
}

export interface PausesParts
  extends Pick<FeatureParts, "clock" | "connection" | "roster" | "seams" | "outbox" | "inbox" | "system"> {
  readonly calls: Pick<Calls, "requester" | "flush">;
}

export class Pauses implements Feature, SendBarrier {
  readonly #parts: PausesParts;
  /** The first is in force. */
  #holds: Hold[] = [];
  /** The pauses that this member has started. */
  readonly #own = new Set<OwnPause>();

  constructor(parts: PausesParts) {
    const { system, seams } = this.#parts = parts;
    const [token, output] = [z.object({ token: z.int() }), z.unknown()];
    system.provide("hold", { input: token.extend({ durationMs: duration }), output }, this.#hold.bind(this));
    system.provide("block", { input: token, output }, this.#block.bind(this));
    system.provide("catchUp", { input: token, output }, this.#catchUp.bind(this));
    system.provide("release", { input: token, output }, ({ token }, { from }) => {
      this.#release((hold) => hold.token === token && hold.initiator.id === from.id);
    });
    seams.barriers.push(this);
  }

  blocks(): boolean {
    return this.#holds[0]?.blocking ?? false;
  }

  /** May be called only while the connection is usable. */
  async pause({ members, timeout, signal }: PauseOptions): Promise<Pause> {
    const { calls: { requester }, system, roster, clock, outbox, connection } = this.#parts;
    const chosen = members && memberList(members);
    for (const member of chosen ?? []) if (!roster.get(member.id)) throw notAMember(member);
    const token = outbox.nextNumber();
    const endsAt = clock.now() + timeout;
    const ended = new AbortController();
    // Peers and not ids: a member that merges back has dropped its hold, and is a new peer.
    const held = new Set<Peer>();
    const peers = (): Peer[] => roster.view!.members.map(({ id }) => roster.get(id)!);
    const ask = async (peer: Peer, method: string): Promise<void> => {
      if (peer.gone) return;
      const remainingMs = Math.max(endsAt - clock.now(), 1);
      try {
        const input = { token, durationMs: remainingMs };
        await requester.call(system, peer.member, method, input, { timeout: remainingMs, signal: ended.signal });
      } catch (error) {
        if (!peer.gone || connection.stopped) throw ended.signal.reason ?? error;
      }
    };
    const include = async (): Promise<void> => {
      for (let fresh; (fresh = peers().filter((peer) => !held.has(peer))).length > 0;) {
        for (const peer of fresh) held.add(peer);
        for (const peer of fresh.sort((a, b) => a.member.id < b.member.id ? -1 : 1)) await ask(peer, "hold");
        const blocked = fresh.filter(({ member }) => !chosen || chosen.some(({ id }) => id === member.id));
        await Promise.all(blocked.map((peer) => ask(peer, "block")));
        await Promise.all(peers().map((peer) => ask(peer, "catchUp")));
      }
    };
    let resumed: Promise<void> | undefined;
    const end = (reason: unknown): Promise<void> => {
      if (resumed) return resumed;
      cancelTimer();
      this.#own.delete(own);
      const to = [...held].filter(({ gone }) => !gone).map(({ member }) => member);
      const release = async () => void await requester.callAll(system, "release", { token }, { to });
      resumed = connection.stopped ? Promise.resolve() : release().catch(() => {});
      ended.abort(reason);
      return resumed;
    };
    const expired = `The pause was not over within its "timeout" of ${timeout} ms, so the group has resumed`;
    const cancelTimer = clock.after(timeout, () => end(new MusterError("timeout", expired)));
    const own: OwnPause = { end };
    this.#own.add(own);
    const unlisten = onAbort(signal, () => end(new MusterError("aborted", "The pause was aborted by its signal")));
    try {
      await include();
      ended.signal.throwIfAborted();
    } catch (error) {
      end(error);
      throw error;
    } finally {
      unlisten();
    }
    own.includeJoiners = () => void include().catch(end);
    const resume = () => end(new MusterError("aborted", "The pause was lifted"));
    return { signal: ended.signal, resume, [Symbol.asyncDispose]: resume, [Symbol.dispose]: () => void resume() };
  }

  onView(view: View): void {
    this.#release(({ initiator }) => !view.has(initiator));
    for (const pause of this.#own) pause.includeJoiners?.();
  }

  stop(reason: MusterError): void {
    for (const hold of this.#holds) hold.cancelTimer();
    for (const pause of this.#own) pause.end(reason);
  }

  #hold({ token, durationMs }: { token: number; durationMs: number }, { from }: CallContext): Promise<void> {
    const cancelTimer = this.#parts.clock.after(durationMs, () => this.#release((other) => other === hold));
    const hold: Hold = { initiator: from, token, granted: deferred(), cancelTimer, blocking: false };
    if (this.#holds.push(hold) === 1) hold.granted.resolve();
    if (!this.#parts.roster.get(from.id)) this.#release((other) => other === hold);
    return hold.granted.promise;
  }

  async #block({ token }: { token: number }, { from, signal }: CallContext): Promise<void> {
    const [hold] = this.#holds;
    if (hold?.token !== token || hold.initiator.id !== from.id) throw new MusterError("timeout", "The pause has ended");
    hold.blocking = true;
    this.#parts.outbox.review();
    this.#parts.inbox.announce({ kind: "block", member: from });
    await this.#parts.calls.flush({ signal }, false);
  }

  /** Resolves once every scope has its state, and has dispatched all that has arrived by now. */
  #catchUp(): Promise<void> | undefined {
    const { inbox, system } = this.#parts;
    return inbox.caughtUp(({ registry, length, state }) => registry !== system && (length > 0 || state.lacking));
  }

  #release(test: (hold: Hold) => boolean): void {
    const ended = this.#holds.filter(test);
    this.#holds = this.#holds.filter((hold) => !ended.includes(hold));
    for (const { cancelTimer, granted, blocking, initiator } of ended) {
      cancelTimer();
      granted.reject(new MusterError("timeout", "The pause has ended"));
      if (!blocking) continue;
      this.#parts.inbox.announce({ kind: "unblock", member: initiator });
      this.#parts.outbox.review();
    }
    this.#holds[0]?.granted.resolve();
  }
}
