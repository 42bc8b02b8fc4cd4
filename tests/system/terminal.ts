import type { ChildProcessWithoutNullStreams } from "node:child_process";
import { EventEmitter, once } from "node:events";
import { createInterface } from "node:readline";

/** It only bounds a failure, so it leaves room for a very busy machine. */
const WAIT_MS = 60_000;
const SHOWN_CHARACTERS = 2000;

/** A running program, as its user sees it. */
export class Terminal {
  readonly name: string;
  readonly pid: number;
  /** Of its standard output. */
  readonly lines: string[] = [];
  /** Resolves with the exit code, or the signal. */
  readonly exited: Promise<number | string>;
  readonly #child: ChildProcessWithoutNullStreams;
  readonly #news = new EventEmitter();
  /** Both outputs, in the order of their arrival. */
  #screen = "";
  #linesSeen = 0;
  #ended = false;

  constructor(name: string, child: ChildProcessWithoutNullStreams) {
    this.name = name;
    this.pid = child.pid!;
    this.#child = child;
    child.stdin.on("error", () => {});
    createInterface(child.stdout).on("line", (line) => {
      this.lines.push(line);
      this.#show(`${line}\n`);
    });
    child.stderr.setEncoding("utf8").on("data", (text) => this.#show(text));
    this.exited = once(child, "close").then(([code, signal]) => {
      this.#ended = true;
      this.#news.emit("news");
      return code ?? signal;
    });
  }

  /** Waits for a line of standard output that matches, after the last one that was waited for. */
  sees(pattern: RegExp): Promise<RegExpMatchArray> {
    return this.#await(pattern, () => {
      while (this.#linesSeen < this.lines.length) {
        const match = this.lines[this.#linesSeen++].match(pattern);
        if (match) return match;
      }
    });
  }

  /** Waits until either output has held `text`, at any time since the start. */
  async prints(text: string): Promise<void> {
    await this.#await(`"${text}"`, () => this.#screen.includes(text));
  }

  type(line: string): this {
    this.#child.stdin.write(`${line}\n`);
    return this;
  }

  endInput(): Promise<number | string> {
    this.#child.stdin.end();
    return this.#exit();
  }

  kill(signal: NodeJS.Signals = "SIGKILL"): Promise<number | string> {
    this.#child.kill(signal);
    return this.#exit();
  }

  /** A program that does not end in time is killed, which its outcome shows. */
  #exit(): Promise<number | string> {
    const timer = setTimeout(() => this.#child.kill("SIGKILL"), WAIT_MS);
    return this.exited.finally(() => clearTimeout(timer));
  }

  #show(text: string): void {
    this.#screen += text;
    this.#news.emit("news");
  }

  async #await<T>(what: RegExp | string, find: () => T | undefined): Promise<T> {
    const signal = AbortSignal.timeout(WAIT_MS);
    for (;;) {
      const found = find();
      if (found) return found;
      if (this.#ended || signal.aborted) {
        throw new Error(`${this.name} never printed ${what}:\n${this.#screen.slice(-SHOWN_CHARACTERS)}`);
      }
      await once(this.#news, "news", { signal }).catch(() => {});
    }
  }
}
