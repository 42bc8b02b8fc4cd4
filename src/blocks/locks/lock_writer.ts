/**
 * Carries a member's steps to the lock table, in their order. One write is under way at a time, and the next takes all
 * that has gathered meanwhile, so that a busy member pays for one message and its receipts, not for one for each lock.
 */
import { MusterError } from "../../base/errors.ts";
import { Queue } from "../../base/queue.ts";
import type { TableOperation } from "./lock_table.ts";

/** A step that waits for its write, or with no step a wait for the table as of this point. */
export interface Errand {
  /** Called as the write leaves. */
  step(): TableOperation | undefined;
  /** Called once a quorum has confirmed the write, or with the reason why none has. */
  done(error: unknown): void;
  /** Whether `done` reads the table, and so must see none of this member's later steps. */
  readonly isRead?: boolean;
}

/** What a writer needs of its owner. */
export interface WriterContext {
  /** Called before each write. True if there must be one, even with no steps. */
  prepare(): boolean;
  write(steps: TableOperation[]): Promise<void>;
  /** Called after the errands of a write, with the same argument. */
  written(error: unknown): void;
  /** One of these functions, or an errand's, has thrown. */
  failed(cause: unknown): void;
}

const MOST_BYTES = 64 * 1024;
const STEP_BYTES = 16;

export class LockWriter {
  readonly #context: WriterContext;
  readonly #errands = new Queue<Errand>();
  /** It shrinks until a write fits `limits.messageBytes`. */
  #mostBytes = MOST_BYTES;
  #running: Promise<void> | undefined;

  constructor(context: WriterContext) {
    this.#context = context;
  }

  get length(): number {
    return this.#errands.length;
  }

  /** Resolves when nothing is left to write, and never rejects. Absent if that is so already. */
  get running(): Promise<void> | undefined {
    return this.#running;
  }

  push(errand: Errand): void {
    this.#errands.push(errand);
    this.wake();
  }

  /** Has `prepare` called: after this turn's calls, or after the write that is under way. */
  wake(): void {
    this.#running ??= Promise.resolve().then(() => this.#run()).catch((cause) => {
      this.#running = undefined;
      this.#context.failed(cause);
    });
  }

  async #run(): Promise<void> {
    while (this.#context.prepare() || this.#errands.length > 0) {
      const [errands, steps] = this.#take();
      const error = await this.#write(steps).then(() => undefined, (error) => error);
      for (const errand of errands) errand.done(error);
      this.#context.written(error);
      // Callbacks that return at once, and the callers that they let go on, get their steps into the next write.
      for (let turn = 0; turn < 6; turn++) await undefined;
    }
    this.#running = undefined;
  }

  #take(): [Errand[], TableOperation[]] {
    const [errands, steps]: [Errand[], TableOperation[]] = [[], []];
    for (let bytes = 0; this.#errands.length > 0 && bytes < this.#mostBytes;) {
      const errand = this.#errands.shift()!;
      const step = errand.step();
      errands.push(errand);
      if (step) bytes += STEP_BYTES + steps[steps.push(step) - 1][2].length;
      if (errand.isRead && !this.#errands.peek()?.isRead) break;
    }
    return [errands, steps];
  }

  async #write(steps: TableOperation[]): Promise<void> {
    try {
      await this.#context.write(steps);
    } catch (error) {
      if (!(error instanceof MusterError) || error.code !== "too-large" || steps.length < 2) throw error;
      const half = steps.length >> 1;
      const bytes = steps.reduce((sum, step) => sum + STEP_BYTES + step[2].length, 0);
      this.#mostBytes = Math.min(this.#mostBytes, bytes / 2);
      await this.#write(steps.slice(0, half));
      await this.#write(steps.slice(half));
    }
  }
}
