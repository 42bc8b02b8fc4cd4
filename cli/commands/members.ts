import { rolesOf } from "../../src/admin/roles.ts";
import type { View } from "../../src/api/member.ts";
import type { Channel } from "../../src/channel/channel.ts";
import { lossyJson } from "../../src/codec/lossy_json.ts";
import { asObserver, type Invocation } from "../invocation.ts";
import { findCluster, participants, untilStopped, withChannel } from "../joining.ts";
import { counted, table, type Terminal, type Text } from "../terminal.ts";

/** Prints the view, and with `watch` each later one. */
export function members(invocation: Invocation, { watch, wait }: { watch?: boolean; wait: number }): Promise<void> {
  const { host, terminal } = invocation;
  const setup = asObserver(invocation);
  return withChannel(setup, async (channel) => {
    if (!watch) {
      await findCluster(invocation, channel, setup.cluster, wait);
      return print(terminal, channel, channel.view, false);
    }
    channel.watch("view", (view) => print(terminal, channel, view, true));
    await channel.connect(setup.cluster, { signal: host.signal });
    await untilStopped(invocation, channel);
  });
}

function print(terminal: Terminal, channel: Channel, view: View, watching: boolean): void {
  const { cluster, self } = channel;
  const { id, seq, quorum, primary } = view;
  const awaited = view.missing?.map(({ name }) => name).join(", ");
  const stats = channel.stats();
  const listed = view.members.filter(({ id }) => id !== self.id)
    .map((member) => ({ ...member, roles: rolesOf(member, view, stats) }));
  const isFirst = view.joined.some(({ id }) => id === self.id);
  const [joined, left] = [view.joined, view.left].map((moved) => isFirst ? [] : moved.map(({ name }) => name));
  const changes = watching ? { time: new Date(), joined, left } : undefined;
  const heading: Text[] = [
    ["dim", changes ? `${changes.time.toTimeString().slice(0, 8)} ` : ""],
    ["bold", `${cluster}: ${counted(participants(view).length, "member")}`],
    ` in view ${seq}`,
    !primary
      ? ["red", `, below the quorum of ${quorum}${awaited ? `, waiting for ${awaited}` : ""}`]
      : quorum > 0
      ? `, quorum ${quorum}`
      : "",
    ["green", changes?.joined.map((name) => ` +${name}`).join("") ?? ""],
    ["yellow", changes?.left.map((name) => ` -${name}`).join("") ?? ""],
  ];
  const rows = listed.map(({ name, roles, address, site, id, meta }): Text[] => [
    ["cyan", name],
    roles.join(", "),
    address,
    site ?? "",
    ["dim", id],
    Object.keys(meta).length > 0 ? lossyJson(meta) : "",
  ]);
  terminal.result(
    { cluster, view: { id, seq, quorum, primary, missing: view.missing }, members: listed, ...changes },
    heading,
    ...table(["NAME", "ROLE", "ADDRESS", "SITE", "ID", "META"], rows),
    ...watching ? [[]] : [],
  );
}
