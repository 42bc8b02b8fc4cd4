/** The released source, for the tests that run it beside today's. */
import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from "node:fs";
import { join } from "node:path";
import { ROOT } from "./runtimes.ts";

/** The commit whose programs and members must keep working. */
export const RELEASE = "5b29d6f";

/**
 * The folder that holds the release, less its test files, which a runner might otherwise find. It lies inside the
 * checkout, so that its imports resolve to our `node_modules`. Several processes may ask at once.
 */
export function releaseRoot(): string {
  const root = join(ROOT, "tmp", `release-${RELEASE}`);
  if (existsSync(root)) return root;
  mkdirSync(join(ROOT, "tmp"), { recursive: true });
  const draft = mkdtempSync(`${root}-`);
  try {
    execFileSync("tar", ["-x", "-f", "-"], { cwd: draft, input: archive() });
    renameSync(draft, root);
  } catch (error) {
    rmSync(draft, { recursive: true, force: true });
    // Only a whole copy is ever renamed, so another process's will do.
    if (!existsSync(root)) throw error;
  }
  return root;
}

function archive(): Uint8Array {
  try {
    const args = ["archive", "--format=tar", RELEASE, "--", ".", ":(exclude)*.test.ts"];
    return execFileSync("git", args, { cwd: ROOT, maxBuffer: 64 << 20, stdio: "pipe" });
  } catch (cause) {
    throw new Error(
      `Cannot take the release ${RELEASE} from the git history of ${ROOT}. ` +
        `This needs git and a full clone: in a shallow one, run "git fetch --unshallow".`,
      { cause },
    );
  }
}
