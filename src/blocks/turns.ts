import type { Scope } from "../channel/endpoint.ts";
import type { Standing } from "../compat/blocks.ts";
import { MusterError } from "../errors.ts";
import { envelope, type Grant, Line, memberOf, type Step } from "./line.ts";
import { Machine } from "./machine.ts";
import type { Parent } from "./scopes.ts";
import { Turn } from "./turn.ts";

/** How long to wait before a write that failed is tried again. */
export const RETRY_MS = 250;
const MOST_TURNS = 10_000;

/** This member's part in a line. It leaves no ticket behind, since one at the front would stop the whole group. */
export class Turns {
  readonly line: Line;
  readonly scope: Scope;
  readonly #kind: string;
  readonly #machine: Machine<Step, Grant | undefined, Standing>;
  readonly #turns = new Map<string, Turn>();
  #lastNumber = 0;
  #closing: Promise<void> | undefined;
  #sweeping = false;
  #cancelRetry: (() => void) | undefined;

  constructor(parent: Parent, kind: string, name: string) {
    const line = this.line = new Line(kind, name, {
      now: () => this.scope.clock.now(),
      loaded: () => this.#turns.forEach((turn) => turn.review()),
    });
    this.#kind = kind;
    this.#machine = new Machine(parent, {
      envelope,
      state: line,
      apply: (step, { from: { id } }) => {
        const grant = line.apply(step, id);
        if (step.kind === "quit" && id === scope.self.id) scope.close();
        this.#turns.get(line.first!)?.review();
        this.#sweep();
        return grant;
      },
      view: (view) => {
        line.view(view);
        for (const turn of this.#turns.values()) {
          if (view.primary || turn.leased) turn.review();
          else turn.end(noQuorum(kind));
        }
        this.#sweep();
      },
    });
    const scope = this.scope = this.#machine.scope as Scope;
    scope.watch("closed", () => this.#endAll(closed(kind)));
    scope.watch("disconnected", ({ error }) => {
      this.#endAll(error ?? new MusterError("not-connected", "The channel was disconnected: connect it again"));
      if (this.#closing) scope.close();
    });
  }

  /** Makes a turn, which joins the line when it is claimed. Throws when the channel is not connected. */
  enter(): Turn {
    if (this.#closing || this.scope.status === "closed") throw closed(this.#kind);
    if (this.#turns.size >= MOST_TURNS) {
      throw new MusterError("overloaded", `${MOST_TURNS} requests of this member already wait: await some first`);
    }
    const ticket = `${this.scope.self.id}:${++this.#lastNumber}`;
    const turn = new Turn(ticket, {
      line: this.line,
      clock: this.scope.clock,
      submit: (step, signal) => this.#machine.submit(step, { signal }),
      done: () => {
        this.#turns.delete(ticket);
        this.#sweep();
      },
    });
    this.#turns.set(ticket, turn);
    return turn;
  }

  /** Ends every turn. Outside a primary view the scope stays open until the tickets could be withdrawn. */
  close(): Promise<void> {
    return this.#closing ??= Promise.resolve().then(() => {
      this.#endAll(closed(this.#kind));
      if (this.#lastNumber === 0 || this.scope.status !== "connected") return this.scope.close();
      return this.#withdraw({ kind: "quit" });
    });
  }

  #endAll(reason: MusterError): void {
    this.#cancelRetry?.();
    this.#cancelRetry = undefined;
    for (const turn of this.#turns.values()) turn.end(reason);
  }

  /** Withdraws what could not be withdrawn when its turn ended. */
  #sweep(): void {
    const { scope, line: { first } } = this;
    if (this.#sweeping || this.#cancelRetry || scope.status !== "connected" || !scope.view.primary) return;
    if (this.#closing) this.#withdraw({ kind: "quit" });
    else if (first && memberOf(first) === scope.self.id && !this.#turns.has(first)) {
      this.#withdraw({ kind: "leave", ticket: first });
    }
  }

  async #withdraw(step: Step): Promise<void> {
    this.#sweeping = true;
    const failed = await this.#machine.submit(step).then(() => false, () => true);
    this.#sweeping = false;
    if (!failed) return this.#sweep();
    if (this.scope.status !== "connected") return;
    this.#cancelRetry ??= this.scope.clock.after(RETRY_MS, () => {
      this.#cancelRetry = undefined;
      this.#sweep();
    });
  }
}

function noQuorum(kind: string): MusterError {
  const message = `A ${kind} needs a primary view, and this one has fewer members than "quorum": wait for one`;
  return new MusterError("no-quorum", message);
}

function closed(kind: string): MusterError {
  return new MusterError("closed", `This ${kind} or its channel has been closed: make a new one`);
}
