import { test } from "node:test";
import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import session from "express-session";
import { sessionStore } from "../../src/integrations/express_session/mod.ts";
import { SimulatedStorage, Simulator } from "../../src/testing/mod.ts";
import { stage } from "../blocks/stage.ts";
import { failure, join, together } from "../channel/group.ts";
import { checkFailures, heldBy, lag } from "./stores_stage.ts";

const MINUTE = 60_000;

/** The real middleware, with as much of a request and a response as it uses. */
function site(sim, store, options = {}) {
  const middleware = session({ store, secret: "s", resave: false, saveUninitialized: false, ...options });

  /** Resolves where a handler would begin. Its `end` resolves with the cookie once the response is complete. */
  function begin(cookie?: string) {
    const [request, headers] = [{ url: "/", headers: { cookie } }, {}];
    let finish;
    const finished = new Promise((resolve) => finish = resolve);
    const response = {
      getHeader: (name) => headers[name],
      setHeader: (name, value) => headers[name] = value,
      writeHead: () => response._header = "sent",
      _implicitHeader: () => response.writeHead(200),
      end: () => finish(headers["Set-Cookie"]?.[0].split(";")[0] ?? cookie),
    };
    const end = () => (response.end(), sim.run(finished));
    return sim.run(
      new Promise((resolve, reject) =>
        middleware(request, response, (error) => error ? reject(error) : resolve(Object.assign(request, { end })))
      ),
    );
  }

  async function visit(cookie, handler) {
    const request = await begin(cookie);
    await handler(request);
    return await request.end();
  }

  return {
    store,
    begin,
    visit,
    login: (user) => visit(undefined, (request) => request.session.user = user),
    logout: (cookie) => visit(cookie, (request) => call(sim, request.session, "destroy")),
    async user(cookie) {
      let user;
      await visit(cookie, (request) => user = request.session.user);
      return user;
    },
  };
}

const call = (sim, target, method) =>
  sim.run(new Promise((resolve, reject) => target[method]((error) => error ? reject(error) : resolve())));

async function sites(names, { host = {}, store = {}, channel = {} } = {}) {
  const group = await stage(names, (channel) => sessionStore(channel, store), channel);
  return { ...group, sites: group.blocks.map((store) => site(group.sim, store, host)) };
}

for (const quorum of [undefined, 2, "majority"]) {
  test(`a login and a logout are seen at once at a member that lags, with quorum ${quorum}`, async () => {
    const { sim, channels, sites: all } = await sites("abc", { channel: { quorum } });
    lag(sim, channels[2]);
    for (const from of all) {
      for (const to of all) {
        const cookie = await from.login("ann");
        assertEquals(await to.user(cookie), "ann");
        await from.logout(cookie);
        assertEquals(await to.user(cookie), undefined);
      }
    }
  });
}

test("a session ends with its cookie, or after maxAge if that has no expiry, and its memory is freed", async () => {
  const { sim, channels, sites: [a, b] } = await sites("ab", { store: { maxAge: 3 * MINUTE } });
  const timed = await a.visit(undefined, ({ session }) => {
    session.user = "ann";
    session.cookie.maxAge = MINUTE;
  });
  await a.login("bob");
  const users = async () => (await sim.run(b.store.all())).map(({ user }) => user).sort();
  await sim.advance(40_000);
  assertEquals(await b.user(timed), "ann");
  await sim.advance(40_000);
  assertEquals(await users(), ["ann", "bob"]);
  await sim.advance(21_000);
  assertEquals(await users(), ["bob"]);
  assertEquals(await b.user(timed), undefined);
  await sim.advance(82_000);
  assertEquals(channels.map((channel) => heldBy(channel).entries), [0, 0]);
});

test("requests in quick succession share one touch, and the session still lasts as long as its cookie", async () => {
  const { sim, channels, blocks: [a] } = await sites("ab");
  const lasting = (ms) => ({ cookie: { expires: new Date(Date.now() + ms) } });
  const sentBy = async (ms) => {
    channels[0].resetStats();
    await sim.run(a.touch("id", lasting(ms)));
    return channels[0].stats().sent.messages > 0;
  };
  await sim.run(a.set("id", lasting(100 * MINUTE)));
  await sim.advance(5000);
  assertEquals(await sentBy(100 * MINUTE), false);
  await sim.advance(60_000);
  assertEquals([await sentBy(100 * MINUTE), await sentBy(10 * MINUTE)], [true, true]);
  await sim.advance(10 * MINUTE);
  assertEquals(await sim.run(a.length()), 1);
  await sim.advance(6100);
  assertEquals(await sim.run(a.length()), 0);
});

test("a cookie that has expired ends its session, and one that lasts for ages is kept", async () => {
  const { sim, blocks: [a] } = await sites("a");
  for (const method of ["set", "touch"]) {
    await sim.run(a.set("id", { cookie: { expires: new Date("9999-01-01") } }));
    assertEquals(await sim.run(a.ids()), ["id"]);
    await sim.run(a[method]("id", { cookie: { expires: new Date(1) } }));
    assertEquals(await sim.run(a.length()), 0);
  }
});

test("a save keeps the expiry that touches have given, unless they are disabled", async () => {
  for (const disableTouch of [false, true]) {
    const { sim, blocks: [a] } = await sites("a", { store: { disableTouch } });
    const lasting = (ms) => ({ cookie: { expires: new Date(Date.now() + ms) } });
    await sim.run(a.set("id", lasting(MINUTE)));
    await sim.run(a.touch("id", lasting(10 * MINUTE)));
    await call(sim, await sim.run(new Promise((resolve) => a.load("id", (_, session) => resolve(session)))), "save");
    await sim.advance(2 * MINUTE);
    assertEquals(await sim.run(a.length()), disableTouch ? 0 : 1);
  }
});

test("a slow request does not revive a session that was destroyed, however it saves", async () => {
  const { sim, sites: [a, b] } = await sites("ab");
  const endings = {
    touch: () => {},
    change: (request) => request.session.seen = true,
    save: (request) => call(sim, request.session, "save"),
    copy: (request) => sim.run(a.store.set(request.sessionID, { ...request.session, seen: true })),
  };
  const destructions = {
    logout: (cookie) => b.logout(cookie),
    regenerate: (cookie) => b.visit(cookie, (request) => call(sim, request.session, "regenerate")),
    clear: () => sim.run(b.store.clear()),
  };
  for (const [ending, end] of Object.entries(endings)) {
    for (const [destruction, destroy] of Object.entries(destructions)) {
      const cookie = await a.login("ann");
      const slow = await a.begin(cookie);
      await call(sim, slow.session, "reload");
      await destroy(cookie);
      await end(slow);
      await slow.end();
      assertEquals(await b.user(cookie), undefined, `${ending} after ${destruction}`);
    }
  }
});

test("nor does the request that made the session, nor a program that uses the store itself", async () => {
  const { sim, sites: [a, b] } = await sites("ab");
  const request = await a.begin();
  request.session.user = "ann";
  await call(sim, request.session, "save");
  const [loaded, [listed]] = [await sim.run(a.store.get(request.sessionID)), await sim.run(a.store.all())];
  await sim.run(b.store.destroy(request.sessionID));
  request.session.seen = true;
  await request.end();
  for (const data of [loaded, listed]) await sim.run(a.store.set(request.sessionID, data));
  assertEquals(await sim.run(b.store.ids()), []);
});

test("a login that copies the old session into a new one is saved, even under the same id", async () => {
  for (const host of [{}, { genid: () => "fixed" }]) {
    const { sim, sites: [a, b] } = await sites("ab", { host });
    const cookie = await a.visit(await a.login("guest"), async (request) => {
      const old = request.session;
      await call(sim, old, "regenerate");
      Object.assign(request.session, old, { user: "ann" });
    });
    assertEquals([await b.user(cookie), await sim.run(b.store.length())], ["ann", 1]);
  }
});

test("a first save that failed can be tried again, and is never passed off as done", async () => {
  const { sim, channels: [, , c], blocks: [a, , store], isolate, heal } = await sites("abc", {
    channel: { quorum: 2 },
    store: { timeout: 1000 },
  });
  const [doubtful, refused] = [{ cookie: {} }, { cookie: {} }];
  sim.partition([c]);
  await failure(sim, store.set("doubtful", doubtful), "timeout");
  await isolate(c);
  await failure(sim, store.set("refused", refused), "no-quorum");
  await heal();
  await sim.run(a.destroy("doubtful"));
  await sim.run(store.set("refused", refused));
  await failure(sim, store.set("doubtful", doubtful), "timeout");
  assertEquals(await sim.run(a.ids()), ["refused"]);
});

test("a merge keeps both sides' logins, and revives no session that either side destroyed", async () => {
  for (const laterDeletions of [0, 10_100]) {
    const { sim, channels, sites: [a, b, c], isolate, heal, settle } = await sites("abc");
    const cookies = [await a.login("ends at a"), await a.login("ends at c"), await a.login("stays")];
    await settle();
    await isolate(channels[2]);
    await a.logout(cookies[0]);
    await c.logout(cookies[1]);
    for (const { store } of [a, c]) {
      await sim.run(Promise.all(Array.from({ length: laterDeletions }, (_, n) => store.destroy(`other ${n}`))));
    }
    await sim.advance(1000);
    await c.visit(cookies[0], ({ session }) => session.user += ", and is changed later");
    await b.visit(cookies[1], ({ session }) => session.user += ", and is changed later");
    await c.visit(cookies[2], ({ session }) => session.user += " changed");
    cookies.push(await a.login("new at a"), await c.login("new at c"));
    await heal();
    for (const site of [a, b, c]) {
      const users = [];
      for (const cookie of cookies) users.push(await site.user(cookie));
      assertEquals(users, [undefined, undefined, "stays changed", "new at a", "new at c"]);
    }
  }
});

function stored() {
  const sim = new Simulator();
  const storage = new SimulatedStorage(sim);
  async function start(...names) {
    const channels = names.map((name) => sim.channel({ name }));
    const members = channels.map((channel) => {
      const store = sessionStore(channel, { storage: storage.on(sim.hostOf(channel)) });
      return { channel, ...site(sim, store, { cookie: { maxAge: MINUTE } }) };
    });
    await join(sim, ...channels);
    await together(sim, ...channels);
    return members;
  }
  return { sim, start };
}

test("with storage, sessions outlive a full stop, and a logout just before it holds", async () => {
  const { sim, start } = stored();
  const [a, b] = await start("a", "b");
  const [ann, bob] = [await a.login("ann"), await b.login("bob")];
  await sim.advance(1000);
  await b.logout(bob);
  for (const { channel } of [a, b]) sim.crash(channel);
  const [c] = await start("c");
  assertEquals([await c.user(ann), await c.user(bob)], ["ann", undefined]);
  await sim.run(c.store.clear());
  sim.crash(c.channel);
  const [d] = await start("d");
  assertEquals(await d.user(ann), undefined);
});

test("with storage, a logout on either side of a split holds through the merge and a full stop", async () => {
  for (const side of [0, 1]) {
    const { sim, start } = stored();
    const members = await start("a", "b");
    const channels = members.map(({ channel }) => channel);
    const [ann, bob] = [await members[0].login("ann"), await members[0].login("bob")];
    await sim.advance(1000);
    sim.partition([channels[1]]);
    for (const channel of channels) await together(sim, channel);
    await members[side].logout(ann);
    for (let n = 0; n < 3; n++) {
      await members[1 - side].visit(ann, ({ session }) => session.user && (session.n = n));
      await sim.advance(1000);
    }
    sim.heal();
    await together(sim, ...channels);
    for (const member of members) assertEquals([await member.user(ann), await member.user(bob)], [undefined, "bob"]);
    await sim.advance(1000);
    channels.forEach((channel) => sim.crash(channel));
    const [c] = await start("c");
    assertEquals([await c.user(ann), await c.user(bob)], [undefined, "bob"]);
  }
});

test("values arrive as JSON gives them, each time as a copy of their own", async () => {
  const { sim, blocks: [a, b] } = await sites("ab");
  const data = { cookie: { path: "/" }, at: new Date(5), no: undefined, nan: NaN, set: new Set([1]), half: "\ud800" };
  await sim.run(a.set("id", data));
  for (const store of [a, b, a]) {
    const got = await sim.run(store.get("id"));
    assertEquals(got, JSON.parse(JSON.stringify(data)));
    got.cookie.path = "/changed";
  }
  assertEquals(await sim.run(b.all()), [{ ...JSON.parse(JSON.stringify(data)), id: "id" }]);
  assertEquals(await sim.run(b.get("absent")), null);
  await assertRejects(() => sim.run(new Promise((_, reject) => a.set("id", { big: 1n }, reject))), TypeError);
});

test("names keep stores apart, and maxEntries ends the session that was used longest ago", async () => {
  const { sim, channels, sites: [a, b] } = await sites("ab", { store: { maxEntries: 2 } });
  const [ann, bob] = [await a.login("ann"), await a.login("bob")];
  await sim.advance(MINUTE);
  await b.user(ann);
  await a.login("cat");
  assertEquals([await b.user(ann), await b.user(bob)], ["ann", undefined]);
  assertEquals(await site(sim, sessionStore(channels[0], { name: "admin" })).user(ann), undefined);
  assertEquals(await site(sim, sessionStore(channels[0], { maxEntries: 2 })).user(ann), "ann");
  assertThrows(() => sessionStore(channels[0]), TypeError, `another "maxEntries"`);
  assertThrows(() => sessionStore(channels[0], { ttl: 86_400 }), TypeError, `no option "ttl"`);
  assertThrows(() => sessionStore(undefined), TypeError, "needs a channel");
});

test("a failure reaches the request, and that of a write without a callback is raised as an error", async () => {
  const { sim, channels, sites: [a, b], errors, isolate } = await sites("abc", { channel: { quorum: 2 } });
  const cookie = await a.login("ann");
  const request = await b.begin(cookie);
  await isolate(channels[1]);
  await failure(sim, b.begin(cookie), "no-quorum");
  request.session.destroy();
  await sim.until(() => errors.length > 0);
  assertEquals(errors.map(({ code }) => code), ["no-quorum"]);
  assert(errors[0].message.startsWith("A session was not destroyed"));
});

test("every call of a session store fails clearly and in time where it cannot work", () =>
  checkFailures(
    sessionStore,
    (store) =>
      [["get", "id"], ["set", "id", { cookie: {} }], ["touch", "id", { cookie: {} }], ["destroy", "id"]]
        .concat([["clear"], ["length"], ["ids"], ["all"]])
        .map(([method, ...args]) => () =>
          new Promise((resolve, reject) => store[method](...args, (error) => error ? reject(error) : resolve()))
        ),
  ));
