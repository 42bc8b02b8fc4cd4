/** The one owner of a key, as its handlers see it. */
export interface Actor<State = unknown> {
  readonly key: string;
  /** Change it or replace it. It must be data that MessagePack can carry. */
  state: State;
  /** A fencing token: higher than that of any earlier owner of the key. */
  readonly token: number;
  /** Aborts when the actor moves or is put away, or its member may no longer own the key. */
  readonly signal: AbortSignal;
  /** Resolves once the state, as it is now, is in `storage`. Without a storage it only checks the state's schema. */
  save(): Promise<void>;
  /**
   * Has the `alarm` function called in `ms` milliseconds, in place of any earlier alarm. `null` cancels it. With a
   * storage, the alarm and the state are saved before the call answers.
   */
  alarm(ms: number | null): void;
  /** Goes back to the initial state and cancels the alarm, so that the key takes no memory or storage once it is idle. */
  clear(): void;
}
