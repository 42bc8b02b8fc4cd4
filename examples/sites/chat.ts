/** What the members and the page agree on. */
import { z } from "zod";

export const chat = {
  messages: { said: z.object({ by: z.string().max(40), text: z.string().min(1).max(500) }) },
  methods: { topology: { input: z.undefined(), output: z.string() } },
};
