/** One HTTP request on a link, from the side that dials. */
import { reasonOf } from "../../base/errors.ts";
import { readBody } from "../../http/body.ts";
import { retryAfterOf } from "../../http/retry_after.ts";
import { routeUnder } from "../../http/urls.ts";
import { BATCH_TYPE } from "./batch.ts";
import { type LinkContext, POLL_BYTES, POLL_HEADER, REQUEST_MS } from "./context.ts";

const ERROR_BYTES = 16 * 1024;

/** How a request ended. */
export interface RequestOutcome {
  /** The HTTP status, or else why there is none. */
  readonly status: number | "timeout" | "failed";
  /** Set unless it succeeded. It holds no token. */
  readonly problem?: string;
  readonly body?: Uint8Array;
  readonly wantsPolls?: boolean;
  readonly retryAfterMs?: number;
}

/** Never rejects. Aborting `controller` ends it early. */
export async function post(
  { fetch, clock }: LinkContext,
  base: URL,
  action: "push" | "poll",
  tokens: readonly string[],
  body: Uint8Array,
  controller: AbortController,
): Promise<RequestOutcome> {
  const where = routeUnder(base, action);
  const describe = (what: string) =>
    `${where} ${tokens.reduce((text, token) => text.replaceAll(token, "[token]"), what).slice(0, 400)}`;
  const cancelTimer = clock.after(REQUEST_MS, () => controller.abort());
  try {
    const response = await fetch(where + base.search, {
      method: "POST",
      headers: { authorization: `Bearer ${tokens[0]}`, "content-type": BATCH_TYPE },
      body: body as Uint8Array<ArrayBuffer>,
      redirect: "manual",
      signal: controller.signal,
    });
    const { status, headers } = response;
    if (status === 200) {
      return { status, body: await readBody(response, 2 * POLL_BYTES), wantsPolls: headers.has(POLL_HEADER) };
    }
    const cause = await causeOf(response);
    return { status, problem: describe(`answered ${status}${cause}`), retryAfterMs: retryAfterOf(headers) };
  } catch (error) {
    if (controller.signal.aborted) return { status: "timeout", problem: describe("did not answer in time") };
    return { status: "failed", problem: describe(`failed: ${reasonOf((error as Error)?.cause ?? error)}`) };
  } finally {
    cancelTimer();
  }
}

async function causeOf(response: Response): Promise<string> {
  try {
    const body = await readBody(response, ERROR_BYTES);
    if (response.status < 400) return ": redirects are not followed, so give the gateway's own URL";
    const { error } = JSON.parse(new TextDecoder().decode(body));
    return typeof error === "string" ? `: ${error}` : "";
  } catch {
    // A proxy's error page says no more than its status.
    if (!response.body?.locked) response.body?.cancel().catch(() => {});
    return "";
  }
}
