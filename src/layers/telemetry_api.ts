/** The part of `@opentelemetry/api` that tracing uses. It is written out, so that the package is needed only by its users. */

/** Names a span across processes. */
export interface SpanContext {
  traceId: string;
  spanId: string;
  traceFlags: number;
  isRemote?: boolean;
  traceState?: { serialize(): string };
}

/** One timed operation. */
export interface Span {
  spanContext(): SpanContext;
  setStatus(status: { code: number; message?: string }): unknown;
  end(): void;
}

/** The module `@opentelemetry/api`, from 1.3 on. */
export interface TelemetryApi {
  /** The active context. */
  readonly context: {
    active(): unknown;
    with(context: unknown, run: () => unknown): unknown;
  };
  /** Tracers, and the span of a context. */
  readonly trace: {
    getTracer(name: string, version?: string): { startSpan(name: string, options?: object, context?: unknown): Span };
    getSpanContext(context: unknown): SpanContext | undefined;
    setSpanContext(context: unknown, spanContext: SpanContext): unknown;
    setSpan(context: unknown, span: Span): unknown;
  };
  /** The context with no span. */
  readonly ROOT_CONTEXT: unknown;
  /** Parses a `tracestate`. */
  createTraceState(text?: string): { serialize(): string };
}
