import { z } from "zod";
import type { Layer, LayerMessage } from "../api/layer.ts";
import { objectWith, parseOptions } from "../base/checks.ts";
import { reasonOf } from "../base/errors.ts";
import { VERSION } from "../base/version.ts";
import { isThenable } from "../base/waiting.ts";
import type { Span, SpanContext, TelemetryApi } from "./telemetry_api.ts";

/** Options of {@link tracing}. */
export interface TracingOptions {
  /** What `import * as api from "@opentelemetry/api"` gives. */
  readonly api: TelemetryApi;
}

/** The two fields of W3C Trace Context. */
interface TraceContext {
  readonly traceparent: string;
  readonly tracestate?: string;
}

const schema = z.strictObject({
  api: objectWith<TelemetryApi>(`the module "@opentelemetry/api": import * as api from it`, "createTraceState"),
});

/** OpenTelemetry's numbers. */
const SpanKind = { server: 1, producer: 3, consumer: 4 } as const;
const STATUS_ERROR = 2;

const TRACEPARENT = /^(?!ff)([\da-f]{2})-(?!0{32})([\da-f]{32})-(?!0{16})([\da-f]{16})-([\da-f]{2})(-.*)?$/;
const LONGEST_TRACESTATE = 512;

/**
 * Carries W3C trace context with messages and calls, and runs each handler in a span whose parent is the sender's.
 * A `traceparent` among a message's own `headers` stands in for the active span.
 *
 * ```ts
 * import { Channel } from "@muster/cluster";
 * import { tracing } from "@muster/cluster/layers";
 * import * as api from "@opentelemetry/api";
 *
 * const channel = new Channel({ layers: [tracing({ api })] });
 * ```
 */
export function tracing(options: TracingOptions): Layer {
  const { api } = parseOptions<TracingOptions>(schema, options, "tracing");
  return {
    name: "tracing",
    start({ count }) {
      const tracer = api.trace.getTracer("@muster/cluster", VERSION);
      const contextOf = (fields: unknown) => {
        const remote = parse(api, fields);
        return remote && api.trace.setSpanContext(api.ROOT_CONTEXT, remote);
      };
      return {
        down(message) {
          if (message.kind === "response") return;
          const parent = contextOf(message.headers) ?? api.context.active();
          const span = message.kind === "message"
            ? tracer.startSpan(`send ${nameOf(message)}`, spanOptions(message, SpanKind.producer), parent)
            : undefined;
          span?.end();
          message.header = format(span?.spanContext() ?? api.trace.getSpanContext(parent));
          if (message.header) count("sent");
        },
        up(message) {
          const trace = format(parse(api, message.header));
          if (!trace) return;
          message.notes.trace = trace;
          count("received");
        },
        around(message, handler) {
          // Never the active context, which belongs to whatever happened to wake the channel.
          const parent = contextOf(message.header) ?? api.ROOT_CONTEXT;
          const span = message.kind === "request"
            ? tracer.startSpan(nameOf(message), spanOptions(message, SpanKind.server), parent)
            : tracer.startSpan(`process ${nameOf(message)}`, spanOptions(message, SpanKind.consumer), parent);
          return within(span, () => api.context.with(api.trace.setSpan(parent, span), handler));
        },
      };
    },
  };
}

/** Ends `span` when `run` has returned, or its promise has settled. */
function within(span: Span, run: () => unknown): unknown {
  const fail = (thrown: unknown): never => {
    span.setStatus({ code: STATUS_ERROR, message: reasonOf(thrown) });
    span.end();
    throw thrown;
  };
  const finish = (value: unknown): unknown => {
    span.end();
    return value;
  };
  let result: unknown;
  try {
    result = run();
  } catch (thrown) {
    fail(thrown);
  }
  return isThenable(result) ? Promise.resolve(result).then(finish, fail) : finish(result);
}

function nameOf({ scope, type }: LayerMessage): string {
  return scope === "" ? type : `${scope}/${type}`;
}

function spanOptions(message: LayerMessage, kind: number): object {
  const attributes = kind === SpanKind.server
    ? { "rpc.system": "muster", "rpc.method": nameOf(message) }
    : { "messaging.system": "muster", "messaging.destination.name": nameOf(message) };
  return { kind, attributes: { ...attributes, "muster.sender": message.from.name } };
}

/** Gives `undefined` for a span that is not valid, as when no SDK is registered. */
function format(context: SpanContext | undefined): TraceContext | undefined {
  if (!context) return undefined;
  const flags = (context.traceFlags & 0xff).toString(16).padStart(2, "0");
  const traceparent = `00-${context.traceId}-${context.spanId}-${flags}`;
  if (!TRACEPARENT.test(traceparent)) return undefined;
  const tracestate = context.traceState?.serialize();
  return tracestate ? { traceparent, tracestate } : { traceparent };
}

/** As the standard asks, a malformed context is passed over, and only a later version may have more fields. */
function parse(api: TelemetryApi, fields: unknown): SpanContext | undefined {
  const { traceparent, tracestate } = Object(fields) as Record<string, unknown>;
  const match = typeof traceparent === "string" ? TRACEPARENT.exec(traceparent) : null;
  if (!match) return undefined;
  const [, version, traceId, spanId, flags, more] = match;
  if (version === "00" && more !== undefined) return undefined;
  const usable = typeof tracestate === "string" && tracestate.length <= LONGEST_TRACESTATE;
  const traceState = usable ? api.createTraceState(tracestate) : undefined;
  return { traceId, spanId, traceFlags: parseInt(flags, 16), isRemote: true, traceState };
}
