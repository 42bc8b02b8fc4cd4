/** Runs the `muster` command of an installed package, as a user does in several terminals. */
import { spawn } from "node:child_process";
import { once } from "node:events";
import process from "node:process";
import { executable, QUIET_ENV, type Runtime } from "../support/runtimes.ts";

const PATIENCE_MS = 60_000;
const PROGRAMS: Record<Runtime, string[]> = {
  node: ["node_modules/.bin/muster"],
  bun: ["node_modules/.bin/muster"],
  deno: ["run", "--no-prompt", "--allow-net", "--allow-env", "--allow-read", "npm:@muster/cluster"],
};

function openTerminal(cwd: string, runtime: Runtime, args: string[], prefix: string[]) {
  const [program, ...rest] = [...prefix, executable(runtime), ...PROGRAMS[runtime], ...args];
  const env = { PATH: process.env.PATH, HOME: process.env.HOME, ...QUIET_ENV };
  const child = spawn(program, rest, { cwd, env, timeout: PATIENCE_MS, killSignal: "SIGKILL" });
  const closed = once(child, "close");
  let text = "";
  let check = () => {};
  for (const output of [child.stdout, child.stderr]) {
    output.setEncoding("utf8").on("data", (more) => {
      text += more;
      check();
    });
  }
  return {
    pid: child.pid!,
    type: (line: string) => child.stdin.write(`${line}\n`),
    /** Resolves with all the output so far, once it holds `expected`. */
    prints: (expected: string) =>
      new Promise<string>((resolve, reject) => {
        (check = () => text.includes(expected) && resolve(text))();
        closed.then(() =>
          reject(new Error(`${args.join(" ")} under ${runtime} never printed "${expected}":\n${text}`))
        );
      }),
    /** Sends a signal, or else ends the input. Resolves with the exit code. */
    async end(signal?: NodeJS.Signals): Promise<number | null> {
      if (signal) child.kill(signal);
      else child.stdin.end();
      return (await closed)[0];
    },
  };
}

type Terminal = ReturnType<typeof openTerminal>;

/** Lets `work` open terminals in `directory`, and ends those that it leaves open. */
export async function withTerminals(
  directory: string,
  work: (open: (runtime: Runtime, args: string[], prefix?: string[]) => Terminal) => Promise<void>,
): Promise<void> {
  const opened: Terminal[] = [];
  try {
    await work((runtime, args, prefix = []) => opened[opened.push(openTerminal(directory, runtime, args, prefix)) - 1]);
  } finally {
    await Promise.all(opened.map((terminal) => terminal.end("SIGKILL")));
  }
}
