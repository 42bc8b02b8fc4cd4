/** What leases and terms have in common: a token that never goes back. */
import type { Scope } from "../../../src/channel/scope.ts";
import type { Node } from "../../testing/soak/world.ts";
import type { Context } from "./context.ts";
import { RESTARTS, Write } from "./writes.ts";

/** A lease or a term. */
export interface Tenure {
  readonly name: string;
  readonly token: number;
  /** Whether a quorum confirmed the grant, and whether G11 still covers it. */
  readonly grant: { readonly confirmed: boolean; readonly binding: boolean };
  /** When its token was asked for, and when it began. */
  readonly askedAt: number;
  readonly from: number;
  /** The earlier ones that were still in force when it began. */
  readonly beside: readonly Tenure[];
  /** The earlier ones whose tokens G13 keeps for it, with or without a quorum. */
  readonly after: readonly Tenure[];
}

/** A token is higher than all that were given before it was asked for, and is never given twice. */
export function checkTokens(tenures: readonly Tenure[]): string[] {
  return tenures.flatMap((later, index) =>
    tenures.slice(0, index).filter((earlier) => {
      const { grant, token, from } = earlier;
      if (later.after.includes(earlier) && token >= later.token) return true;
      return grant.binding && later.grant.confirmed &&
        (from < later.askedAt ? token >= later.token : token === later.token && later.grant.binding);
    }).map(({ name, token }) => `${later.name} got the token ${later.token} after ${name} got ${token}`)
  );
}

interface Claim {
  readonly grant: Write;
  readonly after: Tenure[];
}

/** Writes down the tenures of one lock or leadership. */
export class Tenures {
  readonly all: (Tenure & { grant: Write; node: Node })[] = [];
  readonly #context: Context;
  readonly #claims = new Map<Node, Claim>();

  constructor(context: Context) {
    this.#context = context;
  }

  /** For the block's `tokenFloor`, which it calls as it asks for a token. */
  floorFor(node: Node, scopeOf: () => Scope): () => number {
    return () => {
      this.#claims.set(node, this.claim(node, scopeOf()));
      return 0;
    };
  }

  /** To be called as a token is asked for. */
  claim(node: Node, scope: Scope): Claim {
    const { groups } = this.#context;
    const voters = groups.legacy || groups.split ? [] : groups.all.get(scope.view.id)?.voters ?? [];
    const after = this.all.filter(({ node, from, grant }) =>
      !grant.legacy && voters.some((voter) => voter.node === node && groups.isRunning(voter)) &&
      from < groups.all.get(scope.view.id)!.at
    );
    return { grant: new Write(this.#context, node), after };
  }

  follow(node: Node, scope: Scope): void {
    scope.watch("view", ({ id }) => {
      const group = this.#context.groups.all.get(id);
      if (group) { for (const { grant } of this.all) grant.inherit(node, group); }
    });
  }

  begin(node: Node, token: number, beside: readonly Tenure[], claim = this.#claims.get(node)!): Tenure {
    const { world, groups } = this.#context;
    const { grant, after } = claim;
    grant.resolvedUnseen();
    const { name } = node.host;
    const [askedAt, from] = [grant.calledAt, world.sim.now];
    this.all.push({ node, name, token, grant, askedAt, from, beside, after: groups.split ? [] : after });
    world.note(`${name} gets the token ${token}`);
    return this.all.at(-1)!;
  }

  countExemptions(): void {
    for (const { grant } of this.all) if (grant.confirmed && !grant.binding) grant.exempt(RESTARTS);
  }
}
