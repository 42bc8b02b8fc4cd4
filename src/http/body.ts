import { concatBytes } from "../base/bytes.ts";
import { HttpError } from "./http_error.ts";

/** Reads a whole body. Throws a 413 as soon as it passes `limitBytes`, whatever it declared, and a 400 if it breaks off. */
export async function readBody(message: Request | Response, limitBytes: number): Promise<Uint8Array> {
  if (Number(message.headers.get("content-length")) > limitBytes) throw tooLarge(limitBytes);
  const reader = message.body?.getReader();
  const chunks: Uint8Array[] = [];
  for (let totalBytes = 0; reader;) {
    const { done, value } = await reader.read().catch(() => {
      throw new HttpError(400, "The body broke off before its end");
    });
    if (done) break;
    if ((totalBytes += value.length) > limitBytes) {
      // Cancelling a request's body closes its socket on some servers, and the answer would be lost.
      if ("status" in message) reader.cancel().catch(() => {});
      else reader.releaseLock();
      throw tooLarge(limitBytes);
    }
    chunks.push(value);
  }
  return concatBytes(chunks);
}

export function tooLarge(limitBytes: number): HttpError {
  return new HttpError(413, `The body is larger than the limit of ${limitBytes} bytes: send less at once`);
}
