import { MusterError } from "../base/errors.ts";
import {
  decodeHead,
  decodeSlot,
  HEAD_NAME,
  type LogHead,
  type LogSlot,
  parseSliceName,
  parseSlotName,
  sliceName,
  slotName,
} from "./log_format.ts";
import type { LogRecords } from "./log_records.ts";
import { damageError } from "./record.ts";

/** What a load yields: a snapshot and its slices, if there is one, and then the segments. */
export type LogPiece =
  | { readonly type: "snapshot"; readonly header: Uint8Array }
  | { readonly type: "slice"; readonly payload: Uint8Array }
  | { readonly type: "segment"; readonly header: Uint8Array; readonly payload: Uint8Array };

/** The first slot that holds no segment. */
export interface LogEnd {
  readonly slot: number;
  readonly fenced: boolean;
  /** Set if a torn write has the slot. */
  readonly tornRevision: string | undefined;
  /** The newest header before it. */
  readonly header: Uint8Array | undefined;
}

/** A writer replaced what a reader was about to read. */
export class LogMovedError extends MusterError {
  constructor(label: string) {
    super("storage-failed", `Another member rewrote ${label} in storage while this one read it: try again`);
  }
}

/**
 * A log as one revision of its head describes it. A writer may be at work meanwhile, so a record that is not there is
 * called damage only once the head has been seen to still need it.
 */
export class LogReader {
  readonly head: LogHead | undefined;
  /** The head's revision, which a torn head has too. */
  readonly revision: string | undefined;
  readonly #records: LogRecords;
  readonly #names: ReadonlyMap<string, string>;

  private constructor(records: LogRecords, names: Map<string, string>, head?: LogHead, revision?: string) {
    this.#records = records;
    this.#names = names;
    this.head = head;
    this.revision = revision;
  }

  static async open(records: LogRecords): Promise<LogReader> {
    const { head, revision } = await readHead(records);
    const names = await records.list();
    const term = head?.term ?? 0;
    const later = [...names.keys()].find((name) => ((parseSlotName(name) ?? parseSliceName(name))?.term ?? 0) > term);
    if (later === undefined) return new LogReader(records, names, head, revision);
    if ((await readHead(records)).revision !== revision) throw new LogMovedError(records.label);
    const fault = head ? "is out of date" : revision === undefined ? "is missing" : "is cut short";
    throw damageError(records.keyOf(HEAD_NAME), `${fault}, for there is a "${later}" beside it`);
  }

  /** Reads and checks everything. */
  async *pieces(): AsyncGenerator<LogPiece> {
    const { head } = this;
    if (!head) return;
    const { base } = head;
    if (base.header) yield { type: "snapshot", header: base.header };
    for (let index = 0; index < base.slices; index++) {
      const name = sliceName(base.term, base.number, index);
      const found = await this.#records.read(name);
      if (!found?.payload) throw await this.#lacking(head, name, found ? "is cut short" : "is missing");
      yield { type: "slice", payload: found.payload };
    }
    for (let term = base.term, slot = base.firstSlot;;) {
      const { content, revision } = await this.#readSlot(term, slot);
      if (content?.type === "segment") {
        yield content;
        slot++;
      } else if (content && term < head.term) term++;
      else return await this.#checkEnd(head, term, slot, content, revision);
    }
  }

  /** Finds the end, and checks that all before it exists, but reads only the last segment. */
  async end(head: LogHead): Promise<LogEnd> {
    const { base } = head;
    const need = async (name: string) => {
      if (!this.#names.has(name)) throw await this.#lacking(head, name, "is missing");
    };
    for (let index = 0; index < base.slices; index++) await need(sliceName(base.term, base.number, index));
    let slot = base.firstSlot;
    for (let term = base.term; term < head.term; term++) {
      await need(slotName(term, slot));
      while (this.#names.has(slotName(term, slot + 1))) slot++;
    }
    // The last that is listed may be a fence or torn, and then the header is in the one before.
    while ([0, 1, 2].every((ahead) => this.#names.has(slotName(head.term, slot + ahead)))) slot++;
    for (let header = head.header;; slot++) {
      const { content, revision } = await this.#readSlot(head.term, slot);
      if (content?.type === "segment") {
        if (slot >= head.length) header = content.header;
        continue;
      }
      await this.#checkEnd(head, head.term, slot, content, revision);
      return { slot, fenced: content !== undefined, tornRevision: content ? undefined : revision, header };
    }
  }

  async #readSlot(term: number, slot: number): Promise<{ content?: LogSlot; revision?: string }> {
    const name = slotName(term, slot);
    const found = await this.#records.read(name);
    return {
      content: found?.payload && decodeSlot(this.#records.keyOf(name), found.payload),
      revision: found?.revision,
    };
  }

  /** Throws unless the log may end at this slot, which holds no segment. */
  async #checkEnd(head: LogHead, term: number, slot: number, fence?: LogSlot, revision?: string): Promise<void> {
    const followed = [...this.#names.keys()].map(parseSlotName).some((it) => it?.term === term && it.slot > slot);
    if (term < head.term || slot < head.length || followed) {
      const fault = fence ? "ends the log too early" : revision === undefined ? "is missing" : "is cut short";
      throw await this.#lacking(head, slotName(term, slot), fault);
    }
    // A slot that has been cleaned up looks just like the end.
    const now = await readHead(this.#records);
    if (!now.head || now.head.base.firstSlot > slot) throw new LogMovedError(this.#records.label);
  }

  async #lacking({ base }: LogHead, name: string, fault: string): Promise<MusterError> {
    const now = (await readHead(this.#records)).head?.base;
    const needed = now?.term === base.term && now.number === base.number;
    return needed ? damageError(this.#records.keyOf(name), fault) : new LogMovedError(this.#records.label);
  }
}

async function readHead(records: LogRecords): Promise<{ head?: LogHead; revision?: string }> {
  const found = await records.read(HEAD_NAME);
  return { head: found?.payload && decodeHead(records.keyOf(HEAD_NAME), found.payload), revision: found?.revision };
}
