/** Bearer tokens, as links, edge clients and the status page use them. No error ever quotes one. */
import { z } from "zod";
import { HttpError } from "./http_error.ts";

const token = z.string().regex(/^[\x21-\x7e]{1,4096}$/);

/** One token or several. A fault in it is reported without its text. */
export const tokensSchema: z.ZodType<string | string[]> = z.custom<string | string[]>(
  (value) => z.union([token, z.array(token).min(1)]).safeParse(value).success,
  "expected a token of printable ASCII without spaces, or a list of them",
);

/** The bearer token of a request. Throws a 401 if it has none. */
export function bearerOf(request: Request): string {
  const presented = /^Bearer +(\S+)$/i.exec(request.headers.get("authorization") ?? "")?.[1];
  if (presented === undefined) throw new HttpError(401, `The request needs an "Authorization: Bearer" header`);
  return presented;
}

/** Whether `presented` is one of `tokens`, in a time that depends only on its own length and on how many they are. */
export function isOneOf(presented: string, tokens: readonly string[]): boolean {
  let matches = 0;
  for (const token of tokens) {
    let difference = presented.length ^ token.length;
    for (let i = 0; i < presented.length; i++) {
      difference |= presented.charCodeAt(i) ^ token.charCodeAt(i % token.length);
    }
    matches |= Number(difference === 0);
  }
  return matches === 1;
}
