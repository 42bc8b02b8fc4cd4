import { z } from "zod";
import type { CallContext, CallOptions } from "../api/message.ts";
import type { AnySchema, InputOf, Methods, OutputOf } from "../api/schema.ts";
import { callback, duration, name, parseOptions } from "../base/checks.ts";
import { suggestion } from "../base/spelling.ts";
import { DEFAULT_LEASE_MS } from "../blocks/locks/lease_wait.ts";
import { schema, schemas } from "../messaging/scopes/schema_options.ts";
import { isStorage } from "../storage/backend.ts";
import type { Storage } from "../storage/storage.ts";
import type { Actor } from "./common/actor.ts";

/** What answers each method. The third argument is that of a channel's handler. */
export type ActorHandlers<C extends Methods = Methods, State = unknown> = {
  readonly [K in keyof C]: (
    input: OutputOf<C[K]["input"]>,
    actor: Actor<State>,
    context: CallContext,
  ) => InputOf<C[K]["output"]> | PromiseLike<InputOf<C[K]["output"]>>;
};

/** Options of `new Actors`. */
export interface ActorsOptions<C extends Methods = Methods, State = unknown> {
  /** As for a channel. Without it any name is taken, and nothing is validated. */
  readonly methods?: C;
  /** Checks a state when it is saved and loaded. It must accept what it puts out. */
  readonly state?: AnySchema<unknown, State>;
  /** The state of a key that has none yet. */
  readonly initial?: (key: string) => State;
  /** A member that has these hosts actors. One without them, or an observer, only calls. */
  readonly handlers?: ActorHandlers<NoInfer<C>, NoInfer<State>>;
  /** Called, in a turn of its own, when an actor's alarm is due. If it throws, it is called again. */
  readonly alarm?: (actor: Actor<NoInfer<State>>) => unknown;
  /** The milliseconds without a call after which an actor is put away, if it can be. Default 60,000. */
  readonly idle?: number;
  /** Keeps states and alarms through crashes and full stops. Every host names the same one. */
  readonly storage?: Storage;
  /** With a quorum, the milliseconds within which a lost host's keys go to the others. Default 10,000. */
  readonly lease?: number;
  /** How many actors a host keeps in memory before it refuses to start more. Default 1,000,000. */
  readonly maxActors?: number;
  /** How many calls may wait for one actor. Default 10,000. */
  readonly maxQueued?: number;
}

/** Options of an actor's `call`. */
export interface ActorCallOptions extends CallOptions {
  /** The actor whose handler makes the call. After an `await` it is needed to tell a circle of calls from a wait. */
  readonly from?: Actor;
}

/** The options, with every default filled in. */
export interface ActorSettings extends ActorsOptions {
  readonly name: string;
  readonly idle: number;
  readonly lease: number;
  readonly maxActors: number;
  readonly maxQueued: number;
}

const actorsOptions = z.strictObject({
  methods: schemas.methods,
  state: schema,
  initial: callback(),
  handlers: z.record(name, callback()),
  alarm: callback(),
  idle: duration,
  storage: z.custom(isStorage, "expected a storage, such as fileStorage(folder)"),
  lease: duration,
  maxActors: z.int().min(1),
  maxQueued: z.int().min(1),
}).partial();

export function resolveActorSettings(name: string, options: unknown): ActorSettings {
  const given = parseOptions<ActorsOptions>(actorsOptions, options, "Actors");
  const { methods, handlers, idle = 60_000, lease = DEFAULT_LEASE_MS, maxActors = 1_000_000, maxQueued = 10_000 } =
    given;
  for (const method of Object.keys({ ...methods, ...handlers })) checkMethod(method, methods);
  if (handlers && given.state && !given.initial) {
    throw new TypeError(`Actors with a "state" need "initial", which gives the state of a new key`);
  }
  return { ...given, name, idle, lease, maxActors, maxQueued };
}

export function checkMethod(method: string, methods: Methods | undefined): void {
  if (method.startsWith("$")) throw new TypeError(`The name of an actor's method must not begin with "$": "${method}"`);
  if (!methods || Object.hasOwn(methods, method)) return;
  throw new TypeError(`There is no method "${method}": ${suggestion(method, Object.keys(methods))}`);
}
