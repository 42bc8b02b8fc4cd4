/** The members as the protocol knows them now. What users see, `channel.view`, follows in delivery order. */
import type { Member, View } from "../api/member.ts";
import { msgpack } from "../codec/msgpack.ts";
import { olderMembers } from "../compat/older_members.ts";
import type { MajorityRule } from "../protocol/common/epoch.ts";
import type { ViewEvent } from "../protocol/common/events.ts";
import type { MemberInfo } from "../wire/control.ts";
import type { Destination } from "../wire/route.ts";

/** A member for as long as it stays in one group with this one. One that merges back is a new peer. */
export interface Peer {
  readonly member: Member;
  gone: boolean;
  /** The way back to a member of another site, which is in no roster. */
  readonly remoteRoute?: Destination;
}

export class Roster {
  readonly self: Member;
  view: View | undefined;
  /** Who counts in the current epoch, under `quorum: "majority"`. It may change while the view stays. */
  majority: MajorityRule | undefined;
  readonly #peers = new Map<string, Peer>();

  constructor(self: MemberInfo) {
    this.self = toMember(self);
    this.#peers.set(self.id, { member: this.self, gone: false });
  }

  get(id: string): Peer | undefined {
    return this.#peers.get(id);
  }

  install({ label, members: infos, merged, quorum, primary, majority }: ViewEvent): View {
    for (const info of infos) {
      if (this.#peers.has(info.id)) continue;
      const member = toMember(info);
      this.#peers.set(info.id, { member, gone: false });
      if (info.revision === undefined) olderMembers.add(member);
    }
    const memberOf = (id: string) => this.#peers.get(id)!.member;
    const members = Object.freeze(infos.map(({ id }) => memberOf(id)));
    const sides = merged && Object.freeze(merged.map((side) => Object.freeze(side.map(memberOf))));
    const { id, seq } = label;
    const missing = majority && Object.freeze(majority.missing.map(([id, name]) => Object.freeze({ id, name })));
    const view = makeView(
      { id, seq, creator: memberOf(label.creator), members, merged: sides, quorum, primary, ...missing && { missing } },
      this.view,
    );
    for (const { id } of view.left) {
      this.#peers.get(id)!.gone = true;
      this.#peers.delete(id);
    }
    return this.view = view;
  }
}

/** A view whose `joined` and `left` are relative to `previous`. */
export function makeView(
  facts: Omit<View, "coordinator" | "joined" | "left" | "has">,
  previous: View | undefined,
): View {
  const ids = new Set(facts.members.map((member) => member.id));
  const view = {
    ...facts,
    coordinator: facts.members[0],
    joined: Object.freeze(facts.members.filter((member) => !previous?.has(member))),
    left: Object.freeze(previous?.members.filter((member) => !ids.has(member.id)) ?? []),
  };
  // Not enumerable, so that a view compares, clones and prints as plain data.
  return Object.freeze(Object.defineProperty(view, "has", { value: membershipTest(ids) }) as View);
}

/** A closure keeps its whole scope alive. One made in `makeView` would chain each view to all before it. */
function membershipTest(ids: ReadonlySet<string>): View["has"] {
  return (member) => ids.has(typeof member === "string" ? member : member.id);
}

export function toMember({ id, name, site, address, meta, observer }: Omit<MemberInfo, "quorum">): Member {
  return Object.freeze({ id, name, site, address, meta: decodeMeta(meta), observer });
}

function decodeMeta(bytes: Uint8Array): Member["meta"] {
  try {
    const meta = msgpack.decode(bytes);
    if (Object.getPrototypeOf(meta) === Object.prototype) return freezeDeep(meta as Member["meta"]);
  } catch {
    // A member with unreadable facts is still a member.
  }
  return Object.freeze({});
}

function freezeDeep<T>(value: T): T {
  if (typeof value !== "object" || value === null || ArrayBuffer.isView(value)) return value;
  Object.values(value).forEach(freezeDeep);
  return Object.freeze(value);
}
