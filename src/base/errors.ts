/** The stable codes of {@link MusterError}. Later releases may add to them. */
export type ErrorCode =
  // Lifecycle
  | "not-connected"
  | "already-connected"
  | "closed"
  | "evicted"
  | "internal"
  // Waiting
  | "aborted"
  | "timeout"
  | "overloaded"
  // Messages
  | "invalid-data"
  | "unknown-type"
  | "too-large"
  | "not-a-member"
  | "member-left"
  | "no-quorum"
  | "handler-failed"
  // Layers
  | "layer-failed"
  | "layer-mismatch"
  | "dropped"
  // Calls and state
  | "unknown-method"
  | "state-failed"
  | "state-diverged"
  // Blocks
  | "lease-ended"
  | "excluded"
  | "deadlock"
  // Storage
  | "storage-failed"
  | "storage-invalid"
  // Sites
  | "relay-failed"
  // Configuration
  | "invalid-config"
  // Network
  | "insecure-bind"
  | "address-in-use"
  | "bind-failed"
  | "refused"
  | "unreachable"
  | "tls-failed"
  | "discovery-failed"
  | "protocol"
  | "unsupported";

/** Whether the message or call that an error is about reached anyone. Only after `"no"` is a retry free of duplicates. */
export type Delivered = "no" | "maybe" | "yes";

/** What a {@link MusterError} carries beside its code and message. */
export interface MusterErrorOptions {
  readonly delivered?: Delivered;
  readonly cause?: unknown;
}

/** Any failure that is not a misuse of the API. Misuse is a `TypeError` or `RangeError`. */
export class MusterError extends Error {
  override readonly name: string = "MusterError";
  /** What went wrong, for programs to test. */
  readonly code: ErrorCode;
  /** Whether the message or call may have reached anyone. */
  readonly delivered: Delivered;

  /** Makes an error whose message names the cause and the remedy. */
  constructor(code: ErrorCode, message: string, options: MusterErrorOptions = {}) {
    super(message, "cause" in options ? { cause: options.cause } : undefined);
    this.code = code;
    this.delivered = options.delivered ?? "no";
  }
}

/** The error for a wait that its caller's signal ended. */
export function abortError(what: string, signal: AbortSignal, delivered: Delivered = "no"): MusterError {
  return new MusterError("aborted", `${what} was aborted by its signal`, { cause: signal.reason, delivered });
}

/** The text of anything that user code may throw. */
export function reasonOf(thrown: unknown): string {
  try {
    return thrown instanceof Error ? String(thrown.message) : String(thrown);
  } catch {
    return "a value that cannot be printed";
  }
}
