/** A peer's report on its copy, and the plan that every member makes of it. */
import { NO_ANCESTRY } from "../../../src/features/state/ancestry.ts";
import { awaitedHolders, type Holder } from "../../../src/features/state/copies.ts";
import { partingOf, planScope } from "../../../src/features/state/plan.ts";
import { type CopyReport, decodeReport, encodeReport } from "../../../src/features/state/report.ts";
import type { Random } from "../../../src/testing/mod.ts";
import { after, BASE, founded, ordered, reportOf, returned, side } from "../../state/copies.ts";
import { assert, assertEquals } from "../../support/assert.ts";
import type { Target } from "../fuzzer.ts";

const block = (digest: number) => ({ block: { digest, hasRemnant: true } });
const STRAYED = after(ordered(BASE, "e2", 2), "e4", 1, { kind: "stray", senders: [["a", 2], ["b", 1]] });

export const REPORTS: readonly CopyReport[] = [
  reportOf(BASE, { names: ["x", "y"], merges: ["x"] }),
  reportOf(ordered(BASE, "e3", 4, { decidedBy: "e5", histories: ["h2", "h1"] }), block(1)),
  reportOf(returned(STRAYED), { state: "stale", avoid: ["a"], ...block(2) }),
  reportOf(after(founded("f1"), "f1", 3), { merges: ["x"], wants: ["y"], prefer: "b" }),
  reportOf(NO_ANCESTRY, { state: "blank" }),
];

/** Four members on up to three sides, of which some make this report. */
function holdersWith(report: CopyReport, random: Random): Holder[] {
  return random.pick([["abcd"], ["ab", "cD"], ["a", "bc", "d"]]).flatMap((ids) =>
    side(ids, BASE, { primary: random.chance(0.5) })
      .map(({ member }) => ({ member, report: random.chance(0.4) ? report : random.pick(REPORTS) }))
  );
}

export default (): Target => ({
  samples: REPORTS.map((report) => encodeReport(report).bytes),
  run(input, random) {
    const report = decodeReport(input);
    if (!report) return false;
    assert(decodeReport(encodeReport(report).bytes), "it cannot be passed on");
    const holders = holdersWith(report, random);
    awaitedHolders(holders);
    const context = {
      key: "e9",
      quorum: random.integer(1, 3),
      ages: new Map([["h1", 5]]),
      newHistory: random.chance(0.2),
    };
    const plan = planScope(holders, context);
    for (const holder of holders) {
      const { sources, contributions, lost } = plan.assignmentOf(holder);
      const providers = [...sources.flatMap(({ providers }) => providers), ...contributions.map((it) => it.provider)];
      const voters = holders.filter(({ member }) => !member.observer).map(({ member }) => member.id);
      assertEquals(providers.filter((id) => !voters.includes(id)), [], "a provider is no voter of the view");
      if (lost) partingOf(holder.report.ancestry, plan.ancestries!.winner);
    }
    // Those that take the result will report it at the next cut.
    const result = plan.ancestries?.result ?? NO_ANCESTRY;
    assert(decodeReport(encodeReport(reportOf(result)).bytes), "it spoils the reports of those that take it");
    return true;
  },
});
