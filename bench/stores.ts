import { redisServer } from "./brokers.ts";
import { type Case, operationRates } from "./contest.ts";
import { program } from "./team.ts";

const launch = program("stores");

/** Requests to three web servers, whose sessions or rate limit are on Muster or on Redis. */
export function requestRates(variant: string): Case {
  return (plan) =>
    operationRates(plan, { members: 3 }, "request", "request", [
      { name: "muster", launch, variant, against: ["redis"], warmSeconds: 6 },
      { name: "muster quorum", launch, variant: `${variant} quorum`, against: ["redis"], warmSeconds: 6 },
      { name: "redis", launch, variant, broker: redisServer, warmSeconds: 6 },
    ]);
}
