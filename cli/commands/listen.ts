import type { Message } from "../../src/api/message.ts";
import { lossyJson } from "../../src/codec/lossy_json.ts";
import { asObserver, type Invocation } from "../invocation.ts";
import { participants, untilStopped, withChannel } from "../joining.ts";
import { counted, type Terminal } from "../terminal.ts";

/** Beyond this, messages are skipped: waiting for the reader would hold up the cluster's senders. */
const MOST_UNREAD_BYTES = 8 * 1024 * 1024;

/** Prints the messages of these types, or of all: those of the topics, or with none the multicasts. */
export function listen(
  invocation: Invocation,
  types: readonly string[],
  { scope, topic: topics = [], count = Infinity }: { scope?: string; topic?: readonly string[]; count?: number },
): Promise<void> {
  const { host, terminal } = invocation;
  const setup = asObserver(invocation);
  return withChannel(setup, async (channel) => {
    const endpoint = scope === undefined ? channel : channel.scope(scope);
    const events = endpoint.events();
    const isWanted = ({ type, topic }: Message): boolean =>
      (types.length === 0 || types.includes(type)) && (topics.length === 0 || topic !== undefined);
    let skipped = 0;

    function reportSkipped(): void {
      if (skipped > 0) setup.options.logger!.warn!(`Skipped ${counted(skipped, "message")}: the output was not read`);
      skipped = 0;
    }

    async function printAll(): Promise<void> {
      let printed = 0;
      let present: number | undefined;
      for await (const event of events) {
        if (event.kind === "view" && present !== participants(event.view).length) {
          present = participants(event.view).length;
          terminal.note(`Listening to ${counted(present, "member")} of "${setup.cluster}"`);
        }
        if (event.kind !== "message" || !isWanted(event.message)) continue;
        if (terminal.unreadBytes > (skipped > 0 ? 0 : MOST_UNREAD_BYTES)) skipped++;
        else {
          reportSkipped();
          print(terminal, event.message);
          if (++printed >= count) return;
        }
      }
    }

    const printing = printAll();
    for (const topic of topics) await endpoint.subscribe(topic);
    await channel.connect(setup.cluster, { signal: host.signal });
    await untilStopped(invocation, channel, printing).finally(reportSkipped);
  });
}

function print(terminal: Terminal, { type, topic, data, from, id, headers }: Message): void {
  const time = new Date();
  const sender = { id: from.id, name: from.name, site: from.site };
  terminal.result({ time, id, from: sender, type, ...topic !== undefined && { topic }, headers, data }, [
    ["dim", `${time.toTimeString().slice(0, 8)} `],
    ["cyan", from.site === undefined ? from.name : `${from.name}@${from.site}`],
    " ",
    ["bold", type],
    topic === undefined ? "" : ` on ${topic}`,
    ` ${lossyJson(data)}`,
    ["dim", Object.keys(headers).length > 0 ? ` ${lossyJson(headers)}` : ""],
  ]);
}
