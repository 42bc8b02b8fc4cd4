/** An Express server with sessions, both rate limiters and three caches. */
import { createServer } from "node:http";
import { createCache } from "cache-manager";
import express from "express";
import { rateLimit } from "express-rate-limit";
import session from "express-session";
import { Hono } from "hono";
import { rateLimiter } from "hono-rate-limiter";
import { Keyv } from "keyv";
import { Keyv as Keyv6 } from "keyv6";
import { fileStorage } from "../../../entries/storage.ts";
import { sessionStore } from "../../../src/integrations/express_session/mod.ts";
import { keyvStore } from "../../../src/integrations/keyv/mod.ts";
import { rateLimitStore } from "../../../src/integrations/rate_limit/mod.ts";
import { channelWith, serve, setup } from "./member.ts";

const HOUR = 3_600_000;
const { quorum, folder } = setup.settings;
const channel = channelWith({ quorum });
const patient = { timeout: 60_000 };

const logged: string[] = [];
const logger = { error: (error) => logged.push(String(error)), warn: (error) => logged.push(String(error)) };
const limiter = (windowMs, limit) => rateLimit({ windowMs, limit, logger, store: rateLimitStore(channel, patient) });
const hono = new Hono()
  .use(rateLimiter({ windowMs: HOUR, limit: 20, keyGenerator: () => "ann", store: rateLimitStore(channel, patient) }))
  .get("/", (c) => c.text("ok"));

const caches = {
  keyv5: new Keyv({ store: keyvStore(channel, patient), namespace: "5" }),
  keyv6: new Keyv6({ store: keyvStore(channel, patient), namespace: "6" }),
  manager: createCache({ stores: [new Keyv(keyvStore(channel, patient))] }),
};

const store = sessionStore(channel, { ...patient, storage: fileStorage(folder) });
/** Each lets one slow request go on. */
const waiting: (() => void)[] = [];

const app = express()
  .get("/express", limiter(HOUR, 20), limiter(2 * HOUR, 1000), (_, response) => response.send("ok"))
  .get("/hono", async (_, response) => response.sendStatus((await hono.request("/")).status))
  .use(session({ store, secret: "s", resave: false, saveUninitialized: false, cookie: { maxAge: HOUR } }))
  .get("/login/:user", (request, response, next) =>
    request.session.regenerate((error) => {
      if (error) return next(error);
      request.session.user = request.params.user;
      response.send("in");
    }))
  .get("/user", (request, response) => response.send(request.session.user ?? "nobody"))
  .get("/logout", (request, response, next) => request.session.destroy((e) => e ? next(e) : response.send("out")))
  .get("/slow", async (request, response) => {
    await new Promise<void>((resolve) => waiting.push(resolve));
    request.session.seen = true;
    response.send(request.session.user);
  });

serve(channel, createServer(app), {
  waiting: () => waiting.length,
  proceed: () => waiting.shift()!(),
  logged: () => logged,
  set: ([cache, key, value]) => caches[cache].set(key, value, HOUR),
  get: ([cache, key]) => caches[cache].get(key),
});
