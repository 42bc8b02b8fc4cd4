/** A simulated process. All of its callbacks pass through here, so that a stall holds them and a crash ends them. */
import type { Clock, Endpoint } from "../base/adapter.ts";
import { MusterError } from "../base/errors.ts";
import type { Machine, Network } from "./network.ts";

/** What a deferred callback costs, so that a program that defers for ever cannot stop the clock. */
const DEFER_MS = 0.02;
/** Real timers are no finer. */
const MIN_TIMER_MS = 1;
/** Midnight before 1 January 2030, so that a seed replays on any day. */
const START_OF_WALL_TIME = 1_893_456_000_000;

/** Something that the kernel takes back when its program dies. */
export interface Resource {
  release(): void;
}

export class Program {
  readonly network: Network;
  readonly machine: Machine;
  readonly clock: Clock;
  readonly resources: Set<Resource> = new Set();
  state: "running" | "stalled" | "crashed" = "running";
  timers = 0;
  #heldTimers: (() => void)[] = [];
  #heldInput: (() => void)[] = [];

  constructor(network: Network, machine: Machine) {
    this.network = network;
    this.machine = machine;
    // No two clocks agree, so code that compares them fails here as it would in production.
    const epochMs = network.random.integer(0, 1_000_000);
    this.clock = {
      now: () => epochMs + network.timeline.nowMs,
      after: (delayMs, callback) => this.#startTimer(delayMs > MIN_TIMER_MS ? delayMs : MIN_TIMER_MS, callback),
      defer: (callback) => this.soon(callback, DEFER_MS),
      wallTime: () => START_OF_WALL_TIME + network.timeline.nowMs,
    };
  }

  /** Runs `task` now, or once the program is resumed. */
  run(task: () => void): void {
    if (this.state === "running") task();
    else if (this.state === "stalled") this.#heldInput.push(task);
  }

  /** Runs `task` as an event of its own. */
  soon(task: () => void, delayMs = 0): void {
    this.network.timeline.after(delayMs, () => this.run(task));
  }

  /** A system call: it takes effect at once and answers later. A dead program gets no answer. */
  call<T>(effect: () => T): Promise<T> {
    return new Promise((resolve, reject) => {
      if (this.state === "crashed") return;
      try {
        const result = effect();
        this.soon(() => resolve(result));
      } catch (error) {
        this.soon(() => reject(error));
      }
    });
  }

  /** Throws unless the program may bind `local`. */
  checkLocal(local: Endpoint): void {
    if (this.machine.owns(local.host)) return;
    throw new MusterError("bind-failed", `Cannot bind ${local.host}: this host's address is ${this.machine.ip}`);
  }

  stall(): void {
    if (this.state === "running") this.state = "stalled";
  }

  /** Overdue timers fire before any socket is read, as in a real event loop. */
  resume(): void {
    if (this.state !== "stalled") return;
    this.state = "running";
    const held = [...this.#heldTimers, ...this.#heldInput];
    this.#heldTimers = [];
    this.#heldInput = [];
    for (const task of held) this.soon(task);
  }

  crash(): void {
    this.state = "crashed";
    this.timers = 0;
    this.#heldTimers = [];
    this.#heldInput = [];
    for (const resource of this.resources) resource.release();
  }

  #startTimer(delayMs: number, callback: () => void): () => void {
    if (this.state === "crashed") return () => {};
    let pending = true;
    const cancel = (): void => {
      if (pending && this.state !== "crashed") this.timers--;
      pending = false;
      appointment.run = undefined;
    };
    const fire = (): void => {
      if (this.state === "stalled") this.#heldTimers.push(fire);
      else if (pending && this.state === "running") {
        cancel();
        callback();
      }
    };
    const appointment = this.network.timeline.after(delayMs, fire);
    this.timers++;
    return cancel;
  }
}
