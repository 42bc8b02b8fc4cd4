/** How long a server has asked its caller to wait. */
const LONGEST_RETRY_AFTER_MS = 3_600_000;

/** In milliseconds. A date counts from the response's own `Date`, since the two clocks need not agree. */
export function retryAfterOf(headers: Headers): number | undefined {
  const text = headers.get("retry-after");
  if (text === null) return undefined;
  const ms = /^\d+$/.test(text) ? Number(text) * 1000 : Date.parse(text) - Date.parse(headers.get("date") ?? "");
  return ms > 0 ? Math.min(ms, LONGEST_RETRY_AFTER_MS) : undefined;
}
