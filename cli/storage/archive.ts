/**
 * The file of `muster storage export`: one JSON value a line. The first names the format, each further one holds a
 * record as it was stored, and the last has their number and a hash, so that a file which lacks any is refused.
 */
import { Buffer } from "node:buffer";
import { createHash } from "node:crypto";
import type { FileHandle } from "node:fs/promises";
import { MusterError } from "../../src/base/errors.ts";
import { checkKey } from "../../src/storage/keys.ts";
import { LARGEST_PAYLOAD_BYTES, type ParsedRecord, parseRecord } from "../../src/storage/record.ts";
import { CommandError } from "../exit.ts";
import type { RecordSink } from "./survey.ts";

const ARCHIVE_FORMAT = 1;
const LONGEST_LINE = 1.5 * LARGEST_PAYLOAD_BYTES;

export class ArchiveWriter implements RecordSink {
  readonly #file: FileHandle;
  #hash = createHash("sha256");
  #records = 0;
  #offset = 0;

  constructor(file: FileHandle) {
    this.#file = file;
  }

  begin(): Promise<void> {
    return this.#line({ muster: "storage", format: ARCHIVE_FORMAT });
  }

  add(key: string, record: Uint8Array): Promise<void> {
    this.#records++;
    this.#hash.update(record);
    return this.#line({ key, record: Buffer.from(record.buffer, record.byteOffset, record.length).toString("base64") });
  }

  mark(): () => Promise<void> {
    const [hash, records, offset] = [this.#hash.copy(), this.#records, this.#offset];
    return () => {
      [this.#hash, this.#records, this.#offset] = [hash.copy(), records, offset];
      return this.#file.truncate(offset);
    };
  }

  async end(): Promise<void> {
    await this.#line({ records: this.#records, sha256: this.#hash.digest("hex") });
    await this.#file.datasync();
  }

  async #line(value: object): Promise<void> {
    for (let bytes = Buffer.from(`${JSON.stringify(value)}\n`); bytes.length > 0;) {
      const { bytesWritten } = await this.#file.write(bytes, 0, bytes.length, this.#offset);
      this.#offset += bytesWritten;
      bytes = bytes.subarray(bytesWritten);
    }
  }
}

/** Yields the records of an export. Only a reading that ends has been checked. */
export async function* readArchive(
  chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  name: string,
): AsyncGenerator<ParsedRecord> {
  const hash = createHash("sha256");
  let stage: "before" | "records" | "after" = "before";
  let [number, records] = [0, 0];
  const refusal = (fault: string) => new CommandError("failed", `Line ${number} of ${name} ${fault}`);
  for await (const line of linesOf(chunks, name)) {
    number++;
    if (line.trim() === "") continue;
    const value = parseLine(line);
    if (stage === "before") {
      if (value?.muster !== "storage" || typeof value.format !== "number") {
        throw refusal(
          `is not how an export starts: give a file of "muster storage export", unpacked and as it was written`,
        );
      }
      if (value.format !== ARCHIVE_FORMAT) throw refusal(`names the format ${value.format}: upgrade Muster`);
      stage = "records";
    } else if (stage === "after") throw refusal("follows the end of the export: import one export at a time");
    else if (typeof value?.record === "string") {
      const bytes = Buffer.from(value.record, "base64");
      const record = wholeRecord(bytes, value.key, refusal);
      hash.update(bytes);
      records++;
      yield record;
    } else if (typeof value?.sha256 !== "string") {
      throw refusal("is cut short or altered: use another copy of the export");
    } else if (value.records === records && value.sha256 === hash.digest("hex")) stage = "after";
    else throw refusal("does not match the records before it, so some were removed, added or moved: use another copy");
  }
  if (stage === "after") return;
  throw new CommandError(
    "failed",
    `${name} is ${stage === "before" ? "empty" : "cut short"}: use another copy of the export`,
  );
}

function wholeRecord(bytes: Uint8Array, key: unknown, refusal: (fault: string) => Error): ParsedRecord {
  try {
    const record = parseRecord(bytes, String(key));
    if (record) checkKey(record.key);
    // The line's key is only for readers, whose tools may compose its accents in another way.
    if (record?.key.normalize() === (key as string).normalize()) return record;
  } catch (error) {
    if (error instanceof MusterError) throw refusal(`cannot be read. ${error.message.replace(/\. Restore .*$/, "")}`);
  }
  throw refusal("has been altered: use another copy of the export");
}

function parseLine(line: string): Record<string, unknown> | undefined {
  try {
    return JSON.parse(line) ?? undefined;
  } catch {
    return undefined;
  }
}

/** Takes any line ending, and UTF-16 with its mark, since Windows' tools rewrite text so. */
async function* linesOf(
  chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  name: string,
): AsyncGenerator<string> {
  let decoder: InstanceType<typeof TextDecoder> | undefined;
  let line = "";
  let afterReturn = false;
  for await (const chunk of chunks) {
    decoder ??= new TextDecoder(chunk[0] === 0xff ? "utf-16le" : chunk[0] === 0xfe ? "utf-16be" : "utf-8");
    const text: string = decoder.decode(chunk, { stream: true });
    const [first, ...others] = text.slice(afterReturn && text[0] === "\n" ? 1 : 0).split(/\r\n?|\n/);
    afterReturn = text.endsWith("\r");
    line += first;
    if (line.length > LONGEST_LINE) {
      throw new CommandError("failed", `${name} has a line that is too long for an export`);
    }
    for (const next of others) {
      yield line;
      line = next;
    }
  }
  yield line;
}
