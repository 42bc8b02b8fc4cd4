/** The messages in which a peer sends its reports. Whatever they hold, the exchange ends once that peer has gone. */
import { MusterError } from "../../../src/base/errors.ts";
import { msgpack } from "../../../src/codec/msgpack.ts";
import { Exchange, type ExchangeMessage, exchangeMessageSchema } from "../../../src/features/state/exchange.ts";
import { decodeReport, encodeReport } from "../../../src/features/state/report.ts";
import { assert, assertEquals } from "../../support/assert.ts";
import type { Target } from "../fuzzer.ts";
import { REPORTS } from "./state_reports.ts";

const [OWN, THEIRS] = REPORTS.map(encodeReport);

/** The exchange at `self`, where all that it multicasts comes back to it. */
function exchangeAt(self: string, report: typeof OWN) {
  const sent: ExchangeMessage[] = [];
  const exchange = new Exchange(self, ["peer", "self"], (message) => void sent.push(message));
  let delivered = 0;
  const hear = (from: string, message: ExchangeMessage) => {
    if (message.type === "late") decodeReport(message.bytes);
    else exchange.receive(from, message);
  };
  const loop = () => {
    while (delivered < sent.length) hear(self, sent[delivered++]);
  };
  exchange.submit([report]);
  return { exchange, sent, hear, loop };
}

function read(input: Uint8Array): ExchangeMessage | undefined {
  try {
    return exchangeMessageSchema.safeParse(msgpack.decode(input)).data;
  } catch (error) {
    if (!(error instanceof MusterError)) throw error;
  }
}

export default (): Target => {
  const peer = exchangeAt("peer", THEIRS);
  peer.hear("self", exchangeAt("self", OWN).sent[0]);
  peer.loop();
  const messages: ExchangeMessage[] = [...peer.sent, { type: "late", scope: "/", bytes: THEIRS.bytes }];
  return {
    samples: messages.map((message) => msgpack.encode({ cut: "0".repeat(24), ...message })),
    run(input, random) {
      const mutated = read(input);
      if (!mutated) return false;
      const { exchange, hear, loop } = exchangeAt("self", OWN);
      for (const message of peer.sent.toSpliced(random.integer(0, 2), random.integer(0, 1), mutated)) {
        hear("peer", message);
        loop();
      }
      exchange.retain(["self"]);
      loop();
      assert(exchange.complete, "it waits for a member that has gone");
      const reportOf = exchange.reportsOn("/");
      reportOf("peer");
      assertEquals(reportOf("self"), OWN.report);
      return true;
    },
  };
};
