/** Structured clones as text. MessagePack lacks their cycles, shared references, regular expressions and errors. */
import { parse, stringify } from "devalue";
import { reasonOf } from "../../base/errors.ts";

const ERRORS = [EvalError, RangeError, ReferenceError, SyntaxError, TypeError, URIError];

/** Throws a `DataCloneError` for what cannot be cloned, and for what cannot leave its process, such as a `Blob`. */
export function serialize(value: unknown): string {
  const clone = structuredClone(value);
  try {
    return stringify(clone, {
      Error: (it) => it instanceof Error && [it.name, it.message, it.stack, "cause" in it ? { cause: it.cause } : {}],
    });
  } catch (cause) {
    throw new DOMException(`The message cannot be sent to another process: ${reasonOf(cause)}`, "DataCloneError");
  }
}

export function deserialize(text: string): unknown {
  return parse(text, {
    Error: ([name, message, stack, options]) =>
      Object.defineProperty(new (ERRORS.find((type) => type.name === name) ?? Error)(message, options), "stack", {
        value: stack,
      }),
  });
}
