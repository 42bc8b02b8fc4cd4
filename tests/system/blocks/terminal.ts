import type { ChildProcessWithoutNullStreams } from "node:child_process";
import { EventEmitter, once } from "node:events";
import { createInterface } from "node:readline";
import { type RunOptions, type Runtime, spawnFile } from "../../support/runtimes.ts";

/** It only bounds a failure, so it leaves room for a very busy machine. */
const WAIT_MS = 60_000;

/** A program that takes a name and the address of another, and says "Member at ADDRESS", as its user sees it. */
export class Terminal {
  readonly name: string;
  readonly lines: string[] = [];
  readonly exited: Promise<number | string>;
  address = "";
  readonly #child: ChildProcessWithoutNullStreams;
  readonly #news = new EventEmitter();
  #stderr = "";
  #read = 0;
  #ended = false;

  constructor(runtime: Runtime, file: URL, name: string, seeds: readonly string[], options?: RunOptions) {
    this.name = name;
    const child = this.#child = spawnFile(runtime, file, [name, ...seeds], options);
    child.stdin.on("error", () => {});
    child.stderr.setEncoding("utf8").on("data", (text) => this.#stderr += text);
    createInterface(child.stdout).on("line", (line) => this.lines.push(line) && this.#news.emit("news"));
    this.exited = once(child, "close").then(([code, signal]) => {
      this.#ended = true;
      this.#news.emit("news");
      return code ?? signal;
    });
  }

  /** Waits for a line that matches, after the last one that was waited for. */
  async sees(pattern: RegExp): Promise<RegExpMatchArray> {
    const signal = AbortSignal.timeout(WAIT_MS);
    for (;;) {
      while (this.#read < this.lines.length) {
        const match = this.lines[this.#read++].match(pattern);
        if (match) return match;
      }
      if (this.#ended || signal.aborted) {
        throw new Error(`${this.name} never printed ${pattern}:\n${this.lines.slice(-10).join("\n")}\n${this.#stderr}`);
      }
      await once(this.#news, "news", { signal }).catch(() => {});
    }
  }

  type(line: string): this {
    this.#child.stdin.write(`${line}\n`);
    return this;
  }

  endInput(): Promise<number | string> {
    this.#child.stdin.end();
    return this.exited;
  }

  kill(signal: NodeJS.Signals = "SIGKILL"): Promise<number | string> {
    this.#child.kill(signal);
    return this.exited;
  }
}

/** Returns the function that starts one more member of a group that ends with the test. */
export function launcher(test: { after(cleanUp: () => unknown): void }, file: URL, options?: RunOptions) {
  const started: Terminal[] = [];
  test.after(() => Promise.all(started.map((terminal) => terminal.kill())));
  return async (runtime: Runtime, name: string = runtime): Promise<Terminal> => {
    const seeds = started.map(({ address }) => address).filter(Boolean);
    const terminal = new Terminal(runtime, file, name, seeds, options);
    started.push(terminal);
    terminal.address = (await terminal.sees(/^Member at (\S+)/))[1];
    return terminal;
  };
}
