/** The static routes of one site or hub. */
import { z } from "zod";
import { tokensSchema } from "../../http/token.ts";
import { isInClear } from "../../http/urls.ts";
import { suggestion } from "../../base/spelling.ts";

/** How one other site is reached: over a link of its own, which has a `token`, or `via` another. */
export interface Route {
  /** Where its gateways are mounted. Leave it out for a site that can only dial out: it then fetches its traffic. */
  readonly urls?: readonly string[];
  /** The link's bearer token, which both ends hold. Of a list, the first is sent and all are accepted. */
  readonly token?: string | readonly string[];
  /** The site or hub that passes on this site's traffic, in both directions. */
  readonly via?: string;
}

/** The fields of a {@link Route}, for an options schema. */
export const routeShape: z.ZodRawShape = {
  urls: z.array(z.string()).optional(),
  token: tokensSchema.optional(),
  via: z.string().optional(),
};

/** A neighbour. */
export interface Neighbour {
  readonly name: string;
  /** Empty when the neighbour does all the dialling. */
  readonly urls: readonly URL[];
  readonly tokens: readonly string[];
}

/** By site, the link that its traffic takes. Throws a `TypeError` for routes that cannot work. */
export function resolveRoutes(routes: Readonly<Record<string, Route>>, insecure = false): Map<string, Neighbour> {
  const known = new Map(Object.entries(routes));
  const direct = new Map<string, Neighbour>();
  for (const [name, { urls, token, via }] of known) {
    if (via !== undefined) {
      if (!urls && !token) continue;
      throw new TypeError(`The site "${name}" has "via", so it takes no "urls" or "token": those of "${via}" are used`);
    }
    if (token === undefined) throw new TypeError(`The site "${name}" needs a "token", or "via" another site`);
    direct.set(name, { name, tokens: [token].flat(), urls: (urls ?? []).map((url) => parseUrl(name, url, insecure)) });
  }
  return new Map([...known.keys()].map((name) => [name, direct.get(lastHop([name], known))!]));
}

function lastHop(path: readonly string[], known: ReadonlyMap<string, Route>): string {
  const name = path.at(-1)!;
  const { via } = known.get(name)!;
  if (via === undefined) return name;
  if (path.includes(via)) {
    throw new TypeError(`The route ${[...path, via].join(" via ")} is a loop: give one of these sites a link`);
  }
  if (known.has(via)) return lastHop([...path, via], known);
  throw new TypeError(`The site "${name}" is via "${via}", which is not listed: ${suggestion(via, [...known.keys()])}`);
}

/** The text is not quoted in errors, since a mistaken one may hold a secret. */
function parseUrl(site: string, text: string, insecure: boolean): URL {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (url?.protocol !== "https:" && url?.protocol !== "http:") {
    throw new TypeError(`A URL of the site "${site}" is not of the form https://host/path`);
  }
  if (url.username || url.password) throw new TypeError(`A URL of the site "${site}" holds credentials: use "token"`);
  if (!insecure && isInClear(url)) {
    throw new TypeError(
      `${url.origin} would carry the token and messages of the site "${site}" in clear: ` +
        `use https, or set "insecure: true"`,
    );
  }
  return url;
}
