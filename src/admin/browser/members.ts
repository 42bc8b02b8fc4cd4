/**
 * Lists the members, one to a line, with those in trouble first. A line opens to show the rest. Each member keeps its
 * element from one second to the next, so that what is open, selected or focused stays so.
 */
import type { AdminStatus, MemberStatus } from "../status.ts";
import { byId, type Content, fill, html, tag } from "./elements.ts";
import { plural } from "./words.ts";

/** A name too long for its line loses its middle, since pods differ only at the end. */
const KEPT_END = 6;

let lines = new Map<string, HTMLElement>();

export function showMembers({ view, self }: AdminStatus): void {
  const members = view?.members ?? [];
  const observers = members.filter(({ observer }) => observer).length;
  const size = plural(members.length - observers, "member");
  fill("size", !view ? "Members" : observers > 0 ? `${size} and ${plural(observers, "observer")}` : size);
  fill("view", view && [view.quorum > 0 && `quorum ${view.quorum} · `, `view #${view.seq}`]);

  const inTrouble = ({ slow, suspected }: MemberStatus) => Number(slow || suspected);
  lines = new Map(
    members.toSorted((a, b) => inTrouble(b) - inTrouble(a)).map((member) => {
      const line = lines.get(member.id) ?? html("details", "member", html("summary", ""), html("dl", ""));
      fill(line.children[0], summaryOf(member, member.id === self?.id));
      fill(line.children[1], detailsOf(member));
      return [member.id, line];
    }),
  );
  const list = byId("members");
  const wanted = [...lines.values()];
  for (const line of [...list.children]) if (!wanted.includes(line as HTMLElement)) line.remove();
  wanted.forEach((line, index) => list.children[index] === line || list.insertBefore(line, list.children[index]));
}

function summaryOf({ name, roles, slow, suspected, address }: MemberStatus, own: boolean): Content {
  const letters = [...name];
  const [start, end] = [letters.slice(0, -KEPT_END), letters.slice(-KEPT_END)].map((part) => part.join(""));
  return [
    html("b", "name", html("span", "", start), html("span", "", end)),
    html("span", "tags", suspected && tag("suspected"), slow && tag("slow"), roles.map(tag), own && tag("this")),
    html("span", "code dim address", address),
  ];
}

function detailsOf({ id, name, address, roles, meta }: MemberStatus): Content {
  const facts = [["name", name], ["id", id], ["address", address], ["roles", roles.join(", ")]];
  const entries = Object.entries(meta).map(([key, value]) => {
    return [`meta.${key}`, typeof value === "string" ? value : JSON.stringify(value)];
  });
  return [...facts.filter(([, value]) => value), ...entries].map(([label, value]) => {
    return [html("dt", "dim", label), html("dd", "code", value)];
  });
}
