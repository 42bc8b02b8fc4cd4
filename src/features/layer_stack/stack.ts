/**
 * The running layers of one connection. Without layers it stays out of the messages' way.
 *
 * A payload that a layer replaced travels under `Encoding.layered`, which nothing can decode. Only `up` gives it its
 * real encoding back, so no member reads it without having the layers that undo the change.
 */
import type { Layer, LayerHooks, LayerMessage, Notes } from "../../api/layer.ts";
import type { Member, View } from "../../api/member.ts";
import { MusterError, reasonOf } from "../../base/errors.ts";
import { isThenable } from "../../base/waiting.ts";
import { msgpack } from "../../codec/msgpack.ts";
import { NO_HEADERS } from "../../messaging/receive/received_message.ts";
import { cannotUndo, nothingToUndo, otherLayers } from "../../messaging/scopes/layer_errors.ts";
import type { Interceptor, Raised } from "../../messaging/seams.ts";
import type { MemberInfo } from "../../wire/control.ts";
import { encodeExtras } from "../../wire/extras.ts";
import { Encoding, type Extras, isEvent, type LayerMark, MessageKind, type MessageRecord } from "../../wire/message.ts";
import type { Feature, FeatureParts } from "../feature.ts";
import { LayerMessageView, type MessageFacts } from "./layer_message_view.ts";
import { isLayered, LayerPacer } from "./pacer.ts";

interface Running {
  readonly name: string;
  readonly hooks: LayerHooks;
}

/** The layers that wrap the handlers of a message, innermost first, by the notes that those handlers are given. */
const wrappers = new WeakMap<Notes, { readonly hooks: LayerHooks; readonly message: LayerMessage }[]>();

export interface LayerStackParts
  extends Pick<FeatureParts, "clock" | "limits" | "logger" | "meter" | "roster" | "seams" | "inbox"> {
  readonly layers: readonly Layer[];
}

export class LayerStack implements Feature, Interceptor {
  /** Set if any layer sets a pace. */
  readonly #pacer: LayerPacer | undefined;
  readonly #parts: LayerStackParts;
  readonly #layers: Running[] = [];

  /** Throws what a layer's `start` throws, as `layer-failed`. */
  constructor(parts: LayerStackParts) {
    const { roster: { self }, clock, meter, limits, layers, seams } = parts;
    this.#parts = parts;
    for (const layer of layers) {
      const { name } = layer;
      const count = (counter: string, amount = 1) => meter.countForLayer(name, counter, amount);
      try {
        const hooks = layer.start({ self, clock, messageBytes: limits.messageBytes, count });
        if (Object(hooks) !== hooks || isThenable(hooks)) throw new TypeError("it must return an object of hooks");
        this.#layers.push({ name, hooks });
      } catch (cause) {
        this.stop();
        throw failed(name, "start", cause);
      }
    }
    if (layers.length > 0) seams.layers = this;
    if (!this.#layers.some(({ hooks }) => hooks.pace)) return;
    this.#pacer = seams.pacer = new LayerPacer(clock, (bytes) => this.#pace(bytes));
  }

  down(record: MessageRecord, scope: string, type: string = record.type): MessageRecord | undefined {
    if (!isLayered(scope)) return record;
    const { roster: { self }, limits } = this.#parts;
    const extras = record.extras && msgpack.decode(record.extras) as Extras;
    const facts = factsOf(record, scope, type, self, extras);
    const marks: LayerMark[] = [];
    // The encoder's buffer would not survive a send from within a layer.
    let payload = record.encoding === Encoding.bytes ? record.payload : new Uint8Array(record.payload);
    for (const layer of this.#layers) {
      if (!layer.hooks.down) continue;
      const message = new LayerMessageView(facts, payload);
      if (!this.#pass(layer, "down", message)) return undefined;
      const changed = message.payload !== payload;
      if (message.header !== undefined) marks.push([layer.name, changed, message.header]);
      else if (changed) marks.push([layer.name, changed]);
      payload = message.payload;
    }
    if (payload.length > limits.messageBytes) {
      const message = `The layers grew "${type}" to ${payload.length} bytes: raise "limits.messageBytes" everywhere`;
      throw new MusterError("too-large", message);
    }
    if (marks.length === 0) return { ...record, payload };
    const changed = marks.some(([, changed]) => changed);
    return {
      ...record,
      encoding: changed ? Encoding.layered : record.encoding,
      extras: encodeExtras({ ...extras, layers: marks, encoding: changed ? record.encoding : undefined }),
      payload,
    };
  }

  up(record: MessageRecord, extras: Extras | undefined, scope: string, from: Member, type: string): Raised | undefined {
    const { kind, number } = record;
    if (!isLayered(scope) || kind === MessageKind.cancel) return { record, extras };
    const marks = extras?.layers ?? [];
    this.#checkUndoable(marks);
    const facts = factsOf(record, scope, type, from, extras);
    const around = [];
    let { payload, encoding } = record;
    for (let i = this.#layers.length - 1; i >= 0; i--) {
      const layer = this.#layers[i];
      const { name, hooks } = layer;
      if (!hooks.up && !hooks.around) continue;
      const message = new LayerMessageView(facts, payload, marks.find((mark) => mark[0] === name));
      if (hooks.up && !this.#pass(layer, "up", message)) return undefined;
      if (message.payload !== payload && !message.changed && hooks.down) throw nothingToUndo(name);
      if (hooks.around) around.unshift({ hooks, message });
      payload = message.payload;
    }
    if (encoding === Encoding.layered) encoding = extras?.encoding ?? encoding;
    if (around.length > 0) wrappers.set(facts.notes, around);
    return {
      record: { kind, type: record.type, number, encoding, extras: record.extras, payload },
      extras: { ...extras, notes: facts.notes },
    };
  }

  /** Raises an error for each joiner with another stack. An observer, such as a tool, troubles nobody else. */
  onViewInstalled({ joined }: View, members: readonly MemberInfo[]): void {
    const { layers: stack, roster, inbox } = this.#parts;
    const own = sharedNames(stack) ?? [];
    for (const { id, name, observer, layers = [] } of members) {
      const alike = layers.length === own.length && layers.every((layer, i) => layer === own[i]);
      if (alike || (observer && !roster.self.observer) || !joined.some((member) => member.id === id)) continue;
      inbox.announceError(otherLayers(name, layers, own));
    }
  }

  onView(view: View): void {
    for (const { name, hooks } of this.#layers) this.#tell(name, "view", () => hooks.view?.(view));
  }

  stop(): void {
    this.#pacer?.stop();
    for (const { name, hooks } of this.#layers) {
      try {
        hooks.stop?.();
      } catch (cause) {
        this.#parts.logger.error(failed(name, "stop", cause).message);
      }
    }
  }

  /** False if the layer dropped the message. */
  #pass({ name, hooks }: Running, direction: "down" | "up", message: LayerMessageView): boolean {
    const { meter } = this.#parts;
    try {
      const result: unknown = hooks[direction]!(message);
      if (isThenable(result)) {
        result.then(undefined, () => {});
        throw new TypeError("it returned a promise, but must be synchronous");
      }
      if (!(message.payload instanceof Uint8Array)) throw new TypeError("the payload must be a Uint8Array");
    } catch (cause) {
      meter.countForLayer(name, "failed", 1);
      throw failed(name, direction, cause);
    }
    if (!message.dropped) return true;
    meter.countForLayer(name, "dropped", 1);
    meter.dropped("layer");
    return false;
  }

  /** The layers that changed the payload must all be here, in the order in which they did. */
  #checkUndoable(marks: readonly LayerMark[]): void {
    let previous = -1;
    for (const [name, changed] of marks) {
      if (!changed) continue;
      const index = this.#layers.findIndex((layer) => layer.name === name);
      if (index <= previous) throw cannotUndo(marks, this.#layers.map((layer) => layer.name));
      previous = index;
    }
  }

  #pace(payloadBytes: number): number {
    let longestMs = 0;
    for (const { name, hooks } of this.#layers) {
      const waitMs = hooks.pace ? this.#tell(name, "pace", () => hooks.pace!(payloadBytes)) ?? 0 : 0;
      if (waitMs > longestMs) longestMs = waitMs;
    }
    return longestMs;
  }

  /** Runs a hook that has no message to fail. */
  #tell<T>(name: string, hook: string, run: () => T): T | undefined {
    try {
      return run();
    } catch (cause) {
      this.#parts.inbox.announceError(failed(name, hook, cause));
      return undefined;
    }
  }
}

/** The names that a member tells the others, or `undefined` when there are none. */
export function sharedNames(layers: readonly Layer[]): string[] | undefined {
  const names = layers.filter(({ local }) => !local).map(({ name }) => name);
  return names.length > 0 ? names : undefined;
}

/** Runs a handler inside the `around` hooks of the message that has these notes. */
export function runAround(notes: Readonly<Notes> | undefined, handler: () => unknown): unknown {
  let run = handler;
  for (const { hooks, message } of (notes && wrappers.get(notes)) ?? []) {
    const inner = run;
    run = () => hooks.around!(message, inner);
  }
  return run();
}

function factsOf({ kind }: MessageRecord, scope: string, type: string, from: Member, extras?: Extras): MessageFacts {
  return {
    kind: isEvent(kind) ? "message" : kind === MessageKind.request ? "request" : "response",
    scope: scope.slice(1),
    type,
    topic: extras?.topic,
    from,
    headers: extras?.headers ?? NO_HEADERS,
    notes: {},
  };
}

function failed(layer: string, hook: string, cause: unknown): MusterError {
  return new MusterError("layer-failed", `The layer "${layer}" failed in ${hook}: ${reasonOf(cause)}`, { cause });
}
