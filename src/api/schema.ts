import type { Codec } from "../codec/codec.ts";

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

/** The part of a [Standard Schema](https://standardschema.dev) that Muster uses. It must validate synchronously. */
export interface StandardSchema<Input = unknown, Output = unknown> {
  /** Carries the schema's types, and validates a value. */
  readonly "~standard": {
    readonly types?: { readonly input: Input; readonly output: Output } | undefined;
    readonly validate: (value: unknown) => StandardResult | PromiseLike<StandardResult>;
  };
}

interface StandardResult {
  readonly value?: unknown;
  readonly issues?: readonly StandardIssue[] | undefined;
}

interface StandardIssue {
  readonly message: string;
  readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined;
}

/** A schema of zod, which is the fastest here, or of another library such as valibot or ArkType. */
export type AnySchema<Input = unknown, Output = unknown> = Schema<Input, Output> | StandardSchema<Input, Output>;

/** What a payload looks like: a schema, or a schema and the codec to use instead of MessagePack. */
export type Payload = AnySchema | { readonly schema: AnySchema; readonly codec: Codec };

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
export type InputOf<P> = P extends AnySchema<infer Input> ? Input
  : P extends { readonly schema: AnySchema<infer Input> } ? Input
  : never;

/** What a receiver gets for a payload. */
export type OutputOf<P> = P extends AnySchema<unknown, infer Output> ? Output
  : P extends { readonly schema: AnySchema<unknown, infer Output> } ? Output
  : never;
