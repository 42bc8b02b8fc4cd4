import * as api from "@opentelemetry/api";
import { AsyncLocalStorageContextManager } from "@opentelemetry/context-async-hooks";
import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from "@opentelemetry/sdk-trace-base";

/** Runs `work` with OpenTelemetry's real SDK registered. `span` finds a finished span by its name. */
export async function withTelemetry(
  work: (span: (name: string) => ReturnType<InMemorySpanExporter["getFinishedSpans"]>[0]) => Promise<void>,
): Promise<void> {
  const exporter = new InMemorySpanExporter();
  const provider = new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] });
  api.trace.setGlobalTracerProvider(provider);
  api.context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
  try {
    await work((name) => exporter.getFinishedSpans().find((span) => span.name === name)!);
  } finally {
    await provider.forceFlush();
    api.context.disable();
    api.trace.disable();
  }
}

/** Runs `work` as the root of a trace, in a span named `root`. */
export function inRootSpan<T>(work: () => Promise<T>): Promise<T> {
  return api.trace.getTracer("test").startActiveSpan("root", (span) => work().finally(() => span.end()));
}
