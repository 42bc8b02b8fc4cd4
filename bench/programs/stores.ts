/**
 * A web server with sessions or a rate limit, on Muster or on Redis, and the clients of the next server.
 *
 * The variant names the work, and may add `quorum`, or `lone` for one connection.
 */
import { once } from "node:events";
import { createServer, type RequestListener } from "node:http";
import type { AddressInfo } from "node:net";
import { getRequestListener } from "@hono/node-server";
import { Channel, seeds } from "@muster/cluster";
import { sessionStore } from "@muster/cluster/express-session";
import { rateLimitStore } from "@muster/cluster/rate-limit";
import { RedisStore as RedisSessions } from "connect-redis";
import express from "express";
import { rateLimit } from "express-rate-limit";
import session from "express-session";
import { Hono } from "hono";
import { rateLimiter } from "hono-rate-limiter";
import { RedisStore as RedisCounts } from "rate-limit-redis";
import { createClient } from "redis";
import { serve, setup } from "./child.ts";
import { END, openConnection, type Requester, spread } from "./http_load.ts";
import { redisCpuMs } from "./redis_usage.ts";

const [work, ...switches] = setup.variant!.split(" ");
const CONNECTIONS = switches.includes("lone") ? 1 : 32;
/** Of each server's clients. */
const USERS = 1000;
const HOUR = 3_600_000;

const addresses: string[] = [];
// A timeout of 0 spares each command a timer.
const redis = setup.server
  ? await createClient({ url: `redis://${setup.server}`, commandOptions: { timeout: 0 } }).connect()
  : undefined;
const channel = new Channel({
  bind: "127.0.0.1:0",
  discovery: { ...seeds([]), start: () => ({ find: () => addresses }) },
  quorum: switches.includes("quorum") ? 2 : undefined,
});

function withSessions(): RequestListener {
  const store = redis ? new RedisSessions({ client: redis }) : sessionStore(channel);
  return express()
    .use(session({ store, secret: "bench", resave: false, saveUninitialized: false, cookie: { maxAge: HOUR } }))
    .get("/login", (request, response) => {
      Object.assign(request.session, { user: { id: 4711, name: "Ann Example", roles: ["reader"] }, views: 0 });
      response.send(END);
    })
    .get("/", (request, response) => {
      const data = request.session as { views?: number };
      if (data.views === undefined) return void response.sendStatus(401);
      if (work === "change") data.views++;
      response.send(END);
    });
}

function withLimit(): RequestListener {
  const sendCommand = (...command: string[]) => redis!.sendCommand<number>(command);
  const store = redis ? new RedisCounts({ sendCommand }) : rateLimitStore(channel);
  const limits = { windowMs: HOUR, limit: 1e9 };
  if (work === "hono") {
    const limiter = rateLimiter({ ...limits, store: store as never, keyGenerator: (c) => c.req.header("user")! });
    return getRequestListener(new Hono().use(limiter).get("/", (c) => c.text(END)).fetch);
  }
  return express()
    .use(rateLimit({ ...limits, store, keyGenerator: (request) => request.get("user")! }))
    .get("/", (_, response) => void response.send(END));
}

const hasSessions = work === "read" || work === "change";
const http = createServer({ keepAliveTimeout: HOUR }, hasSessions ? withSessions() : withLimit());
await once(http.listen(0, "127.0.0.1"), "listening");

let connections: Requester[] = [];
/** What each user sends with a request. */
const headers: string[] = [];
let turn = 0;

serve({
  async open(others: string[]) {
    addresses.push(...others.map((other) => other.split(" ")[1]));
    if (!redis) await channel.connect("bench");
    return `${(http.address() as AddressInfo).port} ${redis ? "" : channel.self.address}`;
  },
  async link(all: string[]) {
    const port = parseInt(all[(setup.index + 1) % setup.members]);
    connections = await Promise.all(Array.from({ length: CONNECTIONS }, () => openConnection(port)));
    await spread(connections, USERS, async (get) => {
      if (!hasSessions) headers.push(`User: ${headers.length}`);
      else headers.push(`Cookie: ${/set-cookie: ([^;]+)/i.exec(await get("/login", "Accept: */*"))![1]}`);
    });
  },
  request: (count: number) => spread(connections, count, async (get) => void await get("/", headers[turn++ % USERS])),
  serverCpuMs: () => redis ? redisCpuMs(redis) : 0,
});
