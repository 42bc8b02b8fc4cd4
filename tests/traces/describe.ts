/** Frames and relay batches in words. The first line of each says what it is, and further lines what it holds. */
import { decodeBundle, Mode } from "../../src/wire/bundle.ts";
import { decodeControl } from "../../src/wire/control.ts";
import { FrameKind, readFrame } from "../../src/wire/frame.ts";
import { readHex } from "../../src/base/hex.ts";
import { Encoding, MessageKind } from "../../src/wire/message.ts";
import { msgpack } from "../../src/codec/msgpack.ts";
import { ParcelReader } from "../../src/wire/parcel.ts";
import { nameIn } from "../../src/wire/wire_message.ts";

const REACHES = ["this site", "every site", "the site", "the master of", "a member of"];
/** Every control message of its type has these, and they tell the reader nothing. The digest covers them. */
const UNTOLD = ["type", "to", "address", "via", "sentAt", "echo", "ageMs", "agesMs", "counter", "session"];

export function describeFrame(frame: Uint8Array): string[] {
  const { kind, body } = readFrame(frame);
  if (kind === FrameKind.control) return describeControl(body);
  if (kind !== FrameKind.bundle) return [nameIn(FrameKind, kind) ?? `frame of kind ${kind}`];
  const { mode, number, to, epoch, content } = decodeBundle(frame)!;
  const title = `${to ? "unicast" : "multicast"} ${number} of ${epoch}, ${nameIn(Mode, mode)}`;
  if (mode === Mode.order) return [`${title}: next come the members at ${show([...content])}`];
  return [title, ...describeParcel(content)];
}

function describeControl(body: Uint8Array): string[] {
  const control = decodeControl(body)!;
  const told = Object.fromEntries(Object.entries(control).filter(([key]) => !UNTOLD.includes(key)));
  switch (control.type) {
    case "hello":
      return [`hello${control.echo === undefined ? "" : " back"} ${fields({ ...told, roster: ids(control.roster) })}`];
    case "status": {
      const gossip = Object.entries(control.gossip ?? {}).filter(([, members]) => members.length > 0);
      return [`status ${fields({ ...told, gossip: undefined, ...Object.fromEntries(gossip) })}`];
    }
    case "report": {
      const { member: _member, note: _note, ...rest } = told;
      const report = `report ${fields({ ...rest, view: control.view.seq })}`;
      return control.note.length > 0 ? [report, `note ${show(control.note)}`] : [report];
    }
    case "cut": {
      const { epoch, ballot, view, members, failed, sides, notes } = control;
      return [
        `cut ${fields({ epoch, ballot, view: view.seq, members: ids(members), failed })}`,
        ...sides.map((side) => `side ${fields(side)}`),
        ...notes.flatMap(({ length }, rank) => length > 0 ? [`note of ${members[rank].id}: ${length} bytes`] : []),
      ];
    }
    default:
      return [`${control.type} ${fields(told)}`];
  }
}

function describeParcel(bytes: Uint8Array): string[] {
  const lines: string[] = [];
  const parcel = new ParcelReader(bytes);
  const { scope, route } = parcel;
  const way = route ? ` for ${[REACHES[route.reach], route.site].join(" ").trim()} as ${route.number}` : "";
  while (parcel.next()) {
    const { kind, number, type, encoding, extras, payload } = parcel;
    const title = [nameIn(MessageKind, kind), number, type && show(type), scope && `in ${scope}`].filter((word) =>
      word !== ""
    ).join(" ") + way;
    const more = extras ? ` ${fields(msgpack.decode(extras) as object)}` : "";
    if (encoding === Encoding.msgpack) lines.push(`${title}: ${show(msgpack.decode(payload))}${more}`);
    else if (scope === "$sites") lines.push(`${title}: a relayed parcel`, ...describeParcel(payload).map(indent));
    else lines.push(`${title}: ${show(payload)}${more}`);
  }
  return lines;
}

/** The body of a request or a response between two sites. */
export function describeBatch(bytes: Uint8Array): string[] {
  if (bytes.length === 0) return [];
  const { packets } = msgpack.decode(bytes) as { packets: { from: string; to: string; body: Uint8Array }[] };
  return packets.flatMap(({ from, to, body }) => {
    const { runs = [], ...rest } = msgpack.decode(body) as { runs?: { after: number; parcels: Uint8Array[] }[] };
    return [
      `packet from ${from} to ${to} ${fields(rest)}`,
      ...runs.flatMap(({ parcels }) => parcels.flatMap(describeParcel)).map(indent),
    ];
  });
}

export function indent(line: string): string {
  return `  ${line}`;
}

function ids(members: readonly { id: string }[] | undefined): string[] | undefined {
  return members?.map(({ id }) => id);
}

function fields(record: object): string {
  return Object.entries(record).filter(([, value]) => value !== undefined)
    .map(([key, value]) => `${key}=${show(value)}`).join(" ");
}

/** A value on one line. Bytes that are MessagePack themselves are opened, between angle brackets. */
export function show(value: unknown): string {
  if (typeof value === "string") return /^[0-9a-f]{16}/.test(value) ? value : JSON.stringify(value);
  if (value instanceof Uint8Array) return showBytes(value);
  if (value instanceof Map || value instanceof Set || Array.isArray(value)) {
    return `[${[...value].map(show).join(" ")}]`;
  }
  return typeof value === "object" && value !== null ? `{${fields(value)}}` : String(value);
}

function showBytes(bytes: Uint8Array): string {
  try {
    return `<${bytes.length === 0 ? "" : show(msgpack.decode(bytes))}>`;
  } catch {
    return bytes.length <= 8 ? `0x${readHex(bytes)}` : `(${bytes.length} bytes)`;
  }
}
