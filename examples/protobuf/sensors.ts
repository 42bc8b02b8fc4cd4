/** A message type and a method whose payloads travel as protobuf. */
import protobuf from "protobufjs";
import { z } from "zod";
import { protobufCodec } from "./codec.ts";

export const { root } = protobuf.parse(`
  syntax = "proto3";
  message Reading { string sensor = 1; double celsius = 2; }
  message Query { string sensor = 1; }
`);

const sensor = z.string().min(1);
const reading = { schema: z.object({ sensor, celsius: z.number() }), codec: protobufCodec(root.lookupType("Reading")) };
const query = { schema: z.object({ sensor }), codec: protobufCodec(root.lookupType("Query")) };

export const sensors = { messages: { reading }, methods: { latest: { input: query, output: reading } } };
