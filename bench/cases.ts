import { actorCalls, idleActors } from "./actors.ts";
import { failover, sites } from "./bridge.ts";
import { natsServer, redisServer } from "./brokers.ts";
import { type Case, type Contestant, latencies, operationRates, rates } from "./contest.ts";
import { edge } from "./edge.ts";
import { jgroups, lacksJGroups } from "./jgroups.ts";
import { growth } from "./growth.ts";
import { largeMap } from "./large_map.ts";
import { manyBlocks } from "./many_blocks.ts";
import { idle, membership } from "./membership.ts";
import { silent } from "./silent.ts";
import { crowd, state, tenfold } from "./scale.ts";
import { loneSavedWrite, savedWrites, storedWrites, tenfoldLoad } from "./storage.ts";
import { expiry, gets, loneWrite, tenfoldMap, writes } from "./store.ts";
import { requestRates } from "./stores.ts";
import { program } from "./team.ts";
import { topicChurn, topicRates } from "./topics.ts";

const [floor, muster, chirp] = [program("floor"), program("muster"), program("chirp")];
const BROKERS: Contestant[] = [
  { name: "nats", launch: program("nats"), broker: natsServer },
  { name: "redis", launch: program("redis"), broker: redisServer },
];
// The JVM takes longer to reach its speed.
const JGROUPS: Contestant = { name: "jgroups", launch: jgroups, lacks: lacksJGroups, warmSeconds: 10 };
const RIVALS = ["floor", "nats", "redis", "jgroups"];

/** Every case, by name. Unless it says otherwise, three processes all multicast. */
export const CASES: Record<string, Case> = {
  "100B": (plan) =>
    rates(plan, { members: 3, bytes: 100 }, [
      { name: "floor", launch: floor },
      { name: "muster", launch: muster, against: RIVALS },
      { name: "muster batch", launch: muster, variant: "batch", against: ["floor"] },
      { name: "muster total", launch: muster, variant: "total", against: ["muster", "jgroups total"] },
      { name: "muster udp", launch: muster, variant: "udp", against: ["muster"] },
      { name: "floor secret", launch: floor, variant: "secret" },
      { name: "muster secret", launch: muster, variant: "secret", against: ["floor secret"] },
      { name: "muster slow", launch: muster, variant: "slow" },
      ...BROKERS,
      JGROUPS,
      { ...JGROUPS, name: "jgroups total", variant: "total" },
    ]),
  "1KB": (plan) =>
    rates(plan, { members: 3, bytes: 1000 }, [
      { name: "floor", launch: floor },
      { name: "muster", launch: muster, against: RIVALS },
      { name: "muster borrow", launch: muster, variant: "borrow", against: RIVALS },
      ...BROKERS,
      JGROUPS,
    ]),
  object: (plan) => rates(plan, { members: 3 }, [{ name: "muster", launch: muster, against: RIVALS }, ...BROKERS]),
  latency: (plan) =>
    latencies(plan, { members: 2, bytes: 100 }, [
      { name: "floor", launch: floor, variant: "echo" },
      { name: "muster", launch: muster, against: RIVALS },
      { name: "muster loaded", launch: muster, variant: "loaded" },
      ...BROKERS,
      { ...JGROUPS, variant: "echo" },
      { name: "chirp", launch: chirp, variant: "sync", against: ["floor"] },
    ]),
  unicast: (plan) =>
    rates(plan, { members: 2, bytes: 100 }, [
      { name: "muster", launch: muster, variant: "unicast" },
      { name: "chirp", launch: chirp, against: ["muster"] },
    ]),
  topics: topicRates(100),
  topics1KB: topicRates(1000),
  churn: topicChurn,
  locks: (plan) =>
    operationRates(plan, { members: 3 }, "lock", "lock", [
      { name: "muster", launch: program("locks"), against: ["redis"] },
      { name: "redis", launch: program("redis_locks"), broker: redisServer },
    ]),
  "socket.io": (plan) =>
    operationRates(plan, { members: 3 }, "broadcast", "broadcast", [
      { name: "muster", launch: program("socket_io"), against: ["redis"] },
      { name: "muster recovery", launch: program("socket_io"), variant: "recovery", against: ["redis"] },
      { name: "redis", launch: program("socket_io"), broker: redisServer },
    ]),
  actors: actorCalls,
  idleActors,
  sessions: requestRates("read"),
  sessionWrites: requestRates("change"),
  loneSession: requestRates("read lone"),
  rateLimit: requestRates("express"),
  rateLimitHono: requestRates("hono"),
  membership,
  sites,
  failover,
  edge,
  idle,
  crowd,
  state,
  map: largeMap,
  writes,
  gets,
  loneWrite,
  tenfoldMap,
  expiry,
  storedWrites,
  savedWrites,
  loneSavedWrite,
  tenfoldLoad,
  blocks: manyBlocks,
  tenfold,
  growth,
  silent,
};
