import type { Codec } from "@muster/cluster";
import type { Type } from "protobufjs";

/** A codec for one protobuf message type. It decodes to plain objects, with the fields that were left out filled in. */
export function protobufCodec(type: Type): Codec<Record<string, unknown>> {
  return {
    name: `protobuf ${type.name}`,
    encode: (value) => type.encode(value).finish(),
    decode: (bytes) => type.toObject(type.decode(bytes), { defaults: true }),
  };
}
