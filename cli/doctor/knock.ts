/**
 * Tells which transport a member uses, without a word to it.
 *
 * A member answers nothing that has another cluster name or secret. But every member accepts TCP connections on its
 * port, and drops one that stays mute: after 2 s if it uses UDP and only watches that port, and otherwise after 5 s or
 * more. Since nothing is sent, nothing leaves unsealed, and the member logs no cause but the real one.
 */
import type { Adapter } from "../../src/base/adapter.ts";
import { parseAddress } from "../../src/base/address.ts";
import { MusterError } from "../../src/base/errors.ts";
import { abortable, deferred } from "../../src/base/waiting.ts";

const DIAL_MS = 1000;
/** No member hangs up sooner. */
const SOONEST_MS = 1000;
/** Between the patience of a member on UDP and that of a member on TCP. */
const LONGEST_MS = 3500;

/** What a TCP port behaves like: a member on that transport, or no member, which speaks first or hangs up at once. */
export type Listener = "tcp" | "udp" | "other";

/** Connects, says nothing, and sees how long that is put up with. Gives `undefined` if the host does not respond. */
export async function knock(
  adapter: Adapter,
  address: string,
  signal: AbortSignal,
): Promise<Listener | "refused" | undefined> {
  const { clock } = adapter;
  const outcome = deferred<Listener | "refused" | undefined>();
  const attempt = new AbortController();
  let cancelTimer = clock.after(DIAL_MS, () => outcome.resolve(undefined));
  let hangUp: (() => void) | undefined;

  adapter.dial(parseAddress(address), { signal: attempt.signal }).then((connection) => {
    const openedAtMs = clock.now();
    hangUp = () => connection.destroy();
    connection.start({
      data: () => outcome.resolve("other"),
      close: () => outcome.resolve(clock.now() - openedAtMs < SOONEST_MS ? "other" : "udp"),
    });
    if (attempt.signal.aborted) return hangUp();
    cancelTimer();
    cancelTimer = clock.after(LONGEST_MS, () => outcome.resolve("tcp"));
  }, (error) => outcome.resolve(error instanceof MusterError && error.code === "refused" ? "refused" : undefined));

  try {
    return await abortable(outcome.promise, signal, "The check");
  } finally {
    cancelTimer();
    attempt.abort();
    hangUp?.();
  }
}
