import { createInterface } from "node:readline";
import { z } from "zod";
import type { Member, View } from "../../src/api/member.ts";
import { readHex } from "../../src/base/hex.ts";
import { asMember, type Invocation } from "../invocation.ts";
import { participants, untilStopped, withChannel } from "../joining.ts";
import type { Terminal } from "../terminal.ts";

/** The message of the README's example, so that it can talk with this command. */
const messages = { said: z.object({ text: z.string() }) };

/** Sends each line of the input, and prints what the others say. */
export function chat(invocation: Invocation): Promise<void> {
  const { host, terminal } = invocation;
  const setup = asMember(invocation);
  const { USER, USERNAME } = host.environment();
  const { name = `${USER ?? USERNAME ?? "guest"}-${readHex(host.adapter.randomBytes(2))}` } = setup.options;
  const options = { ...setup.options, name, messages, discardOwn: true };

  return withChannel({ ...setup, options }, async (channel) => {
    channel.watch("view", (view) => announce(terminal, view, channel.self, setup.cluster));
    channel.on("said", ({ from, data }) => {
      const { text } = data as z.infer<typeof messages.said>;
      const who = from.site === channel.self.site || !from.site ? from.name : `${from.name}@${from.site}`;
      terminal.result({ event: "said", from: from.name, site: from.site, text }, [["cyan", `${who}:`], " ", text]);
    });
    await channel.connect(setup.cluster, { signal: host.signal });

    const input = host.stdin();
    const interactive = input.isTTY === true && terminal.isScreen(host.stdout);
    const output = interactive ? host.stdout : undefined;
    const lines = createInterface({ input, output, terminal: interactive, prompt: "> ", crlfDelay: Infinity });
    lines.on("SIGINT", () => lines.close()).on("close", () => terminal.redraw = undefined);
    if (interactive) terminal.redraw = () => lines.prompt(true);
    terminal.redraw?.();

    async function sendLines(): Promise<void> {
      for await (const text of lines) {
        if (text.trim() !== "") await channel.send("said", { text });
        terminal.redraw?.();
      }
    }
    await untilStopped(invocation, channel, sendLines()).finally(() => lines.close());
    if (interactive) host.stdout.write("\n");
  });
}

function announce(terminal: Terminal, view: View, self: Member, cluster: string): void {
  const others = (members: readonly Member[]) =>
    members.filter(({ id, observer }) => id !== self.id && !observer).map(({ name }) => name);
  if (view.joined.some(({ id }) => id === self.id)) {
    const names = others(participants(view));
    const company = names.length > 0 ? `with ${names.join(", ")}` : `alone: run "muster chat" in another terminal`;
    const text = `You are ${self.name} in "${cluster}", ${company}. Type a line to send it; Ctrl-D leaves.`;
    return terminal.result({ event: "connected", name: self.name, members: names }, [["dim", text]]);
  }
  for (const event of ["left", "joined"] as const) {
    for (const name of others(view[event])) terminal.result({ event, name }, [["dim", `* ${name} ${event}`]]);
  }
}
