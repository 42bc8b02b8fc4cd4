import type { Suite } from "./suite.ts";

/** What `npm run soak` can run. The first is the default. */
export const SUITES: Record<string, () => Promise<Suite>> = {
  group: () => import("./run.ts"),
  crowd: () => import("./crowd.ts"),
  blocks: () => import("../../blocks/soak/run.ts"),
  mixed: () => import("../../blocks/soak/mixed.ts"),
  majority: () => import("../../blocks/soak/majority.ts"),
  storage: () => import("../../durability/soak/run.ts"),
  bridge: () => import("../../bridge/soak/run.ts"),
  edge: () => import("../../edge/soak.ts"),
  users: () => import("../../edge/users_soak.ts"),
  topics: () => import("../../topics/soak/run.ts"),
  "socket.io": () => import("../../integrations/socket_io_soak.ts"),
  actors: () => import("../../actors/soak/run.ts"),
};

/** What to print for a seed that failed. */
export function describeFailure(suite: string, seed: number, violations: readonly string[]): string {
  const shown = violations.slice(0, 5).map((violation) => `  ${violation}\n`).join("");
  const more = violations.length > 5 ? `  and ${violations.length - 5} more\n` : "";
  return `Seed ${seed} failed:\n${shown}${more}  Replay it with: npm run soak -- ${suite} 1 --from ${seed} --trace`;
}
