/** Both ends are observers, and talk in a scope of their own, so a running cluster's members get none of the load. */
import { z } from "zod";
import type { Member } from "../../src/api/member.ts";
import type { Channel } from "../../src/channel/channel.ts";
import { CommandError } from "../exit.ts";
import { asMember, asObserver, type Invocation } from "../invocation.ts";
import { awaitView, untilStopped, withChannel } from "../joining.ts";
import { table } from "../terminal.ts";

const SERVER_META = { bench: "server" };
/** The share of the time in which round trips are measured. */
const LATENCY_SHARE = 1 / 3;
const MOST_ROUND_TRIPS = 1_000_000;
/** The clock is read, and the sockets get their turn, once for this many bytes. */
const BURST_BYTES = 64 * 1024;
const PROGRESS_MS = 1000;

const bytes = z.instanceof(Uint8Array);
const schemas = {
  messages: { load: bytes },
  methods: { echo: { input: bytes, output: bytes }, received: { input: z.undefined(), output: z.number() } },
};
const openScope = (channel: Channel) => channel.scope("$bench", schemas);

interface BenchFlags {
  readonly serve?: boolean;
  readonly size: number;
  readonly duration: number;
  readonly wait: number;
}

interface Trial {
  readonly scope: ReturnType<typeof openScope>;
  readonly payload: Uint8Array<ArrayBuffer>;
  readonly signal: AbortSignal;
  progress(text: () => string): void;
}

interface Latency {
  readonly address: string;
  readonly calls: number;
  readonly medianMs: number;
  readonly p99Ms: number;
  readonly maxMs: number;
}

interface Throughput {
  readonly messages: number;
  readonly messagesPerSecond: number;
  readonly bytesPerSecond: number;
}

/** Measures round trips to each server and then throughput to all of them, or with `serve` is such a server. */
export function bench(invocation: Invocation, flags: BenchFlags): Promise<void> {
  return flags.serve ? serve(invocation) : measure(invocation, flags);
}

function serve(invocation: Invocation): Promise<void> {
  const setup = asObserver(invocation);
  // Discovery has to find it, so it takes the configured port.
  const { bind, advertise } = asMember(invocation).options;
  const options = { ...setup.options, bind, advertise, meta: SERVER_META };
  return withChannel({ ...setup, options }, async (channel) => {
    const scope = openScope(channel);
    const received = new Map<string, number>();
    scope.onBatch(
      "load",
      (batch) => received.set(batch[0].from.id, (received.get(batch[0].from.id) ?? 0) + batch.length),
    );
    scope.handle("received", (_, { from }) => received.get(from.id) ?? 0);
    scope.handle("echo", (payload) => payload);
    scope.watch("view", ({ left }) => left.forEach(({ id }) => received.delete(id)));
    await channel.connect(setup.cluster, { signal: invocation.host.signal });
    const { address } = channel.self;
    invocation.terminal.result({ address }, [`Serving at ${address}. Run "muster bench" on another host.`]);
    await untilStopped(invocation, channel);
  });
}

function measure(invocation: Invocation, { size, duration, wait }: BenchFlags): Promise<void> {
  const { host: { adapter, signal }, terminal } = invocation;
  const setup = asObserver(invocation);
  let shownAtMs = -Infinity;
  function progress(text: () => string): void {
    if (adapter.clock.now() - shownAtMs < PROGRESS_MS) return;
    shownAtMs = adapter.clock.now();
    terminal.progress(text());
  }
  return withChannel(setup, async (channel) => {
    const trial = {
      scope: openScope(channel),
      payload: adapter.randomBytes(size) as Uint8Array<ArrayBuffer>,
      signal,
      progress,
    };
    await channel.connect(setup.cluster, { signal });
    const servers = await findServers(channel, wait, signal);
    try {
      const latency: Latency[] = [];
      for (const server of servers) {
        latency.push(await roundTrips(trial, server, duration * LATENCY_SHARE / servers.length));
      }
      const rate = await throughput(trial, servers, duration * (1 - LATENCY_SHARE));
      const rows = latency.map(({ address, calls, medianMs, p99Ms, maxMs }) => [
        address,
        String(calls),
        ...[medianMs, p99Ms, maxMs].map((ms) => `${ms.toFixed(2)} ms`),
      ]);
      terminal.result(
        { sizeBytes: size, latency, throughput: rate },
        ...table(["SERVER", "ROUND TRIPS", "MEDIAN", "99%", "WORST"], rows),
        [],
        [
          ["bold", describeRate(rate.messagesPerSecond, size)],
          servers.length > 1 ? ` to each of ${servers.length} servers` : "",
        ],
      );
    } finally {
      terminal.progress();
    }
  });
}

async function findServers(channel: Channel, waitMs: number, signal: AbortSignal): Promise<Member[]> {
  const isServer = ({ meta }: Member) => meta.bench === SERVER_META.bench;
  const isFound = await awaitView(channel, ({ members }) => members.some(isServer), waitMs, signal);
  if (isFound) return channel.view.members.filter(isServer);
  throw new CommandError("not-found", `No server was found: run "muster bench --serve" on another host first`);
}

async function roundTrips(trial: Trial, server: Member, durationMs: number): Promise<Latency> {
  const { scope, payload, signal, progress } = trial;
  const { clock } = scope;
  const timesMs: number[] = [];
  const endMs = clock.now() + durationMs;
  do {
    progress(() => `Round trips to ${server.address}: ${timesMs.length}`);
    const startMs = clock.now();
    await scope.call(server, "echo", payload, { signal });
    timesMs.push(clock.now() - startMs);
  } while (clock.now() < endMs && timesMs.length < MOST_ROUND_TRIPS);
  timesMs.sort((a, b) => a - b);
  const at = (share: number) => timesMs[Math.ceil(share * timesMs.length) - 1];
  return { address: server.address, calls: timesMs.length, medianMs: at(0.5), p99Ms: at(0.99), maxMs: at(1) };
}

/** The time runs until every server has confirmed every message. */
async function throughput(trial: Trial, servers: Member[], durationMs: number): Promise<Throughput> {
  const { scope, payload, signal, progress } = trial;
  const { clock } = scope;
  const burst = new Array<Uint8Array<ArrayBuffer>>(Math.ceil(BURST_BYTES / Math.max(payload.length, 64))).fill(payload);
  const startMs = clock.now();
  const perSecond = () => messages / (clock.now() - startMs) * 1000;
  let messages = 0;
  do {
    const to = scope.view.members.length === servers.length + 1 ? undefined : servers;
    await scope.sendBatch("load", burst, { to, signal });
    messages += burst.length;
    await new Promise<void>((resolve) => clock.defer(resolve));
    progress(() => `Sending: ${describeRate(perSecond(), payload.length)}`);
  } while (clock.now() - startMs < durationMs);
  await scope.flush({ signal });
  for (const server of servers) {
    const received = await scope.call(server, "received", undefined, { signal });
    if (received !== messages) throw new CommandError("failed", `${server.address} got ${received} of ${messages}`);
  }
  return {
    messages,
    messagesPerSecond: Math.round(perSecond()),
    bytesPerSecond: Math.round(perSecond() * payload.length),
  };
}

function describeRate(perSecond: number, sizeBytes: number): string {
  const megabytes = (perSecond * sizeBytes / 1e6).toFixed(1);
  return `${Math.round(perSecond).toLocaleString("en")} messages of ${sizeBytes} bytes a second (${megabytes} MB/s)`;
}
