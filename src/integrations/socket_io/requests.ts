import type { Member } from "../../api/member.ts";
import type { Clock } from "../../base/adapter.ts";
import { MusterError } from "../../base/errors.ts";
import type { ServerAnswer } from "./messages.ts";
import type { Frames } from "./values.ts";

/** Who waits for a request. */
export interface RequestObserver {
  value(frames: Frames): void;
  end(error?: MusterError): void;
}

/**
 * After `timeoutMs` a request fails as soon as the servers that it waits for have shown that they live. It waits for a
 * silent one until `limitMs`, since the view without that one, which settles the request, may come after the timeout.
 */
export interface RequestDeadlines {
  readonly timeoutMs: number;
  readonly limitMs: number;
}

interface ServerRequest {
  readonly observer: RequestObserver;
  /** The servers that are not done, by id. One is `alive` if it has answered a probe since the timeout. */
  readonly awaited: Map<string, "silent" | "working" | "alive">;
  done: number;
  /** The probe that was sent at its timeout. */
  probe?: number;
  cancelTimer?: () => void;
}

/** The requests that wait for other servers. Each ends when all of those are done or gone, or at its deadline. */
export class ServerRequests {
  readonly #clock: () => Clock;
  readonly #onOverdue: (anySilent: boolean) => number;
  readonly #open = new Map<number, ServerRequest>();

  /** `onOverdue` sends a probe, and returns its id. */
  constructor(clock: () => Clock, onOverdue: (anySilent: boolean) => number) {
    this.#clock = clock;
    this.#onOverdue = onOverdue;
  }

  get size(): number {
    return this.#open.size;
  }

  /** Ids must rise. */
  open(
    id: number,
    servers: readonly Member[],
    { timeoutMs, limitMs }: RequestDeadlines,
    observer: RequestObserver,
  ): void {
    const awaited: ServerRequest["awaited"] = new Map(servers.map(({ id }) => [id, "silent"]));
    const request: ServerRequest = { observer, awaited, done: 0 };
    this.#open.set(id, request);
    if (awaited.size === 0) return this.end(id);
    request.cancelTimer = this.#clock().after(timeoutMs, () => {
      if (limitMs <= timeoutMs) return this.end(id, timedOut(request));
      request.cancelTimer = this.#clock().after(limitMs - timeoutMs, () => this.end(id, timedOut(request)));
      request.probe = this.#onOverdue([...awaited.values()].includes("silent"));
    });
  }

  answered(from: Member, [id, status, frames]: ServerAnswer): void {
    if (status === "probed") return this.#probed(from.id, id);
    const request = this.#open.get(id);
    if (!request?.awaited.has(from.id)) return;
    if (status === "failed") {
      return this.end(id, new MusterError("handler-failed", `${from.name} failed: ${frames}`, { delivered: "yes" }));
    }
    if (frames !== undefined) request.observer.value(frames);
    if (status === "more") request.awaited.set(from.id, "working");
    else {
      request.awaited.delete(from.id);
      request.done++;
    }
    this.#review(id, request);
  }

  /** Whether a request waits for this server's first answer. */
  awaits(server: string): boolean {
    for (const { awaited } of this.#open.values()) if (awaited.get(server) === "silent") return true;
    return false;
  }

  /** Answers come in order, so a server that skips a request for a later probe had not started when that came. */
  #probed(server: string, probe: number): void {
    for (const [id, request] of this.#open) {
      const progress = request.awaited.get(server);
      if (progress === "silent" && id < probe) this.#excuse(id, request, server);
      else if (progress === "working" && probe >= (request.probe ?? Infinity)) {
        request.awaited.set(server, "alive");
        this.#review(id, request);
      }
    }
  }

  /** A member has left, or runs no adapter. */
  absent(member: string): void {
    for (const [id, request] of this.#open) this.#excuse(id, request, member);
  }

  end(id: number, error?: MusterError): void {
    const request = this.#open.get(id);
    if (!request) return;
    this.#open.delete(id);
    request.cancelTimer?.();
    request.observer.end(error);
  }

  endAll(error: MusterError): void {
    for (const id of [...this.#open.keys()]) this.end(id, error);
  }

  #excuse(id: number, request: ServerRequest, member: string): void {
    if (request.awaited.delete(member)) this.#review(id, request);
  }

  #review(id: number, request: ServerRequest): void {
    if (request.awaited.size === 0) this.end(id);
    else if ([...request.awaited.values()].every((progress) => progress === "alive")) this.end(id, timedOut(request));
  }
}

/** In the words of Socket.IO's own adapters, which programs match. */
function timedOut({ done, awaited }: ServerRequest): MusterError {
  const message = `timeout reached: only ${done} responses received out of ${done + awaited.size}`;
  return new MusterError("timeout", message, { delivered: "maybe" });
}
