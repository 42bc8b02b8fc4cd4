/** Where Muster writes diagnostics. `console` fits, and so do most logging libraries. Any level may be left out. */
export interface Logger {
  debug?(message: string): void;
  info?(message: string): void;
  warn?(message: string): void;
  error?(message: string): void;
}

/** Replaces control characters, so that a peer's text cannot forge a log line or steer a terminal. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu, (character) => {
    return `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
  });
}

/** Wraps a user's logger so that every level exists, text is printable, and a logger that throws or rejects harms nothing. */
export function guardLogger(logger: Logger = {}): Required<Logger> {
  const at = (level: keyof Logger) => (message: string): void => {
    try {
      const result: unknown = logger[level]?.(printable(message));
      if (result) Promise.resolve(result).catch(() => {});
    } catch {
      // There is nowhere left to report it.
    }
  };
  return { debug: at("debug"), info: at("info"), warn: at("warn"), error: at("error") };
}
