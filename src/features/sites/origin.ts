/** A member as other sites get to know it. */
import { z } from "zod";
import type { Member } from "../../api/member.ts";
import { name } from "../../base/checks.ts";
import { msgpack } from "../../codec/msgpack.ts";
import { toMember } from "../../messaging/roster.ts";
import { WIRE_LIMITS } from "../../wire/limits.ts";

export const memberId: z.ZodString = z.string().regex(/^[0-9a-f]{16}$/);

const schema = z.object({
  id: memberId,
  name,
  address: z.string().max(2 * WIRE_LIMITS.nameLength),
  meta: z.instanceof(Uint8Array).refine(({ length }) => length <= WIRE_LIMITS.metaBytes),
  observer: z.boolean(),
});
const encoded = new WeakMap<Member, Uint8Array>();

/** Leaves the site out: the link that a member is heard over says which that is. */
export function encodeMember(member: Member): Uint8Array {
  let bytes = encoded.get(member);
  if (!bytes) {
    const { id, name, address, meta, observer } = member;
    encoded.set(member, bytes = msgpack.encode({ id, name, address, meta: msgpack.encode(meta), observer }));
  }
  return bytes;
}

/** Throws for bytes that are no member. */
export function decodeMember(bytes: Uint8Array, site: string | undefined): Member {
  return toMember({ ...schema.parse(msgpack.decode(bytes)), site });
}
