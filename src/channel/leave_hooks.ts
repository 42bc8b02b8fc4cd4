/** What `beforeLeave` has registered runs first in a clean leave, while the member can still send, call and answer. */
import type { Clock } from "../base/adapter.ts";
import { MusterError, reasonOf } from "../base/errors.ts";
import type { ScopeRegistry } from "../messaging/scopes/registry.ts";

/** Runs the hooks, then the `last` ones, and calls `next`: at once if there are none, and after `timeoutMs` at the latest. */
export function runLeaveHooks(
  scopes: Iterable<ScopeRegistry>,
  clock: Clock,
  timeoutMs: number,
  next: () => void,
): void {
  const hooks = [...scopes].flatMap((scope) => [...scope.leaveHooks ?? []].map((it) => ({ scope, ...it })));
  if (hooks.length === 0) return next();
  const rounds = [hooks.filter(({ last }) => !last), hooks.filter(({ last }) => last)].filter((it) => it.length > 0);
  const running = new Set<typeof hooks[number]>();
  const controller = new AbortController();
  const cancel = clock.after(timeoutMs, () => {
    const message = `Leaving although a hook of beforeLeave has not finished, since "timeouts.leave" passed first`;
    const error = new MusterError("timeout", message, { delivered: "maybe" });
    const late = [...running];
    running.clear();
    controller.abort(error);
    for (const { scope } of late) scope.raise({ kind: "error", error });
    next();
  });
  const startRound = (): void => {
    const round = rounds.shift();
    if (!round) {
      cancel();
      return next();
    }
    for (const entry of round) {
      running.add(entry);
      new Promise((resolve) => resolve(entry.hook(controller.signal))).catch((cause) => {
        const error = new MusterError("handler-failed", `A hook of beforeLeave threw: ${reasonOf(cause)}`, { cause });
        if (running.has(entry)) entry.scope.raise({ kind: "error", error });
      }).then(() => {
        if (running.delete(entry) && running.size === 0) startRound();
      });
    }
  };
  startRound();
}
