/** One scope's requests, from `fetchState` and for states that were declared late. */
import type { Member } from "../../api/member.ts";
import { MusterError } from "../../base/errors.ts";
import { type Deferred, deferred } from "../../base/waiting.ts";
import type { Source } from "./plan.ts";

/** A request for one state from another member, although this member's copy may be current. */
export interface FetchRequest {
  readonly name: string;
  /** No other provider will do. */
  readonly from: Member | undefined;
  readonly done: Deferred;
  /** Whether a transfer for it is planned or under way. */
  taken: boolean;
}

export class FetchRequests {
  #requests: FetchRequest[] = [];

  get open(): FetchRequest[] {
    return this.#requests.filter(({ taken }) => !taken);
  }

  add(name: string, from?: Member): Promise<void> {
    const request = { name, from, done: deferred(), taken: false };
    this.#requests.push(request);
    return request.done.promise;
  }

  /** Takes the open requests for these states. */
  take(names: readonly string[]): FetchRequest[] {
    const requests = this.open.filter(({ name }) => names.includes(name));
    for (const request of requests) request.taken = true;
    return requests;
  }

  /** Fails those of `requests` whose chosen provider is not among the sources. */
  refuseUnserved(
    requests: readonly FetchRequest[],
    sources: readonly Source[],
    lastError: MusterError | undefined,
  ): void {
    for (const request of requests) {
      const { name, from } = request;
      if (!from || sources.some((source) => source.name === name && source.providers.includes(from.id))) continue;
      const message =
        `${from.name} cannot provide the state "${name}": it has left, is an observer or does not have it`;
      this.settle((other) => other === request, lastError ?? new MusterError("state-failed", message));
    }
  }

  settle(test: (request: FetchRequest) => boolean, error?: MusterError): void {
    if (this.#requests.length === 0) return;
    for (const { done } of this.#requests.filter(test)) {
      if (error) done.reject(error);
      else done.resolve();
    }
    this.#requests = this.#requests.filter((request) => !test(request));
  }
}
