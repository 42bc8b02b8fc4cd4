/** The options of a client, checked by hand: zod would be six times the size of all the rest in a page's bundle. */
import type { Messages, Methods } from "../../api/schema.ts";
import { checkFunction, checkKeys } from "../../base/plain_checks.ts";
import { isSchema } from "../../messaging/scopes/schemas.ts";
import type { WebSocketClass } from "./socket.ts";

/** Options of `EdgeClient`. */
export interface EdgeClientOptions<M extends Messages = Messages, C extends Methods = Methods> {
  /** Where the gateways of one site are mounted. In a page, a path is taken to be on the page's own origin. */
  readonly urls: readonly string[];
  /**
   * The bearer token, or a function that gives it for each request. After a 401 the function is called once more, with
   * `refused`, and should then not answer from a cache. With no token, a page sends its cookies.
   */
  readonly token?: string | ((context: { readonly refused: boolean }) => string | PromiseLike<string>);
  /** The group's schemas. They give the types, and refuse wrong data without a request. The gateway checks it anyway. */
  readonly messages?: M;
  readonly methods?: C;
  /** Allows plain `http:` beyond loopback. */
  readonly insecure?: boolean;
  /** Replaces the global `fetch`, for instance by a Worker's service binding. */
  readonly fetch?: (url: string, init: RequestInit) => Promise<Response>;
  /** Replaces the global `WebSocket`, which is not used if `fetch` is given. `false` keeps the client to HTTP. */
  readonly WebSocket?: WebSocketClass | false;
}

const KEYS = ["urls", "token", "messages", "methods", "insecure", "fetch", "WebSocket"];

/** Throws a `TypeError` or `RangeError` that names the option at fault. */
export function checkOptions(options: EdgeClientOptions): void {
  checkKeys(options, KEYS, "EdgeClient");
  const { urls, token, messages = {}, methods = {}, insecure = false, fetch, WebSocket } = options ?? {};
  const isPayload = (payload: unknown) => isSchema(payload) || isSchema(Object(payload).schema);
  const isTable = (table: object, fits: (entry: Record<string, unknown>) => boolean) =>
    typeof table === "object" && table !== null && Object.values(table).every((entry) => fits(Object(entry)));
  expect("urls", "a list of URLs", Array.isArray(urls) && urls.every((url) => typeof url === "string"));
  if (urls.length === 0) throw new RangeError(`Invalid option "urls" of EdgeClient: expected at least one`);
  if (token !== undefined && typeof token !== "function") checkToken(token);
  expect("messages", "a schema for each type", isTable(messages, isPayload));
  expect("methods", "{ input, output } for each", isTable(methods, (m) => isPayload(m.input) && isPayload(m.output)));
  expect("insecure", "true or false", typeof insecure === "boolean");
  if (fetch !== undefined) checkFunction(`"fetch"`, fetch);
  if (WebSocket) checkFunction(`"WebSocket"`, WebSocket);
}

/** A fault in it is reported without its text. */
export function checkToken(token: unknown): void {
  expect("token", "printable ASCII without spaces", typeof token === "string" && /^[\x21-\x7e]{1,16384}$/.test(token));
}

function expect(option: string, expected: string, holds: boolean): void {
  if (!holds) throw new TypeError(`Invalid option "${option}" of EdgeClient: expected ${expected}`);
}
