/** All output passes through here, and is made printable, so no peer's text can steer a terminal or forge a line. */
import { type Logger, printable } from "../src/base/logger.ts";
import { lossyJson } from "../src/codec/lossy_json.ts";
import type { Host, Output } from "./host.ts";

const TONES = { bold: 1, dim: 2, red: 31, green: 32, yellow: 33, cyan: 36 } as const;
/** Moves to the start of the line and erases it. */
const ERASE_LINE = "\r\x1b[2K";

export type Tone = keyof typeof TONES;
/** A piece of a line. */
export type Text = string | readonly [tone: Tone, text: string];

/** Results go to standard output, as text or as one JSON value a line. Everything else goes to standard error. */
export class Terminal {
  /** Set while the cursor's line holds a prompt or progress. It draws that line again. */
  redraw: (() => void) | undefined;
  readonly #host: Host;
  readonly #json: boolean;

  constructor(host: Host, json: boolean) {
    this.#host = host;
    this.#json = json;
  }

  /** Bytes of results that their reader has not taken yet. */
  get unreadBytes(): number {
    return this.#host.stdout.writableLength;
  }

  /** Prints `value` under `--json`, and otherwise the lines. */
  result(value: unknown, ...lines: readonly (readonly Text[])[]): void {
    this.#print(this.#host.stdout, value, lines);
  }

  /** Tells the user something that is no result. */
  note(message: string): void {
    this.#aside({ level: "info", message }, [["dim", message]]);
  }

  /** Reports the failure that ends the command. Only a configuration's faults, which are ours, take several lines. */
  failure(code: string, message: string): void {
    const lines = code === "invalid-config" ? message.split("\n") : [message];
    this.#aside({ error: { code, message } }, ...lines.map((line): Text[] => [["red", "error: "], line]));
  }

  /** Shows how far a task is, on a terminal in one line that the next replaces. Without `text` it ends. */
  progress(text?: string): void {
    const { stderr } = this.#host;
    if (this.#json || !this.isScreen(stderr)) return void (text && this.note(text));
    this.redraw = text === undefined ? undefined : () => stderr.write(ERASE_LINE + printable(text));
    stderr.write(ERASE_LINE + printable(text ?? ""));
  }

  /** A logger of warnings and errors, and with `verbose` of everything. */
  logger(verbose = false): Logger {
    const at = (tone: Tone, level: string) => (message: string) =>
      this.#aside({ level, message }, [[tone, `${level}: `], message]);
    const always = { warn: at("yellow", "warning"), error: at("red", "error") };
    return verbose ? { ...always, info: at("dim", "info"), debug: at("dim", "debug") } : always;
  }

  /** Whether `output` is a terminal that can move its cursor. */
  isScreen(output: Output): boolean {
    return output.isTTY === true && this.#variable("TERM") !== "dumb";
  }

  #aside(value: unknown, ...lines: readonly (readonly Text[])[]): void {
    this.#print(this.#host.stderr, value, lines);
  }

  #print(output: Output, value: unknown, lines: readonly (readonly Text[])[]): void {
    // What `printable` replaces can only stand inside a JSON string, where its escapes mean the same.
    for (const line of this.#json ? [[lossyJson(value)]] : lines) this.#write(output, line);
  }

  #write(output: Output, line: readonly Text[]): void {
    const isScreen = this.isScreen(output);
    const coloured = isScreen && !this.#variable("NO_COLOR");
    const text = line.map((piece) => {
      const plain = printable(textOf(piece));
      return coloured && typeof piece !== "string" ? `\x1b[${TONES[piece[0]]}m${plain}\x1b[0m` : plain;
    }).join("");
    output.write(`${isScreen && this.redraw ? ERASE_LINE : ""}${text}\n`);
    if (isScreen) this.redraw?.();
  }

  #variable(name: string): string | undefined {
    try {
      return this.#host.environment()[name];
    } catch {
      // A lack of permission is reported by the commands that need the environment.
      return undefined;
    }
  }
}

/** Lines whose cells stand in columns. A column with nothing below its heading is left out. */
export function table(headings: readonly string[], rows: readonly (readonly Text[])[]): Text[][] {
  const all = [headings.map((heading): Text => ["dim", heading]), ...rows];
  const widthOf = (cell: Text) => [...printable(textOf(cell))].length;
  const columns = [...headings.keys()].filter((column) => rows.some((row) => widthOf(row[column]) > 0));
  const widths = headings.map((_, column) => Math.max(...all.map((row) => widthOf(row[column]))));
  return rows.length === 0 ? [] : all.map((row) => {
    const last = columns.findLast((column) => widthOf(row[column]) > 0)!;
    const padding = (column: number) => column < last ? " ".repeat(widths[column] - widthOf(row[column]) + 2) : "";
    return columns.flatMap((column) => [row[column], padding(column)]);
  });
}

/** Such as "1 member" or "2 members". */
export function counted(count: number, noun: string, plural = `${noun}s`): string {
  return `${count} ${count === 1 ? noun : plural}`;
}

function textOf(piece: Text): string {
  return typeof piece === "string" ? piece : piece[1];
}
