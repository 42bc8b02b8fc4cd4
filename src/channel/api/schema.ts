import type { Codec } from "../../wire/codec.ts";

/** The part of a zod schema that Muster uses. */
export interface Schema<Input = unknown, Output = unknown> {
  /** Carries the schema's types. */
  readonly "~standard": { readonly types?: { readonly input: Input; readonly output: Output } | undefined };
  /** Validates a value. */
  safeParse(value: unknown):
    | { readonly success: true; readonly data: Output }
    | {
      readonly success: false;
      readonly error: {
        readonly issues: readonly { readonly path: readonly PropertyKey[]; readonly message: string }[];
      };
    };
}

/** What a payload looks like: a schema, or a schema and the codec to use instead of MessagePack. */
export type Payload = Schema | { readonly schema: Schema; readonly codec: Codec };

/** A method's request and response. */
export interface Method {
  readonly input: Payload;
  readonly output: Payload;
  /** The codec for both, unless they name their own. */
  readonly codec?: Codec;
}

/** The message types of a channel or scope, by name. */
export type Messages = Readonly<Record<string, Payload>>;

/** The methods of a channel or scope, by name. */
export type Methods = Readonly<Record<string, Method>>;

/** What a sender passes for a payload. */
export type InputOf<P> = P extends Schema<infer Input> ? Input
  : P extends { readonly schema: Schema<infer Input> } ? Input
  : never;

/** What a receiver gets for a payload. */
export type OutputOf<P> = P extends Schema<unknown, infer Output> ? Output
  : P extends { readonly schema: Schema<unknown, infer Output> } ? Output
  : never;
