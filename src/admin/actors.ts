import type { Stats } from "../api/stats.ts";
import type { ActorsStatus } from "./status.ts";

const MOST_KINDS = 100;
const SCOPE = /^(?:(.*?)\/)?\$actors:(.*)$/s;

/** This member's actors of each kind, from what their scopes count. */
export function actorsStatusOf({ scopes = {} }: Stats): ActorsStatus[] {
  return Object.entries(scopes).flatMap(([path, counts]) => {
    const [, scope = "", name] = SCOPE.exec(path) ?? [];
    return name === undefined ? [] : [{ name, scope, ...counts } as ActorsStatus];
  }).sort((a, b) => b.actors - a.actors).slice(0, MOST_KINDS);
}
