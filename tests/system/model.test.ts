/** Searches every state of the model in tests/models, within small bounds, and shows that the search finds planted bugs. */
import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { execFileSync } from "node:child_process";
import { mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { skipWithout } from "../support/programs.ts";
import { ROOT } from "../support/runtimes.ts";

const MODELS = join(ROOT, "tests/models");
/** Assertions only, whole states and a fast hash. The order of the steps only changes how soon a bug is found. */
const PAN_FLAGS = ["-DSAFETY", "-DNOREDUCE", "-DNOCOMP", "-DSFH", "-DT_REVERSE", "-DMEMLIM=1024"];
const skip = skipWithout("spin") || skipWithout("gcc");

/** Unless these say otherwise, 3 members with a quorum of 2 make 2 writes, and go through 2 rounds and a last merge. */
const SOUND = {
  "through splits, failed transfers and a restart": "RESTARTS=1",
  "when two rounds overlap": "STEPWISE WRITES=1",
  "when a round overlaps two writes": "STEPWISE ROUNDS=1",
  "without a quorum": "QUORUM=1 ROUNDS=1",
  "with four members": "MEMBERS=4 QUORUM=3 ROUNDS=1 WRITES=1",
};

/** Each bug, with the property that it breaks and the bounds within which it does. */
const BUGS = {
  RANKING_INVERTED: ["confirmed_write_kept", "RESTARTS=1"],
  CONFIRMED_WITHOUT_QUORUM: ["confirmed_write_kept", "RESTARTS=1"],
  STALE_COPY_CONFIRMS: ["confirmed_write_kept", "RESTARTS=0"],
  CUT_NOT_STAMPED: ["confirmed_write_kept", "RESTARTS=0"],
  MINORITY_DELIVERS_ALL: ["confirmed_write_kept", "RESTARTS=0"],
  HISTORIES_IGNORED: ["confirmed_write_kept", "RESTARTS=1"],
  CONTAINED_COPY_WINS: ["no_wipe_out", "QUORUM=1 ROUNDS=1"],
  READY_WITHOUT_FETCHING: ["same_order", "STEPWISE ROUNDS=1"],
  FROZEN_MEMBER_DELIVERS: ["same_order", "STEPWISE ROUNDS=1"],
  LOAD_SKIPS_UPDATES: ["equal_copies", "STEPWISE"],
};

/** Unless these say otherwise, 3 founders go through 2 rounds, and then every possible third. */
const SOUND_VOTING = { "through four rounds": "ROUNDS=3", "as a newcomer joins": "FOUNDERS=2" };

const VOTING_BUGS = {
  ATTEMPTS_IGNORED: "one_primary",
  ANY_MEMBER_REFUTES: "one_primary",
  EITHER_HALF: "one_primary",
  NEW_VOTERS_TRUSTED: "confirmed_write_kept",
};

function search(switches, optimisation, model = "group.pml") {
  const cwd = mkdtempSync(join(tmpdir(), "muster-model-"));
  const run = (program, ...args) => execFileSync(program, args, { cwd, encoding: "utf8", timeout: 300_000 });
  try {
    run("spin", ...switches.split(" ").map((name) => `-D${name}`), "-a", join(MODELS, model));
    run("gcc", optimisation, "-w", ...PAN_FLAGS, "-o", "pan", "pan.c");
    const output = run("./pan", "-n", "-w21");
    return {
      output,
      violated: /assertion violated (\w+)/.exec(output)?.[1],
      exhaustive: /errors: 0/.test(output) && !/Search not completed|depth too small/.test(output),
      states: Number(/(\d+) states, stored/.exec(output)?.[1]),
    };
  } finally {
    rmSync(cwd, { recursive: true });
  }
}

for (const [circumstance, switches] of Object.entries(SOUND)) {
  test(`the model keeps its properties ${circumstance}`, { skip }, (t) => {
    // Only the largest search repays the optimiser's time.
    const { exhaustive, states, output } = search(switches, switches === "RESTARTS=1" ? "-O2" : "-O0");
    assert(exhaustive && states > 1000, output);
    t.diagnostic(`${states} states with ${switches}`);
  });
}

for (const [bug, [property, switches]] of Object.entries(BUGS)) {
  test(`the search of the model finds the bug ${bug}`, { skip }, () => {
    const { violated, output } = search(`BUG_${bug} ${switches}`, "-O0");
    assertEquals(violated, property, output);
  });
}

for (const [circumstance, switches] of Object.entries(SOUND_VOTING)) {
  test(`the model of dynamic voting keeps one primary and its writes ${circumstance}`, { skip }, (t) => {
    const { exhaustive, states, output } = search(switches, switches === "ROUNDS=3" ? "-O1" : "-O0", "voting.pml");
    assert(exhaustive && states > 1000, output);
    t.diagnostic(`${states} states with ${switches}`);
  });
}

for (const [bug, property] of Object.entries(VOTING_BUGS)) {
  test(`the search of dynamic voting finds the bug ${bug}`, { skip }, () => {
    const { violated, output } = search(`BUG_${bug}`, "-O0", "voting.pml");
    assertEquals(violated, property, output);
  });
}

test("every bug that the model can plant is searched for", () => {
  const text = readdirSync(MODELS).map((name) => readFileSync(join(MODELS, name), "utf8")).join("");
  assertEquals(
    new Set([...text.matchAll(/def BUG_(\w+)/g)].map(([, bug]) => bug)),
    new Set(Object.keys({ ...BUGS, ...VOTING_BUGS })),
  );
});
