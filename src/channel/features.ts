/** The list of features. To add one, give it a folder in `src/features` and a line here. */
import type { Layer } from "../api/layer.ts";
import { Calls } from "../features/calls/calls.ts";
import type { Feature, FeatureParts } from "../features/feature.ts";
import { LayerStack } from "../features/layer_stack/stack.ts";
import { Pauses } from "../features/pause/pauses.ts";
import { Quorum } from "../features/quorum/quorum.ts";
import { Sites } from "../features/sites/sites.ts";
import { keeperCode } from "../features/state/keeping.ts";
import { startStates } from "../features/state/start.ts";
import type { States, StatesParts } from "../features/state/states.ts";
import { Topics, type TopicsParts } from "../features/topics/topics.ts";
import type { VoterStatus } from "../protocol/membership/voting_memory.ts";

keeperCode.load = async () => (await import("../features/durability/mod.ts")).startKeeper;

/** What features take of one connection, beyond its parts. */
export interface FeatureOptions
  extends Pick<StatesParts, "cluster" | "provider" | "history">, Pick<TopicsParts, "subscriptions" | "discardOwn"> {
  readonly layers: readonly Layer[];
  readonly followsMajority: boolean;
  readonly setVoterStatus: (status: VoterStatus) => void;
  readonly randomBytes: (length: number) => Uint8Array;
}

/** The running features, and by name those that the public API calls. */
export interface Features {
  readonly all: readonly Feature[];
  readonly calls: Calls;
  readonly pauses: Pauses;
  readonly states: States;
  readonly sites: Sites;
  readonly topics: Topics;
  readonly quorum: Quorum;
}

/** Throws what a layer's `start` throws, before anything else has started. */
export function startFeatures(parts: FeatureParts & FeatureOptions): Features {
  const all: Feature[] = [];
  const add = <F extends Feature>(feature: F): F => (all.push(feature), feature);

  add(new LayerStack(parts));
  const calls = add(new Calls(parts));
  const pauses = add(new Pauses({ ...parts, calls }));
  const states = add(startStates({ ...parts, requester: calls.requester }));
  const sites = add(new Sites({ ...parts, requester: calls.requester }));
  const topics = add(new Topics(parts));
  const quorum = add(new Quorum({ ...parts, states }));

  return { all, calls, pauses, states, sites, topics, quorum };
}
