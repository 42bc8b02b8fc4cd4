/** What every call of a {@link Storage} takes. */
export interface StorageCallOptions {
  /** Once it has aborted, a call rejects and does nothing. A change that was under way by then may still happen. */
  readonly signal?: AbortSignal;
}

/** A key's bytes, and the revision that their write gave them. */
export interface StoredValue {
  readonly value: Uint8Array;
  readonly revision: string;
}

/** A key that exists, and its revision. */
export interface StoredKey {
  readonly key: string;
  readonly revision: string;
}

/**
 * Bytes under keys, which outlive the group. All members name the same one.
 *
 * A key is 1 to 2,000 bytes of well-formed Unicode without NUL, and is compared exactly. A revision is opaque, and a key
 * never has the same one twice, even after a delete. Each read and change is atomic, and sees every change that had
 * resolved anywhere when it was called. A change is durable when it resolves. One that rejects may have happened, or may
 * happen later.
 */
export interface Storage {
  /** The key's value, or `undefined` if it has none. */
  read(key: string, options?: StorageCallOptions): Promise<StoredValue | undefined>;
  /**
   * Stores `value` if the key is still at `revision`, where `undefined` means that it must not exist. Resolves with the
   * new revision, or with `undefined` if the condition fails. The caller leaves `value` alone until then.
   */
  write(
    key: string,
    value: Uint8Array,
    revision: string | undefined,
    options?: StorageCallOptions,
  ): Promise<string | undefined>;
  /** Removes the key if it is still at `revision`, and says whether it did. */
  delete(key: string, revision: string, options?: StorageCallOptions): Promise<boolean>;
  /** The keys that start with `prefix`, in any order. One that is made or deleted meanwhile may be left out. */
  list(prefix: string, options?: StorageCallOptions): Promise<StoredKey[]>;
}
