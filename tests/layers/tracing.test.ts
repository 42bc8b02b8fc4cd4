import { test } from "node:test";
import { assert, assertEquals, assertThrows } from "@std/assert";
import * as api from "@opentelemetry/api";
import { tracing } from "../../src/layers/mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { failure } from "../channel/group.ts";
import { say, withStacks } from "./stacks.ts";
import { inRootSpan, withTelemetry } from "./telemetry.ts";

const TRACE_ID = "0af7651916cd43dd8448eb211c80319c";
const TRACEPARENT = `00-${TRACE_ID}-b7ad6b7169203331-01`;
const traced = (sim: Simulator) => withStacks(sim, [tracing({ api })], [tracing({ api })]);

test("one trace runs through a message, its handler, and the call that this makes after an await", () =>
  withTelemetry(async (span) => {
    const sim = new Simulator();
    const [{ channel: a }, { channel: b }] = await traced(sim);
    b.on("order", async ({ from }) => {
      await sim.sleep(10);
      await b.call(from, "echo", 1);
    });
    await sim.run(inRootSpan(() => a.send("order", 1, { ack: "handled" })));
    const chain = ["root", "send order", "process order", "echo"].map(span);
    assertEquals(
      chain.map(({ parentSpanContext }) => parentSpanContext?.spanId),
      [undefined, ...chain.slice(0, -1).map((parent) => parent.spanContext().spanId)],
    );
    assertEquals(new Set(chain.map((link) => link.spanContext().traceId)).size, 1);
    const { INTERNAL, PRODUCER, CONSUMER, SERVER } = api.SpanKind;
    assertEquals(chain.map(({ kind }) => kind), [INTERNAL, PRODUCER, CONSUMER, SERVER]);
  }));

test("a handler that throws or rejects marks its span, and still fails its call", () =>
  withTelemetry(async (span) => {
    const sim = new Simulator();
    const [{ channel: a }, { channel: b }] = await traced(sim);
    b.handle("throws", () => assert(false, "out of stock"));
    b.handle("rejects", () => Promise.reject(new Error("out of stock")));
    for (const method of ["throws", "rejects"]) {
      await failure(sim, a.call(b.self, method, 1), "handler-failed");
      assertEquals(span(method).status, { code: api.SpanStatusCode.ERROR, message: "out of stock" });
    }
  }));

test("a traceparent among the headers is the parent, with its tracestate, unless it is malformed", () =>
  withTelemetry(async () => {
    const sim = new Simulator();
    const [{ channel: a }, { channel: b }] = await traced(sim);
    b.handle("trace", () => {
      const { traceId, traceState } = api.trace.getActiveSpan()!.spanContext();
      return [traceId === TRACE_ID, traceState?.serialize()];
    });
    const under = (traceparent: string) =>
      sim.run(a.call(b.self, "trace", 1, { headers: { traceparent, tracestate: "vendor=1" } }));
    assertEquals(await under(TRACEPARENT), [true, "vendor=1"]);
    assertEquals(await under(`01${TRACEPARENT.slice(2)}-more`), [true, "vendor=1"]);
    for (const malformed of [`${TRACEPARENT}-more`, `ff${TRACEPARENT.slice(2)}`, TRACEPARENT.toUpperCase(), ""]) {
      assertEquals(await under(malformed), [false, undefined], malformed);
    }
  }));

test("without an SDK nothing is added, and a given context is passed on in the notes", async () => {
  const sim = new Simulator();
  const [a, b] = await traced(sim);
  const traces: unknown[] = [];
  b.channel.on("m", ({ notes }) => traces.push(notes?.trace));
  await say(sim, a, 1);
  await sim.run(a.channel.send("m", 2, { ack: "handled", headers: { traceparent: TRACEPARENT } }));
  assertEquals(traces, [undefined, { traceparent: TRACEPARENT }]);
});

test("tracing says how to give it the API", () => {
  assertThrows(() => tracing({} as never), TypeError, "@opentelemetry/api");
});
