/** The rare cases in which the relay looks inside a parcel. Each stops at a record that is malformed. */
import type { MessageRecord } from "../../wire/message.ts";
import { ParcelReader, ParcelWriter } from "../../wire/parcel.ts";

const NOTHING = new Uint8Array();

/** Each record is valid only until the next. */
export function* recordsOf(parcel: Uint8Array): Iterable<MessageRecord> {
  try {
    for (const reader = new ParcelReader(parcel); reader.next();) yield reader;
  } catch {
    // Its receivers raise `invalid`.
  }
}

export function countMessages(parcel: Uint8Array): number {
  let count = 0;
  for (const _ of recordsOf(parcel)) count++;
  return count;
}

/** The parcel with only the messages of these types, or `undefined` if it has none. */
export function keepTypes(parcel: Uint8Array, types: readonly string[]): Uint8Array | undefined {
  const writer = writerLike(parcel);
  for (const record of recordsOf(parcel)) if (types.includes(record.type)) writer.append(record);
  return writer.cost > 0 ? writer.finish() : undefined;
}

/** The parcel without payloads and headers: enough to name its messages. */
export function outlineOf(parcel: Uint8Array): Uint8Array {
  const writer = writerLike(parcel);
  for (const { kind, type, number, encoding } of recordsOf(parcel)) {
    writer.append({ kind, type, number, encoding, extras: undefined, payload: NOTHING });
  }
  return writer.finish();
}

function writerLike(parcel: Uint8Array): ParcelWriter {
  const { scope, lane, route } = new ParcelReader(parcel);
  const writer = new ParcelWriter();
  writer.begin(scope, lane, route);
  return writer;
}
