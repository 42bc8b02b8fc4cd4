/**
 * G16, from what programs can see. Each call appends itself to its actor's state, so a state names the run of a handler
 * that made it, and the runs of a key form a tree. The history is linearizable if the answered runs lie on one branch,
 * in the order in which they ran. A branch may end only where G16 lets a state be lost.
 */

/** One member, from its `connect` to its end. */
export interface Life {
  readonly name: string;
  /** When it crashed, or left a group that could not take its keys. */
  lostAt?: number;
}

/** One run of a handler. Times are ticks of one count. */
export interface HandlerRun {
  readonly call: Call;
  readonly life: Life;
  readonly token: number;
  /** The run that made the state which it found. */
  readonly parent: HandlerRun | undefined;
  readonly startedAt: number;
  /** Tokens rise, and states are kept, within one era. Without a storage, a full stop ends it. */
  readonly era: number;
  /** Whether the actor of the key's previous run had been told to stop, as it is when it moves, when this one began. */
  readonly afterStop: boolean;
  /** The members at which an alarm found the state that it made, which shows that the state had moved there. */
  rungAt?: Life[];
  endedAt?: number;
  savedAt?: number;
}

export interface Call {
  readonly id: number;
  readonly key: string;
  readonly runs: HandlerRun[];
  /** The number of runs on its branch, or the error. */
  outcome?: { readonly depth: number } | {
    readonly code: string;
    readonly delivered: string;
    readonly message: string;
  };
  /** Whether its own member was leaving when it was made. */
  readonly whileLeaving?: boolean;
}

export interface ActorHistory {
  readonly calls: readonly Call[];
  readonly lives: readonly Life[];
  readonly discards: readonly { readonly key: string; readonly at: number }[];
  /** Whether a key has one owner at all times: there is a quorum, or nobody was ever cut off. */
  readonly oneOwner: boolean;
  /** Whether members only joined and left. */
  readonly clean: boolean;
}

export function checkActors(history: ActorHistory): string[] {
  const keys = new Set(history.calls.map(({ key }) => key));
  const runsOf = (key: string) =>
    history.calls.filter((call) => call.key === key).flatMap(({ runs }) => runs).sort((a, b) =>
      a.startedAt - b.startedAt
    );
  return [
    ...history.calls.flatMap((call) =>
      checkCall(call, history.clean).map((fault) => `#${call.id} of ${call.key} ${fault}`)
    ),
    ...[...keys].flatMap((key) => checkKey(runsOf(key), history).map((fault) => `${key}: ${fault}`)),
  ];
}

function checkCall({ runs, outcome, whileLeaving }: Call, clean: boolean): string[] {
  if (runs.length > 1) return [`ran ${runs.length} times`];
  if (!outcome) return [];
  if ("depth" in outcome) return runs[0] && branchOf(runs[0]).length === outcome.depth ? [] : ["got a wrong answer"];
  if (outcome.delivered === "no" && runs.length > 0) return [`ran, although it failed as ${outcome.code} with "no"`];
  if (outcome.delivered === "yes" && runs.length === 0) return [`did not run, although it failed with "yes"`];
  const isRefused = whileLeaving && outcome.code === "closed" && outcome.delivered === "no";
  return clean && !isRefused ? [`failed without a fault: ${outcome.message}`] : [];
}

function checkKey(runs: HandlerRun[], history: ActorHistory): string[] {
  const faults: string[] = [];
  const answered = runs.filter(({ call: { outcome } }) => outcome && "depth" in outcome);
  for (const saved of runs.filter(({ savedAt }) => savedAt !== undefined)) {
    // Without one owner, a side may go on from an old state until the merge.
    const later = (history.oneOwner ? answered : answered.slice(-1)).filter(({ startedAt }) =>
      startedAt > saved.savedAt!
    );
    const without = later.find((run) => !branchOf(run).includes(saved));
    if (without) faults.push(`${nameOf(without)} lacks what ${nameOf(saved)} had saved`);
  }
  if (!history.oneOwner) {
    const kept = answered.length > 0 ? branchOf(answered.at(-1)!) : [];
    const silent = answered.find((run) => !kept.includes(run) && !mayBeLost(run, answered.at(-1)!, runs, history));
    return silent ? [...faults, `${nameOf(silent)} was dropped, and nobody was told`] : faults;
  }
  for (const [index, run] of runs.entries()) {
    const previous = runs[index - 1];
    if (previous?.era === run.era && run.token < previous.token + (run.life === previous.life ? 0 : 1)) {
      faults.push(`the token went from ${previous.token} at ${nameOf(previous)} to ${run.token} at ${nameOf(run)}`);
    }
    if (previous && answered.includes(previous) && previous.endedAt! > run.startedAt) {
      faults.push(`${nameOf(previous)} was answered, although ${nameOf(run)} began before its end`);
    }
  }
  for (const [index, run] of answered.entries()) {
    const previous = answered[index - 1];
    if (!previous || branchOf(run).includes(previous)) continue;
    if (!mayBeLost(previous, run, runs, history)) {
      faults.push(`${nameOf(run)} lacks ${nameOf(previous)}, and nothing crashed`);
    } else if (run.era === previous.era && run.token <= previous.token) {
      faults.push(`${nameOf(run)} started again without a higher token`);
    }
  }
  return faults;
}

/** Whether a member that may have had the state of `run` was lost before `later`, or has said that it dropped it. */
function mayBeLost(run: HandlerRun, later: HandlerRun, runs: HandlerRun[], history: ActorHistory): boolean {
  if (run.era !== later.era) return true;
  if (history.discards.some(({ key, at }) => key === run.call.key && at > run.startedAt)) return true;
  const holders = runs.filter((other) => branchOf(other).includes(run));
  const mayHaveMoved = !history.oneOwner || runs.some((other) => other.startedAt > run.startedAt && other.afterStop);
  const isLost = ({ lostAt = Infinity }: Life) => lostAt < Infinity && lostAt > run.startedAt;
  // A move may be written just after its taker has crashed.
  return holders.some(({ life, rungAt = [] }) => [life, ...rungAt].some(isLost)) ||
    (mayHaveMoved && history.lives.some(({ lostAt }) => lostAt !== undefined));
}

export function branchOf(run: HandlerRun): HandlerRun[] {
  const branch: HandlerRun[] = [];
  for (let next: HandlerRun | undefined = run; next; next = next.parent) branch.push(next);
  return branch;
}

function nameOf({ call, life }: HandlerRun): string {
  return `#${call.id} at ${life.name}`;
}
