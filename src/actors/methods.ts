/** The scope of one kind of actors: what it declares, and what answers its methods. */
import { z } from "zod";
import type { CallContext } from "../api/message.ts";
import type { Method, Methods } from "../api/schema.ts";
import { checkName } from "../base/checks.ts";
import { openScope, type Parent } from "../blocks/common/scopes.ts";
import type { Scope } from "../channel/scope.ts";
import { PayloadFormat } from "../messaging/scopes/payload_format.ts";
import { MOVED, refusalOf } from "./common/failures.ts";
import { actorKey, identifier, OwnMethod } from "./common/protocol.ts";
import { type ActorRequest, decodeRequest } from "./common/request.ts";
import { LONGEST_CIRCLE, waitsOf } from "./hosting/deadlocks.ts";
import type { ActorMembership } from "./membership.ts";
import { type ActorSettings, checkMethod } from "./options.ts";
import { tableWrite } from "./placement/format.ts";

const anything = z.unknown();
const requestBytes = z.instanceof(Uint8Array);
const waitsInput = z.tuple([actorKey, z.array(identifier).max(LONGEST_CIRCLE)]);

/** The inputs of the user's methods, which travel inside a request. Their outputs are the scope's to check. */
export class MethodInputs {
  readonly #methods: Methods | undefined;
  readonly #formats: Map<string, PayloadFormat>;
  readonly #undeclared = new PayloadFormat("The input");

  constructor(methods: Methods | undefined) {
    this.#methods = methods;
    this.#formats = new Map(
      Object.entries(methods ?? {})
        .map(([name, { input, codec }]) => [name, new PayloadFormat(`The input of "${name}"`, input, codec)]),
    );
  }

  /** Throws a `TypeError` for a method that is not declared. */
  formatOf(method: string): PayloadFormat {
    const format = this.#formats.get(method);
    if (format) return format;
    checkName("method", method);
    checkMethod(method, this.#methods);
    return this.#undeclared;
  }
}

export function openActorScope(parent: Parent, { name, methods }: ActorSettings): Scope {
  const own = Object.values(OwnMethod).map((
    method,
  ): [string, Method] => [method, { input: anything, output: anything }]);
  const users = Object.entries(methods ?? {}).map(([method, { output, codec }]): [string, Method] => {
    const hasOwnCodec = !("~standard" in output) && "codec" in output;
    return [method, {
      input: requestBytes,
      output: codec && !hasOwnCodec ? { schema: output, codec } as Method["output"] : output,
    }];
  });
  const declared = methods && { methods: Object.fromEntries([...own, ...users]) };
  return openScope(parent, "actors", name, {
    messages: { write: tableWrite },
    ...declared,
    updatesOnly: true,
  }) as Scope;
}

export function answerMethods(
  scope: Scope,
  { handlers = {} }: ActorSettings,
  inputs: MethodInputs,
  membership: () => ActorMembership,
): void {
  for (const [method, handler] of Object.entries(handlers)) {
    const format = inputs.formatOf(method);
    scope.handle(method, (bytes, context: CallContext) => {
      let request: ActorRequest;
      let input: unknown;
      try {
        input = format.decode(request = decodeRequest(bytes));
      } catch (cause) {
        throw refusalOf(cause, "no");
      }
      const { host } = membership();
      if (!host) throw MOVED;
      return host.receive(request, context, (actor) => handler(input, actor, context));
    });
  }
  scope.handle(OwnMethod.take, async (slice, { from, signal }) => {
    const taker = membership();
    // A host that leaves before it has seen its own join would not wait for the move.
    if (!await taker.joined(signal)) throw MOVED;
    taker.host!.inbox.receive(from.id, slice);
  });
  scope.handle(OwnMethod.joined, (_, { signal }) => membership().joined(signal));
  scope.handle(OwnMethod.drained, (_, { from, signal }) => membership().drained(from.id, signal));
  scope.handle(OwnMethod.waits, (input) => {
    const [key, trail] = waitsInput.parse(input);
    return waitsOf(membership().host?.residents.slots.get(key)?.turn, trail);
  });
}
