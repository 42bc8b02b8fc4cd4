/** The `clients` option of `bridge`, and its defaults. */
import type { Context, MiddlewareHandler } from "hono";
import { z } from "zod";
import type { Member, View } from "../../api/member.ts";
import { callback, duration, name, parseOptions } from "../../base/checks.ts";
import { tokensSchema } from "../../http/token.ts";
import { isTopicOrPattern } from "../../wire/topic.ts";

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
  /** The topics that they may send to and subscribe to. Patterns such as `"room/*"` cover many. */
  readonly topics?: readonly string[];
}

/** Who a request is from, and what that user may do. What is not listed is refused. */
export interface UserGrant extends Omit<ClientGrant, "token"> {
  /** Handlers see it in the header `muster-client`. Limits and `revoke` go by it. */
  readonly id: string;
  /** When the grant ends, as a date or in milliseconds since 1970. Subscriptions are then authorized anew. */
  readonly expiresAt?: Date | number;
}

type NoUser = undefined | null | false | "" | 0;

/** How a gateway serves edge clients. */
export interface ClientsOption {
  /** By a name, which handlers see in the header `muster-client`. */
  readonly grants?: Readonly<Record<string, ClientGrant>>;
  /**
   * Judges each request that bears no token of `grants`, by its headers. A falsy result is a 401. If it throws or takes
   * over 5 s, the answer is a 503. It never sees a cookie that a page of an origin outside `origins` has sent.
   */
  readonly authorize?: (request: Request) => UserGrant | NoUser | PromiseLike<UserGrant | NoUser>;
  /** With `authorize`: the only types that users can subscribe to, and so that the gateway keeps. By default all. */
  readonly types?: readonly string[];
  /** With `authorize`: the only topics that users can subscribe to, and so that the gateway receives. Default `["*"]`. */
  readonly topics?: readonly string[];
  // The events are not given Hono's type, which would need the DOM's in every program.
  /** Hono's function of this name for the host's runtime. With it, a client needs only one connection. */
  readonly upgradeWebSocket?: (createEvents: (context: Context) => object) => MiddlewareHandler;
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
    /** How many requests of one user or grant may wait for their answers. Default 256. */
    readonly requests?: number;
    /** How many subscriptions one user or grant may have. Default 256 for a user, and 4,096 for a grant. */
    readonly subscriptions?: number;
    /** How many requests a second one user or grant may make. Default 100 for a user, and any number for a grant. */
    readonly rate?: number;
    /** How many requests may come at once before `rate` applies. Default ten times `rate`. */
    readonly burst?: number;
  };
}

type GivenLimits = NonNullable<ClientsOption["limits"]>;

/** The option with its defaults filled in, but for those that differ between users and grants. */
export interface ClientsSettings extends Omit<ClientsOption, "grants" | "origins" | "history" | "limits"> {
  readonly grants: Readonly<Record<string, Required<ClientGrant>>>;
  readonly origins: string[];
  readonly history: number;
  readonly limits: GivenLimits & Required<Pick<GivenLimits, "historyBytes" | "bodyBytes" | "requests">>;
}

/** A grant with every list filled in. */
export type Rights = Required<Omit<ClientGrant, "token">>;

const names = z.array(name).default([]);
export const topicList: z.ZodType<string[]> = z.array(
  z.string().refine(isTopicOrPattern, `expected a topic, or a pattern such as "room/*"`),
).max(1024);
const rights = { send: names, subscribe: names, call: names, topics: topicList.default([]) };
const bytes = z.int().min(1024).max(128 * 1024 * 1024);
const origin = z.string().refine(
  (text) => text === "*" || (URL.canParse(text) && new URL(text).origin === text),
  `expected "*", or an origin such as "https://app.example", with no path`,
);

/** What `authorize` returns. It may be a user's whole record, so other keys are let pass. */
export const userGrantSchema: z.ZodType<Rights & Pick<UserGrant, "id" | "expiresAt">> = z.object({
  id: name,
  ...rights,
  expiresAt: z.union([z.date(), z.number()]).optional(),
});

export const clientsSchema: z.ZodObject = z.strictObject({
  grants: z.record(name, z.strictObject({ token: tokensSchema, ...rights })).refine(
    (grants) => {
      const tokens = Object.values(grants).flatMap(({ token }) => [...new Set([token].flat())]);
      return new Set(tokens).size === tokens.length;
    },
    "two grants have the same token: give each its own",
  ).optional(),
  authorize: callback().optional(),
  types: z.array(name).optional(),
  topics: topicList.optional(),
  upgradeWebSocket: callback().optional(),
  origins: z.array(origin).default([]),
  callee: callback().optional(),
  history: duration.min(10_000).default(120_000),
  limits: z.strictObject({
    historyBytes: bytes.default(16 * 1024 * 1024),
    bodyBytes: bytes.default(1024 * 1024),
    requests: z.int().min(1).default(256),
    subscriptions: z.int().min(1).optional(),
    rate: z.number().positive().optional(),
    burst: z.int().min(1).optional(),
  }).prefault({}),
});

/** Throws a `TypeError` or `RangeError` that names the option at fault. */
export function resolveClientsSettings(clients: ClientsOption): ClientsSettings {
  const settings = parseOptions<ClientsSettings>(clientsSchema, clients, `"clients"`);
  if (settings.authorize) return { ...settings, grants: settings.grants ?? {} };
  if (!settings.grants) throw new TypeError(`"clients" needs "grants" or "authorize", to say who may do what`);
  if (!settings.types && !settings.topics) return settings;
  throw new TypeError(`"types" and "topics" of "clients" are for "authorize": list them in each grant instead`);
}
