import type { LayerMessage, Notes } from "../../api/layer.ts";
import type { Member } from "../../api/member.ts";
import type { LayerMark } from "../../wire/message.ts";

/** What stays the same as a message moves from layer to layer. */
export type MessageFacts = Pick<LayerMessage, "kind" | "scope" | "type" | "topic" | "from" | "headers" | "notes">;

/** One message at one layer. Each layer gets its own, so one that keeps it cannot disturb the next. */
export class LayerMessageView implements LayerMessage {
  readonly kind: LayerMessage["kind"];
  readonly scope: string;
  readonly type: string;
  readonly topic: string | undefined;
  readonly from: Member;
  readonly headers: Readonly<Record<string, string>>;
  readonly notes: Notes;
  readonly changed: boolean;
  payload: Uint8Array;
  header: unknown;
  dropped = false;

  constructor(facts: MessageFacts, payload: Uint8Array, mark?: LayerMark) {
    this.kind = facts.kind;
    this.scope = facts.scope;
    this.type = facts.type;
    this.topic = facts.topic;
    this.from = facts.from;
    this.headers = facts.headers;
    this.notes = facts.notes;
    this.changed = mark?.[1] ?? false;
    this.payload = payload;
    this.header = mark?.[2];
  }

  drop(): void {
    this.dropped = true;
  }
}
