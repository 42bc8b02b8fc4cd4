/** Judges the journal that block_user.ts writes. Its members have a quorum, so all of the blocks' promises apply. */
import { checkLinearizable } from "../../../src/testing/mod.ts";
import type { Entry } from "../release/journal.ts";

/** What a stall, a partition or a member's own close may make a call fail with. */
const EXPECTED_CODES = ["no-quorum", "timeout", "state-failed", "lease-ended", "not-connected", "closed"];

/** A sentence for each broken promise. */
export function checkBlocks(entries: readonly Entry[]): string[] {
  const unexpected = entries.filter(({ what, code }) => what === "failure" && !EXPECTED_CODES.includes(code));
  return [
    ...unexpected.map(({ who, code, message }) => `A call of ${who} failed as ${code}: ${message}`),
    ...checkWrites(entries),
    ...checkHolds(entries),
    ...checkTerms(entries),
  ];
}

/** A call without an outcome may take effect at any later time, unless its caller was told that it had none. */
function checkWrites(entries: readonly Entry[]): string[] {
  const operations = new Map();
  for (const { who, what, time, n, call, result, delivered } of entries) {
    if (what === "call") operations.set(`${who} ${n}`, { ...call, caller: who, start: time });
    if (what === "return") Object.assign(operations.get(`${who} ${n}`), { end: time, result });
    if (what === "failure" && delivered === "no") operations.delete(`${who} ${n}`);
    if (what === "read") operations.set(time, { ...call, kind: "read", result, start: time, end: time });
  }
  const outcome = checkLinearizable(operations.values());
  return outcome.verdict === "linearizable" ? [] : [outcome.explanation];
}

/** Holders follow one another without overlap, and their tokens rise. */
function checkHolds(entries: readonly Entry[]): string[] {
  const holdOf = ({ who, token }: Entry) => `${who} with the token ${token}`;
  const valid = new Set(entries.filter(({ what }) => what === "held").map(holdOf));
  const marks = entries.filter((entry) => ["enter", "exit"].includes(entry.what) && valid.has(holdOf(entry)));
  return marks.flatMap((mark, i) => {
    const before = marks[i - 1];
    if (mark.what !== "enter" || !before) return [];
    if (before.what === "enter") return [`${holdOf(mark)} shared the lock with ${holdOf(before)}`];
    return mark.token > before.token ? [] : [`${holdOf(mark)} held the lock after ${holdOf(before)}`];
  });
}

/** A leader may be stalled before it notes its term, so the order of the notes counts only across a time of rest. */
function checkTerms(entries: readonly Entry[]): string[] {
  const tokens = new Set<number>();
  let floor = -Infinity;
  return entries.flatMap(({ who, what, token }) => {
    if (what === "rest") floor = Math.max(floor, ...tokens);
    if (what !== "term") return [];
    const isNew = token > floor && !tokens.has(token);
    tokens.add(token);
    return isNew ? [] : [`${who} led with the token ${token}, which is not above all earlier ones`];
  });
}
