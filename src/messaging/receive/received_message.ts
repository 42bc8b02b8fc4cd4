import type { Member } from "../../api/member.ts";
import type { Message, ReplyOptions } from "../../api/message.ts";
import type { Extras } from "../../wire/message.ts";

export const NO_HEADERS: Readonly<Record<string, string>> = Object.freeze({});

/** What the messages of one parcel have in common. */
export interface Provenance {
  readonly from: Member;
  readonly to: Member | undefined;
  reply(replyTo: string, type: string, data: unknown, options?: ReplyOptions): Promise<void>;
}

/** A message as handlers get it. What most handlers never read is made only on demand. */
export class ReceivedMessage implements Message {
  declare readonly type: string;
  declare readonly data: unknown;
  declare readonly from: Member;
  declare readonly headers: Readonly<Record<string, string>>;
  declare readonly to?: Member;
  declare readonly topic?: string;
  declare readonly replyTo?: string;
  declare readonly notes?: Readonly<Record<string, unknown>>;
  readonly #provenance: Provenance;
  readonly #number: number;

  constructor(provenance: Provenance, type: string, number: number, data: unknown, extras: Extras | undefined) {
    this.#provenance = provenance;
    this.#number = number;
    this.type = type;
    this.data = data;
    this.from = provenance.from;
    this.headers = extras?.headers ?? NO_HEADERS;
    if (extras?.topic !== undefined) this.topic = extras.topic;
    else if (provenance.to) this.to = provenance.to;
    if (extras?.replyTo !== undefined) this.replyTo = extras.replyTo;
    if (extras?.notes) this.notes = extras.notes;
  }

  get id(): string {
    return `${this.from.id}-${this.#number}`;
  }

  /** A getter, so that `({ reply }) => ...` works. */
  get reply(): Message["reply"] {
    return (type, data, options) => this.#provenance.reply(this.id, type, data, options);
  }

  toJSON(): object {
    return { id: this.id, ...this as object };
  }
}
