/** What a storage holds of one kind of actors. docs/actors.md describes it, and later releases must read it. */
import { z } from "zod";
import { reasonOf } from "../../base/errors.ts";
import { msgpack } from "../../codec/msgpack.ts";
import { keyPart, textOfKeyPart } from "../../storage/keys.ts";
import { damageError, decodeRecord, encodeRecord } from "../../storage/record.ts";

/** What is stored of one actor. */
export interface ActorRecord {
  readonly token: number;
  /** Names the start of the actor that may write it: the id of its member, a dot, and a count. */
  readonly writer: string;
  /** The writer whose state this one was handed, until it saves. A claim that failed may have happened all the same. */
  readonly follows?: string;
  /** In MessagePack. Absent while nothing has been saved. */
  readonly state?: Uint8Array;
  /** In milliseconds since 1970. */
  readonly alarm?: number;
}

const token = z.int().nonnegative();
export const actorRecord: z.ZodType<ActorRecord> = z.object({
  token,
  writer: z.string(),
  follows: z.string().optional(),
  state: z.instanceof(Uint8Array).optional(),
  alarm: z.number().optional(),
});
export const tokenRecord: z.ZodType<{ token: number }> = z.object({ token });

/** The keys and the envelopes of one kind of actors. */
export class ActorLayout {
  /** Holds a token that is as high as that of any record which has been deleted. */
  readonly tokenKey: string;
  /** Under this is an empty record for each actor that may have an alarm. */
  readonly alarmPrefix: string;
  readonly #statePrefix: string;
  readonly #cluster: string;

  constructor(cluster: string, name: string) {
    const prefix = `actors/${keyPart(name)}/`;
    this.tokenKey = `${prefix}token`;
    this.alarmPrefix = `${prefix}alarms/`;
    this.#statePrefix = `${prefix}states/`;
    this.#cluster = cluster;
  }

  stateKey(actor: string): string {
    return this.#statePrefix + keyPart(actor);
  }

  alarmKey(actor: string): string {
    return this.alarmPrefix + keyPart(actor);
  }

  actorOf(alarmKey: string): string {
    return textOfKeyPart(alarmKey.slice(this.alarmPrefix.length));
  }

  encode(key: string, fields: object): Uint8Array {
    const present = Object.entries(fields).filter(([, value]) => value !== undefined);
    return encodeRecord({ cluster: this.#cluster, key }, msgpack.encode(Object.fromEntries(present)));
  }

  /** Gives `undefined` for a torn write. Throws `storage-invalid`. */
  decode<T>(key: string, schema: z.ZodType<T>, bytes: Uint8Array): T | undefined {
    const payload = decodeRecord({ cluster: this.#cluster, key }, bytes);
    try {
      return payload && schema.parse(msgpack.decode(payload));
    } catch (cause) {
      throw damageError(
        key,
        `is not what actors store: ${reasonOf(cause instanceof z.ZodError ? cause.issues[0].message : cause)}`,
      );
    }
  }
}
