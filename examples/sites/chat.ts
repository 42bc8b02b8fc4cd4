/** What the members and the page agree on. The page imports only the types, so that it need not load zod. */
import { z } from "zod";

/** A name becomes part of a topic, so it must hold no `*` or `/`. */
export const userName = z.string().regex(/^[\p{L}\p{N}_-]{1,20}$/u);
const text = z.string().min(1).max(500);
const line = z.object({ id: z.string(), by: z.string(), site: z.string(), text });
const people = z.array(z.object({ name: z.string(), site: z.string() }));

export const chat = {
  messages: {
    /** From a page, with a room's topic. */
    said: text,
    /** From a page, every few seconds: whether its user is here. */
    here: z.boolean(),
    /** From a gateway to its pages. */
    online: people,
    /** From a gateway, with one user's topic. */
    notice: z.object({ by: z.string(), to: z.string(), text }),
  },
  methods: {
    enter: { input: z.string(), output: z.object({ lines: z.array(line), people }) },
    whisper: { input: z.object({ to: userName, text }), output: z.undefined() },
  },
};

export type Chat = typeof chat;
export type Line = z.infer<typeof line>;
export type People = z.infer<typeof people>;
