/** What a member knows of its scope's storage failing or hanging: from its own writer, or from the member that has it. */
import { z } from "zod";
import type { MusterError } from "../../base/errors.ts";
import type { KeeperHost, KeptCopy } from "../state/keeping.ts";

const news = z.object({ sinceMs: z.number().nonnegative(), fault: z.string().max(4000) }).nullable();

export class Trouble {
  fault: string | undefined;
  readonly #host: KeeperHost;
  readonly #copy: KeptCopy;
  readonly #subject: string;
  #since = 0;
  #raised = false;

  constructor(host: KeeperHost, copy: KeptCopy, subject: string) {
    this.#host = host;
    this.#copy = copy;
    this.#subject = subject;
  }

  get lastedMs(): number {
    return this.fault === undefined ? 0 : this.#host.clock.now() - this.#since;
  }

  /** Takes what this member has met itself. True if that is news. */
  note(error: MusterError | undefined): boolean {
    // That a write takes long says less than why it failed.
    const fault = error?.code === "timeout" ? this.fault ?? error.message : error?.message.slice(0, 2000);
    const isLasting = error !== undefined && error.code !== "storage-failed" && error.code !== "timeout";
    if (isLasting && !this.#raised) this.#copy.registry.raise({ kind: "error", error });
    this.#raised = error !== undefined && (this.#raised || isLasting);
    if (fault === this.fault) return false;
    this.#set(fault, 0);
    return true;
  }

  announce(): void {
    const request = this.fault === undefined ? null : { sinceMs: this.lastedMs, fault: this.fault };
    this.#host.outbox.signal(undefined, "saving", { scope: this.#copy.registry.name, request });
  }

  hear(message: unknown): void {
    const { success, data } = news.safeParse(message);
    if (success) this.#set(data?.fault, data?.sinceMs ?? 0);
  }

  #set(fault: string | undefined, sinceMs: number): void {
    const { clock, logger } = this.#host;
    if (fault !== undefined && this.fault === undefined) {
      this.#since = clock.now() - sinceMs;
      logger.warn(`Writes to ${this.#subject} are not reaching its storage. ${fault}`);
    } else if (fault === undefined && this.fault !== undefined) {
      logger.info(`Writes to ${this.#subject} reach its storage again, after ${Math.round(this.lastedMs)} ms`);
    }
    this.fault = fault;
  }
}
