/** The `clients` option of `bridge`, and its defaults. */
import { z } from "zod";
import type { Member, View } from "../../api/member.ts";
import { callback, duration, name } from "../../base/checks.ts";
import { tokensSchema } from "../../http/token.ts";

/** What the clients that hold one token may do. What is not listed is refused. */
export interface ClientGrant {
  /** The bearer token. All of a list are accepted, for rotation. */
  readonly token: string | readonly string[];
  /** The message types that they may multicast. */
  readonly send?: readonly string[];
  /** The message types whose multicasts they may read. */
  readonly subscribe?: readonly string[];
  /** The methods that they may call. */
  readonly call?: readonly string[];
}

/** How a gateway serves edge clients. */
export interface ClientsOption {
  /** By a name, which handlers see in the header `muster-client`. */
  readonly grants: Readonly<Record<string, ClientGrant>>;
  /** The web origins whose pages may use the gateway, such as `"https://app.example"`, or `"*"`. By default, none. */
  readonly origins?: readonly string[];
  /** Chooses the member that answers a call. By default the gateway itself does. */
  readonly callee?: (method: string, view: View) => Member;
  /** For how many milliseconds a subscription can be resumed. Default 120,000. */
  readonly history?: number;
  readonly limits?: {
    /** The recent messages that are kept for all subscribers together. Default 16 MiB. */
    readonly historyBytes?: number;
    /** The largest request. Default 1 MiB. */
    readonly bodyBytes?: number;
    /** How many requests of one grant may wait for their answers. Default 256. */
    readonly requests?: number;
    /** How many subscriptions one grant may have. Default 4,096. */
    readonly subscriptions?: number;
  };
}

/** The option with its defaults filled in. */
export interface ClientsSettings extends Pick<ClientsOption, "callee"> {
  readonly grants: Readonly<Record<string, Required<ClientGrant>>>;
  readonly origins: string[];
  readonly history: number;
  readonly limits: Required<NonNullable<ClientsOption["limits"]>>;
}

const names = z.array(name).default([]);
const bytes = z.int().min(1024).max(128 * 1024 * 1024);
const origin = z.string().refine(
  (text) => text === "*" || (URL.canParse(text) && new URL(text).origin === text),
  `expected "*", or an origin such as "https://app.example", with no path`,
);

export const clientsSchema: z.ZodObject = z.strictObject({
  grants: z.record(name, z.strictObject({ token: tokensSchema, send: names, subscribe: names, call: names })).refine(
    (grants) => {
      const tokens = Object.values(grants).flatMap(({ token }) => [...new Set([token].flat())]);
      return new Set(tokens).size === tokens.length;
    },
    "two grants have the same token: give each its own",
  ),
  origins: z.array(origin).default([]),
  callee: callback().optional(),
  history: duration.min(10_000).default(120_000),
  limits: z.strictObject({
    historyBytes: bytes.default(16 * 1024 * 1024),
    bodyBytes: bytes.default(1024 * 1024),
    requests: z.int().min(1).default(256),
    subscriptions: z.int().min(1).default(4096),
  }).prefault({}),
});
