/**
 * Where shared state meets a storage. The code behind this seam, in `features/durability`, is loaded only by programs
 * that name one.
 */
import { z } from "zod";
import type { Member } from "../../api/member.ts";
import type { SavedOptions, StorageOptions, ValueState } from "../../api/state.ts";
import { duration, objectWith, parseOptions } from "../../base/checks.ts";
import type { MusterError } from "../../base/errors.ts";
import type { Update } from "../../messaging/scope_state.ts";
import type { ScopeRegistry } from "../../messaging/scopes/registry.ts";
import type { FeatureParts } from "../feature.ts";
import type { Ancestry } from "./ancestry.ts";
import type { Block, BlockState } from "./block_state.ts";
import type { CopyReport, CopyState, StorageReport } from "./report.ts";
import type { Capture } from "./snapshot.ts";
import type { UpdateLog } from "./update_log.ts";

/** What a keeper needs of its connection. */
export interface KeeperHost
  extends Pick<FeatureParts, "clock" | "logger" | "timeouts" | "roster" | "sender" | "outbox" | "connection"> {
  readonly cluster: string;
  pause(): Promise<void> | undefined;
  /** Calls `serve` at another member's keeper of the same scope. */
  ask(member: Member, scope: string, request: unknown, signal: AbortSignal): Promise<unknown>;
}

/** What a keeper needs of its replica. */
export interface KeptCopy {
  readonly registry: ScopeRegistry;
  readonly log: UpdateLog;
  readonly block: Block | undefined;
  readonly state: CopyState;
  readonly steps: readonly unknown[];
  /** The id of the member that writes the scope to storage in this epoch, if any does. */
  readonly writer: string | undefined;
  describe(): Pick<CopyReport, "names">;
  askForCut(): void;
}

/** What a cut wants to know of the stored copy. */
export interface Inquiry {
  /** That of the best copy in memory, unless there is none. */
  readonly winner: Ancestry | undefined;
  /** The states that no member has yet. */
  readonly lacking: readonly string[];
  /** Whether the group cannot go on without an answer. */
  readonly vital: boolean;
}

/** A stored copy that the group needs, as read by the member that provides it. */
export interface StoredOffer {
  readonly names: readonly string[];
  readonly ancestry: Ancestry;
  /** Whether it has updates that the best copy in memory lacks. */
  readonly wins: boolean;
  capture(name: string): Capture | undefined;
}

/** How a scope stands with its storage. */
export interface StorageHealth {
  /** For how long writes have been failing or slow to reach it. */
  readonly behindMs: number;
  readonly fault: string | undefined;
  readonly refusing: boolean;
  /** Set if the writer names another storage. */
  readonly mismatch: string | undefined;
}

/** The fencing tokens that a member may hand out, because no later group will. */
export interface TokenReserve {
  /** The least that the next token may be, once that has been read. */
  readonly floor: number | undefined;
  readFloor(): Promise<number>;
  covers(token: number): boolean;
  /** Resolves with true once it covers `token`, or with false if that is below the floor. */
  cover(token: number): Promise<boolean>;
}

/** Keeps one scope in storage, for one connection. That of a lock has only `tokens` of the optional parts. */
export interface Keeper {
  readonly report: Omit<StorageReport, "names">;
  readonly health: StorageHealth;
  readonly tokens?: TokenReserve;
  /** The copy has taken the whole of a multicast. */
  applied?(update: Update): void;
  /** A cut has been passed. `before` is the ancestry that the copy had there. */
  settled(before: Ancestry, discarded: boolean): void;
  /** Resolves with nothing if the storage has no news for the group. */
  consult(inquiry: Inquiry): Promise<StoredOffer | undefined>;
  serve(request: unknown, signal: AbortSignal): Promise<unknown>;
  hear?(from: string, news: unknown): void;
  /** Throws if a block must take no write now. */
  admit?(): void;
  saved?(options: SavedOptions): Promise<void>;
  /** Saves at a clean stop, and from now on refuses the scope's sends for `reason`. It is bounded, and never rejects. */
  flush?(reason: MusterError): Promise<void>;
  stop(error: MusterError): void;
}

export type StartKeeper = (host: KeeperHost, copy: KeptCopy) => Keeper;

/** What makes keepers, once it has been imported, and the way to import it. */
export const keeperCode: { loaded?: StartKeeper; load?: () => Promise<StartKeeper> } = {};

/** The keeper of each block whose copy is stored, while it is connected. */
export const blockKeepers: WeakMap<object, Required<Pick<Keeper, "admit" | "flush">>> = new WeakMap();

/** Of each block that stores its tokens: its replica in the latest connection. */
export const tokenKeepers: WeakMap<object, { readonly keeper?: Keeper; readonly keeping?: Promise<Keeper> }> =
  new WeakMap();

export const storageOption: z.ZodType = objectWith("a storage", "read", "write", "delete", "list").optional();

/** The shapes of `StorageOptions`. */
export const storageOptions: Record<keyof StorageOptions, z.ZodType> = {
  storage: storageOption,
  saveWithin: duration.optional(),
  maxUnsaved: duration.optional(),
};

const storages = new WeakMap<ScopeRegistry, unknown>();
const stateOptions = z.object(storageOptions);

/** Throws unless `state` may join a scope's other states. They are stored together, or they could not be exact. */
export function checkStorageOptions(registry: ScopeRegistry, name: string, state: ValueState<unknown>): void {
  const { storage, saveWithin, maxUnsaved } = state;
  if (storage === undefined && saveWithin === undefined && maxUnsaved === undefined) return;
  parseOptions(stateOptions, { storage, saveWithin, maxUnsaved }, `the state "${name}"`);
  if (!storage) throw new TypeError(`"saveWithin" and "maxUnsaved" need "storage"`);
  const isBound = registry.view !== undefined || storedNamesOf(registry).length > 0;
  if (isBound && (storages.get(registry) ?? storage) !== storage) {
    throw new TypeError(`"${name}" would give its scope two storages: name the one that it has, or use another scope`);
  }
  storages.set(registry, storage);
}

/** What a scope holds, for messages. */
export function subjectOf({ name, states }: ScopeRegistry): string {
  const { block } = (states.values().next().value ?? {}) as Partial<BlockState>;
  return block ? `the ${block.kind} "${block.name}"` : `the states of ${name ? `"${name.slice(1)}"` : "the channel"}`;
}

export function storedNamesOf({ states }: ScopeRegistry): string[] {
  return [...states].flatMap(([name, { storage }]) => storage ? [name] : []);
}
