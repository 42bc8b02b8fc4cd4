import { type Case, latencies, rates } from "./contest.ts";
import { idle, membership } from "./membership.ts";
import { program } from "./team.ts";

const [floor, muster] = [program("floor"), program("muster")];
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
    ]),
  "1KB": (plan) =>
    rates(plan, { members: 3, bytes: 1000 }, [
      { name: "floor", launch: floor },
      { name: "muster", launch: muster, against: RIVALS },
    ]),
  object: (plan) => rates(plan, { members: 3 }, [{ name: "muster", launch: muster, against: RIVALS }]),
  latency: (plan) =>
    latencies(plan, { members: 2, bytes: 100 }, [
      { name: "floor", launch: floor, variant: "echo" },
      { name: "muster", launch: muster, against: RIVALS },
      { name: "muster loaded", launch: muster, variant: "loaded" },
    ]),
  membership,
  idle,
};
