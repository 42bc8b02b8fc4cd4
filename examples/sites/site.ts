/** One site of the chat: its login, its gateway, and what it remembers. */
import { upgradeWebSocket } from "@hono/node-server";
import { Channel } from "@muster/cluster";
import { bridge, type BridgeOptions } from "@muster/cluster/bridge";
import type { Hono } from "hono";
import { deleteCookie, setCookie } from "hono/cookie";
import { csrf } from "hono/csrf";
import { sign, verify } from "hono/jwt";
import { parse } from "hono/utils/cookie";
import { chat, type Line, userName } from "./chat.ts";

const ROOMS = ["room/general", "room/help", "room/random"];
const KEPT_LINES = 50;
const ONLINE_MS = 25_000;
const LOGIN_S = 8 * 3600;

export async function startSite(site: string, app: Hono, sites: BridgeOptions["sites"]): Promise<void> {
  const channel = new Channel({ ...chat, site, name: site, bind: "127.0.0.1:0", discovery: [] });
  const secret = crypto.randomUUID();
  // Cookies ignore ports, so each site's has a name of its own.
  const cookie = `chat-${site}`;

  async function userOf({ headers }: Request) {
    const claims = await verify(parse(headers.get("cookie") ?? "")[cookie], secret, "HS256").catch(() => undefined);
    return claims && { id: String(claims.sub), expiresAt: claims.exp! * 1000 };
  }

  const relay = bridge(channel, {
    sites,
    clients: {
      upgradeWebSocket,
      limits: { rate: 5 },
      async authorize(request) {
        const user = await userOf(request);
        return user && {
          ...user,
          send: ["said", "here"],
          subscribe: ["said", "online", "notice"],
          call: ["enter", "whisper"],
          topics: [`user/${user.id}`, ...ROOMS],
        };
      },
    },
  });
  app.route("/relay", relay.app);

  // Anyone may take any name. A real login would check a password here.
  app.post("/login", csrf(), async (c) => {
    const { data: sub } = userName.safeParse((await c.req.parseBody()).name);
    if (!sub) return c.text("A name has up to 20 letters and digits.", 400);
    const token = await sign({ sub, exp: Math.floor(Date.now() / 1000) + LOGIN_S }, secret);
    setCookie(c, cookie, token, { httpOnly: true, sameSite: "Lax" });
    return c.redirect("/", 303);
  });
  app.post("/logout", csrf(), (c) => (deleteCookie(c, cookie), c.redirect("/", 303)));
  app.get("/me", async (c) => c.json({ name: (await userOf(c.req.raw))?.id, site }));

  const history = new Map(ROOMS.map((room) => [room, [] as Line[]]));
  await channel.subscribe("room/*");
  channel.on("said", ({ id, topic = "", data: text, headers, from }) => {
    const lines = history.get(topic);
    lines?.push({ id, by: headers["muster-client"], site: from.site!, text });
    lines?.splice(0, lines.length - KEPT_LINES);
  });

  // Every site hears every "here", so each keeps the list by itself and tells only its own pages.
  const online = new Map<string, { name: string; site: string; timer: ReturnType<typeof setTimeout> }>();
  const people = () => [...online.values()].map(({ name, site }) => ({ name, site }));
  function setOnline(name: string, site: string, here: boolean): void {
    const key = `${name}/${site}`;
    const before = online.get(key);
    clearTimeout(before?.timer);
    if (here) online.set(key, { name, site, timer: setTimeout(() => setOnline(name, site, false), ONLINE_MS) });
    else online.delete(key);
    if (here !== Boolean(before)) channel.send("online", people(), { local: true }).catch(console.error);
  }
  channel.on("here", ({ data, headers, from }) => setOnline(headers["muster-client"], from.site!, data));

  channel.handle("enter", (room) => ({ lines: history.get(room) ?? [], people: people() }));
  // A user may not send to another's topic, so a private notice goes by a call.
  channel.handle("whisper", async ({ to, text }, { headers }) => {
    const by = headers["muster-client"];
    for (const user of new Set([to, by])) await channel.send("notice", { by, to, text }, { topic: `user/${user}` });
    return undefined;
  });
  await channel.connect(site);
}
