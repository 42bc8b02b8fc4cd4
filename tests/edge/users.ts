/** A site whose users log in with a token or a cookie that is their name, and what its tests share. */
import { assertEquals } from "@std/assert";
import type { ChannelOptions } from "../../mod.ts";
import type { ClientsOption, UserGrant } from "../../src/bridge/mod.ts";
import type { Channel } from "../../src/channel/channel.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { type Listener, Site } from "./site.ts";

export function grantOf(id: string): UserGrant {
  return { id, send: ["n"], subscribe: ["n"], call: ["echo"], topics: [`user/${id}`, "room/*"] };
}

export function nameIn({ headers }: Request): string {
  return headers.get("authorization")?.slice("Bearer ".length) ?? headers.get("cookie") ?? "";
}

/** `users` holds what `authorize` answers. With `sockets`, the clients and gateways use WebSockets. */
export function withUsers(clients: Partial<ClientsOption> = {}, sockets = false, options: ChannelOptions = {}) {
  const sim = new Simulator();
  const users = new Map<string, () => UserGrant>(["ann", "bob"].map((id) => [id, () => grantOf(id)]));
  const site = new Site(sim, { authorize: (request) => users.get(nameIn(request))?.(), ...clients }, options);
  site.sockets = sockets;
  const WebSocket = sockets && site.webSocket();
  return {
    sim,
    site,
    users,
    listen: (token: string, names: string, ...topics: string[]) =>
      site.listen(site.gatewayList(names, { token, WebSocket }), ["n"], topics),
    async say(channel: Channel, topic: string | undefined, ...values: unknown[]) {
      for (const value of values) await sim.run(channel.send("n", value, { topic, ack: "received" }));
    },
    async hears({ log }: Listener, expected: unknown[]) {
      await sim.until(() => log.length >= expected.length);
      await sim.advance(100);
      assertEquals(log, expected);
    },
  };
}

export function kinds({ events }: Listener): string[] {
  return events.map(({ kind }) => kind).filter((kind) => kind !== "message");
}
