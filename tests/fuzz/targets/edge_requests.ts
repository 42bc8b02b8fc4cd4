import { serveClients } from "../../../src/edge/gateway/gateway.ts";
import { Simulator } from "../../../src/testing/mod.ts";
import { msgpack } from "../../../src/codec/msgpack.ts";
import { GRANTS, TOKEN } from "../../edge/site.ts";
import { assert } from "../../support/assert.ts";
import type { Target } from "../fuzzer.ts";

const ACTIONS = ["send", "call", "subscribe"];

/** An input is one byte that chooses the route, and then the body. */
export default async (): Promise<Target> => {
  const sim = new Simulator();
  const channel = sim.channel();
  const { app } = serveClients(channel, { grants: GRANTS });
  channel.handle("echo", (input) => input);
  await sim.run(channel.connect("test"));
  const bodies = [
    { type: "n", data: [1, new Date(5)], delivery: "total", headers: { k: "v" } },
    { method: "echo", input: { text: "hi" }, timeout: 500 },
    { types: ["n", "other"], cursor: { lineage: "x", at: 5, marks: [["00000000000000a1", 7, 3, 2]] } },
  ];
  return {
    samples: bodies.map((body, i) => Uint8Array.of(i, ...msgpack.encode(body))),
    async run(input) {
      const init = { method: "POST", headers: { authorization: `Bearer ${TOKEN}` }, body: input.slice(1) };
      const response = await sim.run(async () => await app.request(`/edge/${ACTIONS[(input[0] ?? 0) % 3]}`, init));
      await response.body?.cancel();
      assert([200, 400, 403, 413, 504].includes(response.status), `it answered ${response.status}`);
      return response.ok;
    },
    close: () => sim.run(channel.close()),
  };
};
