/**
 * Finds the points in the order at which a copy may be stored.
 *
 * Under a quorum an update that has been applied can still be undone, until a quorum has confirmed it or a later one.
 * So a copy is captured just as it has applied a fence of its own, and stored once that has been confirmed.
 */
import { MusterError } from "../../base/errors.ts";
import { abortable, deferred } from "../../base/waiting.ts";
import type { Update } from "../../messaging/scope_state.ts";
import type { KeeperHost, KeptCopy } from "../state/keeping.ts";

export class Checkpoints {
  /** Whether the copy has taken an update that was not `total` since this member's last fence. */
  unfenced = false;
  readonly #host: KeeperHost;
  readonly #copy: KeptCopy;
  /** This member's last `total` message, and the position just after it. */
  #own: { readonly number: number; readonly position: number } | undefined;
  #confirmedAt: number | undefined;
  /** Runs at the end of the next multicast, or of the one with this member's message of this number. */
  #next: { readonly number: number | undefined; run(): void } | undefined;

  constructor(host: KeeperHost, copy: KeptCopy) {
    this.#host = host;
    this.#copy = copy;
  }

  /** Whether a capture needs no fence. */
  get isSafe(): boolean {
    const { view, majority } = this.#host.roster;
    return (!majority && view!.quorum <= 1) || this.#confirmedAt === this.#copy.log.position;
  }

  applied({ sender, total, last }: Update): void {
    const isOwn = total && sender === this.#host.roster.self.id;
    if (isOwn) this.#own = { number: last!, position: this.#copy.log.position };
    if (!total) this.unfenced = true;
    const next = this.#next;
    if (!next || (next.number !== undefined && !(isOwn && last! >= next.number))) return;
    this.#next = undefined;
    next.run();
  }

  confirmed(number: number): void {
    if (number === this.#own?.number) this.#confirmedAt = this.#own.position;
  }

  /** The copy has been replaced, so its positions mean something else. */
  replaced(): void {
    this.#own = this.#confirmedAt = undefined;
  }

  /** Resolves once a quorum has confirmed all that this member has sent and applied. */
  async fence(signal: AbortSignal, sent?: (number: number) => void): Promise<void> {
    const { sender, connection } = this.#host;
    if (connection.refusal) throw connection.refusal;
    const { number, confirmed } = sender.fence(this.#copy.registry, signal);
    const wasUnfenced = this.unfenced;
    this.unfenced = false;
    sent?.(number);
    try {
      await confirmed;
    } catch (error) {
      this.unfenced ||= wasUnfenced;
      throw error;
    }
    this.confirmed(number);
  }

  /** Runs `capture` at the next such point, and resolves with its result once that may be stored. One at a time. */
  async capture<T>(capture: () => T, signal: AbortSignal): Promise<T> {
    const { log } = this.#copy;
    const captured = deferred<T>();
    const run = (): void => {
      try {
        if (this.#copy.state !== "current" || log.loading) {
          throw new MusterError("excluded", "The copy is being replaced");
        }
        captured.resolve(capture());
      } catch (error) {
        captured.reject(error);
      }
    };
    if (!this.isSafe) {
      await this.fence(signal, (number) => this.#next = { number, run }).catch((error) => {
        if (this.#next?.run === run) this.#next = undefined;
        throw error;
      });
    } // The updates that travel together share a position, so none of them may be left out.
    else if (log.status.position === log.position + 1) run();
    else this.#next = { number: undefined, run };
    try {
      return await abortable(captured.promise, signal, "Saving");
    } finally {
      if (this.#next?.run === run) this.#next = undefined;
    }
  }
}
