/** A client's request, whichever way it came. */
import { readBody } from "../../http/body.ts";
import { STREAM_TYPE } from "../protocol.ts";
import type { FrameSink, SubscriberStream } from "./subscriber_stream.ts";

export interface ClientRequest {
  /** For its headers, which `authorize` judges and which say what format the body has. */
  readonly head: Request;
  /** Aborts when the client has gone. */
  readonly signal: AbortSignal;
  /** Throws a 413 for one that is too large. */
  readBody(limitBytes: number): Promise<Uint8Array>;
  /** Answers with a subscription's frames. It gives a response if that is how they travel. */
  answerWithFrames(start: (sink: FrameSink) => SubscriberStream): Response | undefined;
}

export function overHttp(request: Request): ClientRequest {
  return {
    head: request,
    get signal() {
      return request.signal;
    },
    readBody: (limitBytes) => readBody(request, limitBytes),
    answerWithFrames: streamedResponse,
  };
}

/** It takes a frame only when its reader asks for one. */
function streamedResponse(start: (sink: FrameSink) => SubscriberStream): Response {
  let controller: ReadableStreamDefaultController<Uint8Array>;
  const sink = {
    ready: false,
    write(frame: Uint8Array) {
      sink.ready = false;
      controller.enqueue(frame);
    },
    end: () => controller.close(),
  };
  const stream = new ReadableStream<Uint8Array>({
    start: (own) => void (controller = own),
    pull() {
      sink.ready = true;
      subscriber.advance();
    },
    cancel: () => subscriber.stop(),
  }, { highWaterMark: 0 });
  const subscriber = start(sink);
  return new Response(stream, {
    // The last keeps nginx from holding frames back.
    headers: { "content-type": STREAM_TYPE, "cache-control": "no-store, no-transform", "x-accel-buffering": "no" },
  });
}
