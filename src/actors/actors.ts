import type { Member } from "../api/member.ts";
import type { InputOf, Methods, OutputOf } from "../api/schema.ts";
import { checkKeys } from "../base/checks.ts";
import { MusterError } from "../base/errors.ts";
import type { Parent } from "../blocks/common/scopes.ts";
import type { Scope } from "../channel/scope.ts";
import { closedActors } from "./common/failures.ts";
import { LONGEST_KEY } from "./common/protocol.ts";
import { Turn } from "./common/turn.ts";
import { ActorInstance } from "./hosting/instance.ts";
import { ActorMembership } from "./membership.ts";
import { answerMethods, MethodInputs, openActorScope } from "./methods.ts";
import { type ActorCallOptions, type ActorSettings, type ActorsOptions, resolveActorSettings } from "./options.ts";
import { TableReplica } from "./placement/replica.ts";

const CALL_KEYS = ["timeout", "signal", "headers", "stack", "from"];

/**
 * One kind of actors. Each key has one owner in the group, which runs its calls one at a time and keeps its state.
 *
 * @example
 * ```ts
 * import { Channel, seeds } from "@muster/cluster";
 * import { Actors } from "@muster/cluster/actors";
 * import { z } from "zod";
 *
 * const channel = new Channel({ bind: "127.0.0.1:0", discovery: seeds([]) });
 * const rooms = new Actors(channel, "rooms", {
 *   methods: { add: { input: z.number(), output: z.number() } },
 *   state: z.object({ total: z.number() }),
 *   initial: () => ({ total: 0 }),
 *   handlers: { add: (n, actor) => actor.state.total += n },
 * });
 * await channel.connect("demo");
 * console.log(await rooms.call("room-42", "add", 1));
 * await channel.close();
 * ```
 */
export class Actors<const C extends Methods = Methods, State = unknown> {
  readonly #settings: ActorSettings;
  readonly #scope: Scope;
  readonly #replica: TableReplica;
  readonly #inputs: MethodInputs;
  #membership: ActorMembership | undefined;
  #closing: Promise<void> | undefined;

  /** Members that make `Actors` of one name share them. `parent` is a channel, connected or not, or a scope. */
  constructor(parent: Parent, name: string, options?: ActorsOptions<C, State>) {
    const settings = this.#settings = resolveActorSettings(name, options);
    const scope = this.#scope = openActorScope(parent, settings);
    this.#inputs = new MethodInputs(settings.methods);
    try {
      this.#replica = new TableReplica(scope, {
        applied: (write, from) => this.#current().applied(write, from),
        loaded: () => this.#membership?.loaded(),
      });
    } catch (error) {
      // The caller gets nothing to close.
      scope.close();
      throw error;
    }
    answerMethods(scope, settings, this.#inputs, () => this.#current());
    scope.watch("view", () => this.#current().viewChanged());
    scope.watch("disconnected", ({ error }) => this.#stop(error ?? leaving()));
    scope.watch("closed", () => this.#stop(closedActors()));
    scope.beforeLeave((signal) => this.#membership?.leave(leaving(), signal));
    // Until then, other hooks and the handlers of other kinds of actors may call these.
    scope.beforeLeave((signal) => this.#membership?.endCalls(leaving(), signal), { last: true });
    scope.reportCounts(() => this.#counts());
  }

  /**
   * Calls a method of the actor with this key, wherever it is, and starts it if need be. The handler runs at most once.
   * The call waits while its key moves, and `timeout`, by default `timeouts.call`, covers that.
   *
   * @throws {MusterError} What a channel's `call` throws, and `no-quorum`, `lease-ended`, `excluded`, `deadlock`,
   * `storage-failed` or `storage-invalid`. Its `delivered` says whether the handler may have run.
   */
  call<K extends keyof C & string>(
    key: string,
    method: K,
    input: InputOf<C[K]["input"]>,
    options?: ActorCallOptions,
  ): Promise<OutputOf<C[K]["output"]>> {
    try {
      checkActorKey(key);
      checkKeys(options, CALL_KEYS, "call");
      let turn = Turn.current;
      if (options && "from" in options) {
        const { from, ...rest } = options;
        if (from !== undefined && !(from instanceof ActorInstance)) {
          throw new TypeError(`"from" must be a handler's actor`);
        }
        [turn, options] = [from ? ActorInstance.turnOf(from) : turn, rest];
      }
      const format = this.#inputs.formatOf(method);
      return this.#current().call(key, method, format, input, options, turn) as Promise<OutputOf<C[K]["output"]>>;
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** The member that has this key as far as this one knows, or `undefined` while none in the view has. */
  ownerOf(key: string): Member | undefined {
    checkActorKey(key);
    return this.#membership?.router.ownerOf(key);
  }

  /** Hands this member's actors over, as closing the channel does, and ends its part. It never rejects. */
  close(): Promise<void> {
    return this.#closing ??= this.#close();
  }

  /** Closes the actors. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #close(): Promise<void> {
    const scope = this.#scope;
    const membership = this.#membership;
    if (membership) {
      const limit = new AbortController();
      const cancel = scope.clock.after(scope.timeouts.leave, () => limit.abort());
      await membership.leave(closedActors(), limit.signal);
      await membership.endCalls(closedActors(), limit.signal);
      cancel();
    }
    scope.close();
  }

  /** Throws unless the channel has a connection. */
  #current(): ActorMembership {
    if (this.#membership) return this.#membership;
    if (this.#scope.status === "closed") throw closedActors();
    // It throws until there is a view.
    this.#scope.view;
    return this.#membership = new ActorMembership(this.#settings, this.#scope, this.#replica);
  }

  #stop(reason: MusterError): void {
    this.#membership?.stop(reason);
    this.#membership = undefined;
  }

  #counts(): Record<string, number> {
    const { host, router } = this.#membership ?? {};
    return {
      actors: host?.residents.slots.size ?? 0,
      shards: [...host?.holdings.units.keys() ?? []].filter((unit) => typeof unit === "number").length,
      hosts: router ? this.#replica.table.hosts.size : 0,
      queued: host?.residents.scheduler.queued ?? 0,
      waiting: router?.waiting ?? 0,
      alarms: host?.residents.alarms.size ?? 0,
      calls: host?.calls ?? 0,
      starts: host?.residents.lives.starts ?? 0,
      moved: host?.giver.moved ?? 0,
    };
  }
}

function leaving(): MusterError {
  return new MusterError("closed", "This member is leaving its group: call the actor from another, or connect again");
}

function checkActorKey(key: unknown): void {
  if (typeof key !== "string" || key === "") throw new TypeError("The key of an actor must be a non-empty string");
  if (key.length <= LONGEST_KEY) return;
  throw new RangeError(`The key of an actor may have ${LONGEST_KEY} characters, not ${key.length}`);
}
