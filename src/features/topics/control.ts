/** What members tell each other about their topics: signals of one type, in the unicast stream between two of them. */
import { z } from "zod";
import { msgpack } from "../../codec/msgpack.ts";
import { isTopicOrPattern } from "../../wire/topic.ts";

export const TOPICS_SIGNAL = "topics";

/** Any member takes a signal of this many characters, whatever its `limits.messageBytes`. */
const PAGE_LENGTH = 16 * 1024;

/** The sender now subscribes to these topics and patterns, or no longer does. */
export interface InterestChange {
  readonly type: "add" | "remove";
  readonly scope: string;
  readonly topics: readonly string[];
}

/** `sync` says that the sender has told all for now, and `synced` answers it. */
export interface InterestSync {
  readonly type: "sync" | "synced";
  readonly serial: number;
}

export type TopicControl = InterestChange | InterestSync;

const schema: z.ZodType<TopicControl> = z.union([
  z.object({ type: z.enum(["sync", "synced"]), serial: z.int() }),
  z.object({
    type: z.enum(["add", "remove"]),
    scope: z.string(),
    topics: z.custom<string[]>((topics) => Array.isArray(topics) && topics.every(isTopicOrPattern)),
  }),
]);
const noteSchema = z.object({ topics: z.literal(true) });

/** `undefined` for one that is malformed, or of a later release. Throws for bytes that are not MessagePack. */
export function decodeControl(payload: Uint8Array): TopicControl | undefined {
  return schema.safeParse(msgpack.decode(payload)).data;
}

/** Whether a member's note says that it has topics, and will tell them to those who are new to it. */
export function promisesTopics(note: Uint8Array): boolean {
  try {
    return note.length > 0 && noteSchema.safeParse(msgpack.decode(note), { jitless: true }).success;
  } catch {
    return false;
  }
}

export function* pagesOf(
  type: InterestChange["type"],
  scope: string,
  all: Iterable<string>,
): Iterable<InterestChange> {
  let topics: string[] = [];
  let length = 0;
  for (const topic of all) {
    topics.push(topic);
    if ((length += topic.length + 1) < PAGE_LENGTH) continue;
    yield { type, scope, topics };
    [topics, length] = [[], 0];
  }
  if (topics.length > 0) yield { type, scope, topics };
}
