import { checkHistory, type History } from "../../../src/testing/mod.ts";
import type { RunOptions, Runtime } from "../../support/runtimes.ts";
import type { Load, Setup } from "./member.ts";
import { MemberProcess } from "./member_process.ts";

/** How long any condition may take. It only bounds a failure, so it leaves room for a very busy machine. */
export const WAIT_MS = 40_000;

export const SECRET = "only-for-tests-7Qm2xVb9Lk4Zr8Tn1Wc6Hy3Jd5Fs0Pa";

/** A light load of every reliable kind. Its largest payload takes several datagrams on a network. */
const TRICKLE: readonly Load[] = [
  { count: 5000, pauseMs: 20, sizes: [16, 300, 5000] },
  { count: 5000, pauseMs: 20, delivery: "total" },
  { count: 2500, pauseMs: 40, delivery: "unordered" },
  { count: 2500, pauseMs: 40, unicast: true },
];

/** Real member processes of one cluster, and their joint history. Call `end` whatever happens. */
export class Group {
  /** All that were ever started. */
  readonly members: MemberProcess[] = [];
  readonly #shared: Setup;
  readonly #waiting = new Set<() => void>();

  /** `shared` is part of every member's setup. */
  constructor(shared: Setup = {}) {
    this.#shared = shared;
  }

  /** Those that have not been killed or closed. */
  get running(): MemberProcess[] {
    return this.members.filter((member) => !member.dismissed);
  }

  /** How many views each running member has installed. */
  get viewCounts(): number[] {
    return this.running.map(({ views }) => views.length);
  }

  /** Starts a process and resolves when it is ready to be asked to `connect`. */
  async spawn(runtime: Runtime, setup: Setup = {}, options: RunOptions = {}): Promise<MemberProcess> {
    const name = `${runtime}${this.members.length}`;
    const member = new MemberProcess(runtime, { name, ...this.#shared, ...setup }, options, () => {
      for (const look of this.#waiting) look();
    });
    this.members.push(member);
    await member.ask("ready");
    return member;
  }

  /** Starts a process and connects it. */
  async start(runtime: Runtime, setup: Setup = {}, options: RunOptions = {}): Promise<MemberProcess> {
    const member = await this.spawn(runtime, setup, options);
    await member.ask("connect");
    return member;
  }

  /** Starts one member for each runtime on a free port of loopback, and waits for their view. The first coordinates. */
  async onLoopback(runtimes: readonly Runtime[], options: RunOptions = {}): Promise<MemberProcess[]> {
    const first = await this.start(runtimes[0], { bind: "127.0.0.1:0", seeds: [] }, options);
    const setup = { bind: "127.0.0.1:0", seeds: [first.address] };
    const others = await Promise.all(runtimes.slice(1).map((runtime) => this.start(runtime, setup, options)));
    await this.agree();
    return [first, ...others];
  }

  /** Waits for a condition on what the members have printed. Fails at once if one of them ends unasked. */
  until(what: string, holds: () => boolean): Promise<void> {
    return new Promise((resolve, reject) => {
      const finish = (problem?: string) => {
        clearTimeout(timer);
        this.#waiting.delete(look);
        if (problem) reject(new Error(`${problem} while waiting until ${what}\n${this}`));
        else resolve();
      };
      const look = () => {
        if (this.running.some((member) => member.ending !== undefined)) finish("A member ended");
        else if (holds()) finish();
      };
      const timer = setTimeout(finish, WAIT_MS, `${WAIT_MS} ms passed`);
      this.#waiting.add(look);
      look();
    });
  }

  /** Waits until the members of each side are in one view of exactly themselves. By default all are one side. */
  agree(...sides: (readonly MemberProcess[])[]): Promise<void> {
    if (sides.length === 0 && this.running.length > 0) sides = [this.running];
    const names = sides.map((side) => `[${side.map(({ name }) => name)}]`).join(" and ");
    return this.until(`the views are ${names}`, () => sides.every(inOneView));
  }

  /** Starts the same loops on each of `members`. */
  async load(loads: readonly Load[] = TRICKLE, members: readonly MemberProcess[] = this.running): Promise<void> {
    await Promise.all(members.map((member) => member.ask("load", ...loads)));
  }

  /** Waits until each of `members` has delivered `count` more messages from each of them. */
  exchange(count = 20, members: readonly MemberProcess[] = this.running): Promise<void> {
    const pairs = members.flatMap((to) => members.map((from) => ({ to, from, goal: to.deliveredFrom(from) + count })));
    return this.until(
      `each of [${members.map(({ name }) => name)}] has ${count} more messages from each`,
      () => pairs.every(({ to, from, goal }) => to.deliveredFrom(from) >= goal),
    );
  }

  /** Stops the loads, waits for one view with nothing under way, and throws if any guarantee was broken. */
  async check(queueLimits?: History["queueLimits"]): Promise<History> {
    const { running } = this;
    await Promise.all(running.map((member) => member.ask("rest")));
    await this.agree();
    // A member that is idle may yet receive from one that is not, so only the second reading is final.
    for (let pass = 0; pass < 2; pass++) {
      await Promise.all(running.map(async (it) => Object.assign(it.history!, await it.ask("drain", WAIT_MS / 2))));
    }
    const members = this.members.flatMap(({ history }) => history ?? []);
    const history = { members, settled: true, quorum: this.#shared.quorum, queueLimits };
    const faults = [
      ...this.members.filter(({ stderr }) => stderr).map(({ name }) => `${name} wrote to its standard error`),
      ...running.filter(({ history }) => history!.fate !== "running").map(({ name }) => `${name} stopped by itself`),
      ...checkHistory(history),
    ];
    if (faults.length > 0) throw new Error(`${faults.length} faults:\n${faults.slice(0, 20).join("\n")}\n${this}`);
    return history;
  }

  /** Closes every running member, and throws unless each process that was closed then exits by itself, with 0. */
  async close(): Promise<void> {
    await Promise.all(this.running.map((member) => member.close()));
    await this.until("all have exited", () => this.members.every(({ ending }) => ending !== undefined));
    if (this.members.some(({ ending, killed }) => ending !== 0 && !killed)) throw new Error(`An exit failed\n${this}`);
  }

  /** Kills whatever still runs. */
  async end(): Promise<void> {
    await Promise.all(this.members.map((member) => member.kill()));
  }

  toString(): string {
    return this.members.slice(-12).map((member) => `  ${member}`).join("\n");
  }
}

/** A group that ends with the test. */
export function groupFor(test: { after(cleanUp: () => unknown): void }, shared?: Setup): Group {
  const group = new Group(shared);
  test.after(() => group.end());
  return group;
}

function inOneView(side: readonly MemberProcess[]): boolean {
  const { view } = side[0];
  return view?.members.length === side.length &&
    side.every((member) => member.view?.id === view.id && view.members.includes(member.id));
}
