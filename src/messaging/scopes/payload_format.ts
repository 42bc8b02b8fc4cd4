import { z } from "zod";
import type { AnySchema, Payload } from "../../api/schema.ts";
import { MusterError, reasonOf } from "../../base/errors.ts";
import type { Codec } from "../../codec/codec.ts";
import { msgpack, packTransient } from "../../codec/msgpack.ts";
import { decodeExtras } from "../../wire/extras.ts";
import { Encoding, type MessageRecord } from "../../wire/message.ts";
import { cannotUndo } from "./layer_errors.ts";
import { isSchema, parse, parseDecoded, validate } from "./schemas.ts";

export const USES_WORTH_COMPILING = 500;

/** Validates and encodes the payloads of one message type, or of one direction of a method. */
export class PayloadFormat {
  /** Whether a Uint8Array passes without a look from the schema. */
  readonly takesAnyBytes: boolean;
  readonly #subject: string;
  readonly #codec: Codec | undefined;
  #schema: AnySchema | undefined;
  #usesUntilCompiled = USES_WORTH_COMPILING;

  /** `subject` names the payload in errors. With no `payload`, anything is valid. */
  constructor(subject: string, payload?: Payload, codec?: Codec) {
    const own = isSchema(payload) ? { schema: payload, codec } : payload;
    this.#subject = subject;
    this.#schema = own?.schema;
    this.takesAnyBytes = !this.#schema || isBareBytes(this.#schema);
    this.#codec = own?.codec === msgpack ? undefined : own?.codec;
  }

  encodingOf(data: unknown): Encoding {
    return data instanceof Uint8Array ? Encoding.bytes : this.#codec ? Encoding.custom : Encoding.msgpack;
  }

  /**
   * The bytes of `data` as the caller gave it, so that a transform takes effect only at the receiver. They are valid
   * only until the next payload is encoded.
   */
  encode(data: unknown): Uint8Array {
    const isBytes = data instanceof Uint8Array;
    if (!isBytes || !this.takesAnyBytes) this.#validate(data, parse);
    return isBytes ? data : this.#codec ? this.#encodeWith(this.#codec, data) : packTransient(data);
  }

  decode(record: Pick<MessageRecord, "encoding" | "payload"> & { readonly extras?: Uint8Array }): unknown {
    const { encoding, payload } = record;
    if (encoding === Encoding.bytes) return this.takesAnyBytes ? payload : this.#validate(payload, parseDecoded);
    if (encoding === Encoding.msgpack) return this.#validate(msgpack.decode(payload), parseDecoded);
    if (encoding === Encoding.layered) throw cannotUndo(record.extras && decodeExtras(record.extras).layers);
    return this.#decodeCustom(payload);
  }

  #encodeWith(codec: Codec, data: unknown): Uint8Array {
    try {
      const bytes = codec.encode(data);
      if (bytes instanceof Uint8Array) return bytes;
      throw new TypeError("it returned no Uint8Array");
    } catch (cause) {
      throw this.#codecError("encode", cause);
    }
  }

  #decodeCustom(payload: Uint8Array): unknown {
    if (!this.#codec) {
      if (!this.#schema) return payload;
      throw new MusterError("invalid-data", `${this.#subject} was encoded by a codec: give it the same one here`);
    }
    let data: unknown;
    try {
      data = this.#codec.decode(payload);
    } catch (cause) {
      throw this.#codecError("decode", cause);
    }
    return this.#validate(data, parseDecoded);
  }

  #validate(data: unknown, check: typeof parse): unknown {
    if (!this.#schema) return data;
    if (this.#usesUntilCompiled > 0 && --this.#usesUntilCompiled === 0) this.#schema = compiled(this.#schema);
    return validate(this.#subject, this.#schema, data, check);
  }

  #codecError(verb: string, cause: unknown): MusterError {
    if (cause instanceof MusterError) return cause;
    const message = `The codec "${this.#codec!.name}" could not ${verb} ${this.#subject}: ${reasonOf(cause)}`;
    return new MusterError("invalid-data", message, { cause });
  }
}

/** Whether a schema is `z.instanceof(Uint8Array)` and no more, so that asking it about a Uint8Array tells nothing. */
function isBareBytes(schema: AnySchema): boolean {
  const zod = (schema as Partial<z.ZodType>)._zod;
  return zod?.version === z.core.version && zod.def.type === "custom" && zod.bag.Class === Uint8Array &&
    !zod.def.checks?.length;
}

/** The same schema, several times as fast. The compiler is trusted only with schemas of its own copy of zod. */
export function compiled(schema: AnySchema): AnySchema {
  const own = (schema as Partial<z.ZodType>)._zod?.version === z.core.version;
  return own && !z.config().jitless ? z.compile(schema as z.ZodType) : schema;
}
