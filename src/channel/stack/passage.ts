import type { LayerMark } from "../../wire/message.ts";
import type { LayerMessage, Notes } from "../api/layer.ts";
import type { Member } from "../api/member.ts";

/** What stays the same as a message moves from layer to layer. */
export type Course = Pick<LayerMessage, "kind" | "scope" | "type" | "from" | "headers" | "notes">;

/** One message at one layer. Each layer gets its own, so one that keeps it cannot disturb the next. */
export class Passage implements LayerMessage {
  readonly kind: LayerMessage["kind"];
  readonly scope: string;
  readonly type: string;
  readonly from: Member;
  readonly headers: Readonly<Record<string, string>>;
  readonly notes: Notes;
  readonly changed: boolean;
  payload: Uint8Array;
  header: unknown;
  dropped = false;

  constructor(course: Course, payload: Uint8Array, mark?: LayerMark) {
    this.kind = course.kind;
    this.scope = course.scope;
    this.type = course.type;
    this.from = course.from;
    this.headers = course.headers;
    this.notes = course.notes;
    this.changed = mark?.[1] ?? false;
    this.payload = payload;
    this.header = mark?.[2];
  }

  drop(): void {
    this.dropped = true;
  }
}
