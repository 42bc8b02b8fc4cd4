/** What all blocks ask of the channel or scope that they stand on. */
import type { WaitOptions } from "../../api/message.ts";
import type { ScopeOptions } from "../../api/options.ts";
import type { Messages, Methods } from "../../api/schema.ts";
import type { Scope } from "../../channel/scope.ts";
import { checkName } from "../../base/checks.ts";
import { abortError, MusterError, reasonOf } from "../../base/errors.ts";
import type { Clock } from "../../base/adapter.ts";
import { type Fail, guardClock, internalError } from "../../base/guard.ts";
import { onAbort } from "../../base/waiting.ts";

/** A channel, or a scope of one. */
export type Parent = Pick<Scope, "scope">;

/** Limits a wait. */
export interface TimedOptions extends WaitOptions {
  /** Milliseconds, after which the wait fails as `timeout`. */
  readonly timeout?: number;
}

/** Opens a block's scope. Blocks of different kinds may share a name. */
export function openScope<const M extends Messages, const C extends Methods>(
  parent: Parent,
  kind: string,
  name: string,
  options: ScopeOptions<M, C>,
): Scope<M, C> {
  if (typeof parent?.scope !== "function") throw new TypeError(`A ${kind} needs a channel or a scope to stand on`);
  checkName(kind, name);
  return parent.scope(`$${kind}:${name}`, options);
}

/** Runs user code. What it throws is raised as the channel's `error`, and makes the result false. */
export async function guarded(scope: Pick<Scope, "report">, what: string, run: () => unknown): Promise<boolean> {
  try {
    await run();
    return true;
  } catch (cause) {
    scope.report(new MusterError("handler-failed", `${what} threw: ${reasonOf(cause)}`, { cause }));
    return false;
  }
}

/** Raises a fault in a block's own work as the channel's `error`. */
export function reportFault(scope: Pick<Scope, "report">): Fail {
  return (cause) => scope.report(internalError("A block", cause));
}

/** The clock of a block's scope, with every callback guarded. */
export function clockOf(scope: Pick<Scope, "clock" | "report">): Clock {
  return guardClock(scope.clock, reportFault(scope));
}

/** Calls `fail` when a wait has to end. Returns the function that stops watching. */
export function limitWait(
  scope: Pick<Scope, "clock" | "report">,
  what: string,
  { signal, timeout }: TimedOptions,
  fail: (error: MusterError) => void,
): () => void {
  if (signal?.aborted) throw abortError(what, signal);
  const cancel = timeout === undefined ? undefined : clockOf(scope).after(timeout, () => {
    fail(new MusterError("timeout", `${what} took over ${timeout} ms: try again, or allow more with "timeout"`));
  });
  const unlisten = onAbort(signal, () => fail(abortError(what, signal!)));
  return () => {
    cancel?.();
    unlisten();
  };
}
