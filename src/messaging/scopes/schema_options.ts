/** Checks the options in which users declare their schemas. */
import { z } from "zod";
import type { AnySchema } from "../../api/schema.ts";
import { name, objectWith } from "../../base/checks.ts";
import type { Codec } from "../../codec/codec.ts";
import { isSchema } from "./schemas.ts";

export const schema: z.ZodType<AnySchema> = z.custom<AnySchema>(
  isSchema,
  "expected a zod schema or another Standard Schema",
);
const codec = objectWith<Codec>("a codec", "encode", "decode");
const payload = z.union(
  [schema, z.strictObject({ schema, codec })],
  "expected a zod schema, another Standard Schema, or { schema, codec }",
);

/** The options that channels and scopes share. */
export const schemas: Record<"messages" | "methods", z.ZodType> = {
  messages: z.record(name, payload),
  methods: z.record(name, z.strictObject({ input: payload, output: payload, codec: codec.optional() })),
};
