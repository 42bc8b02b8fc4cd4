/** The globals that a test's fake timers replace. */
export interface Timers {
  readonly performance: { now(): number };
  readonly setTimeout: (callback: () => void, delayMs?: number) => unknown;
  readonly clearTimeout: (timer: unknown) => void;
  /** A browser has none. */
  readonly setImmediate: ((callback: () => void) => unknown) | undefined;
}

/**
 * The runtime's own global of this name, even if fake timers are already on. Those of Jest, Vitest and Sinon give each
 * fake a `clock`, which keeps the real one.
 */
export function realGlobal<Name extends keyof Timers>(name: Name): Timers[Name] {
  const current = (globalThis as unknown as Timers)[name];
  return (current as { clock?: Record<string, Timers[Name]> } | undefined)?.clock?.[`_${name}`] ?? current;
}
