/**
 * Actors: each key has one owner in the group, which keeps its state and runs its calls one at a time.
 *
 * @module
 */
export { Actors } from "./actors.ts";
export type { Actor } from "./common/actor.ts";
export type { ActorCallOptions, ActorHandlers, ActorsOptions } from "./options.ts";
