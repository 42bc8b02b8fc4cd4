/** Uses the running runtime's adapter in the way that its first argument names, and then has nothing left to do. */
import process from "node:process";
import { runtimeAdapter } from "../../../adapters/detect.ts";
import type { Connection, Endpoint, TlsOptions } from "../../../src/base/adapter.ts";

const adapter = await runtimeAdapter();
const HOST = "127.0.0.1";
const [, , name, argument] = process.argv;
const print = (value: unknown) => console.log(JSON.stringify(value));
const codeOf = (work: Promise<unknown>) => work.then(() => "no error", (error) => error.code);

function echo(connection: Connection) {
  connection.start({ data: (chunk) => connection.write(chunk), close() {} });
}

async function roundTrip(tls?: TlsOptions) {
  const listener = await adapter.listen({ host: HOST, port: 0, tls }, echo);
  const connection = await adapter.dial({ host: "localhost", port: listener.port }, { tls });
  let length = 0;
  await new Promise((close) => {
    connection.start({ data: (chunk) => length += chunk.length, close });
    connection.write(adapter.randomBytes(5));
    connection.end();
  });
  await listener.close();
  return length;
}

/** Answers for the names under `.test`: `peers` has records, `broken` fails, and the rest do not exist. */
function dnsAnswer(query: Uint8Array): Uint8Array {
  const end = query.indexOf(0, 12) + 5;
  const label = new TextDecoder().decode(query.subarray(13, 13 + query[12]));
  const target = [1, 97, 4, ...new TextEncoder().encode("test"), 0];
  const type = query[end - 3];
  const data = label !== "peers" ? undefined : { 1: [127, 0, 0, 9], 33: [0, 1, 0, 1, 30, 120, ...target] }[type];
  const status = label === "peers" ? 0 : label === "broken" ? 2 : 3;
  const header = [query[0], query[1], 0x85, 0x80 | status, 0, 1, 0, data ? 1 : 0, 0, 0, 0, 0];
  const record = data ? [0xc0, 12, 0, type, 0, 1, 0, 0, 0, 0, 0, data.length, ...data] : [];
  return Uint8Array.from([...header, ...query.subarray(12, end), ...record]);
}

const programs: Record<string, () => Promise<void> | void> = {
  async everyday() {
    const cancel = adapter.clock.after(3_600_000, () => {});
    const undo = adapter.onShutdown!(() => {});
    const key = adapter.ciphers!.hkdf(adapter.randomBytes(32), new Uint8Array(), new Uint8Array(), 32);
    let heard: (bytes: Uint8Array) => void;
    const socket = await adapter.bindDatagram({ host: HOST, port: 0 }, (bytes) => heard(bytes));
    const datagram = new Promise<Uint8Array>((resolve) => heard = resolve);
    socket.send(adapter.ciphers!.seal(key, new Uint8Array(12), key, key), { host: HOST, port: socket.port });
    print([(await datagram).length, await roundTrip(), await roundTrip(JSON.parse(argument))]);
    print((await adapter.lookup("localhost")).includes(HOST));
    await socket.close();
    cancel();
    undo();
    adapter.clock.defer(() => print("deferred"));
  },

  /** Dials a listener that never accepts, until its backlog is full and an attempt hangs. */
  async abandon() {
    for (let attempt = 0; attempt < 20; attempt++) {
      const controller = new AbortController();
      const cancel = adapter.clock.after(100, () => controller.abort());
      const dialling = adapter.dial({ host: HOST, port: Number(argument) }, { signal: controller.signal });
      const code = await codeOf(dialling.then((connection) => connection.destroy()));
      cancel();
      if (code !== "no error") return print(code);
    }
  },

  async listen() {
    const tls = argument === undefined ? undefined : JSON.parse(argument);
    const listener = await adapter.listen({ host: HOST, port: 0, backlog: 1, tls }, echo);
    const undo = adapter.onShutdown!(() => {
      undo();
      void listener.close();
    });
    print({ port: listener.port, ignores: adapter.ignores ?? [] });
  },

  async multicast() {
    const heard: string[] = [];
    let wake = () => {};
    const join = (label: string, group: string, options: object) =>
      adapter.bindMulticast!({ group, port: 7900, ...options }, (bytes) => {
        heard.push(`${label} ${bytes[0]}`);
        wake();
      });
    for (const [group, via] of [["239.255.0.1", "10.9.0.1"], ["ff15::1", "::%near"]]) {
      const to: Endpoint = { host: group, port: 7900 };
      const sockets = [
        await join("a", group, { interface: via, ttl: 2 }),
        await join("b", group, { interface: via, loopback: false }),
      ];
      sockets[1].send(Uint8Array.of(0), to);
      sockets[0].send(Uint8Array.of(1), to);
      while (!heard.includes("a 1") || !heard.includes("b 1")) await new Promise<void>((resolve) => wake = resolve);
      print(heard.splice(0).sort());
      await Promise.all(sockets.map((socket) => socket.close()));
    }
    print(await codeOf(join("c", "10.9.0.1", {})));
  },

  async names() {
    const server = await adapter.bindDatagram(
      { host: HOST, port: 53 },
      (query, from) => server.send(dnsAnswer(query), from),
    );
    print([await adapter.lookup("peers.test"), await adapter.lookupService!("peers.test")]);
    print([await adapter.lookup("absent.test"), await adapter.lookupService!("absent.test")]);
    print([await codeOf(adapter.lookup("broken.test")), await codeOf(adapter.lookupService!("broken.test"))]);
    print(await codeOf(adapter.dial({ host: "absent.test", port: 1 })));
    await server.close();
  },

  /** Under a search domain, with a hosts file, and behind a first name server that never answers. */
  async shortNames() {
    const dead = await adapter.bindDatagram({ host: "127.0.0.53", port: 53 }, () => {});
    const server = await adapter.bindDatagram({ host: HOST, port: 53 }, (query, from) => {
      const isFull = new TextDecoder().decode(query).includes("\x04test");
      server.send(dnsAnswer(isFull ? query : query.with(13, 0x5f)), from);
    });
    print(await Promise.all([adapter.lookup("listed"), adapter.lookup("peers"), adapter.lookupService!("peers")]));
    await server.close();
    const abandon = new AbortController();
    const silent = await adapter.bindDatagram({ host: HOST, port: 53 }, () => abandon.abort());
    print(await Promise.all(["a", "b", "c"].map((name) => codeOf(adapter.lookup(name, abandon.signal)))));
    await Promise.all([dead.close(), silent.close()]);
  },

  /** The kernel gives up on the silent host while this process is busy, and so before the next send. */
  async vanishedHost() {
    const failures: unknown[] = [];
    let arrived!: (byte: number) => void;
    const outcome = new Promise((resolve) => arrived = resolve);
    const live = await adapter.bindDatagram({ host: "10.9.0.1", port: 0 }, ([byte]) => arrived(byte));
    const sendFailed = (failure: unknown) => (failures.push(failure), arrived(0));
    const sender = await adapter.bindDatagram({ host: "10.9.0.1", port: 0, sendFailed }, () => {});
    sender.send(Uint8Array.of(1), { host: "10.9.0.2", port: 7800 });
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 200);
    sender.send(Uint8Array.of(2), { host: "10.9.0.1", port: live.port });
    print([await outcome, failures]);
    await Promise.all([live.close(), sender.close()]);
  },

  async routes() {
    print(await Promise.all(["10.9.0.7", "100.64.0.8", "10.8.0.1"].map((to) => adapter.sourceAddress!(to))));
  },

  async nowhere() {
    const elsewhere = { host: "10.9.0.2", port: 7900 };
    print([
      await codeOf(adapter.dial(elsewhere)),
      await codeOf(adapter.listen(elsewhere, echo)),
      await codeOf(adapter.bindDatagram(elsewhere, () => {})),
    ]);
  },
};

await programs[name]();
