import { Hono } from "hono";
import { admin } from "../../src/admin/mod.ts";
import { bridge, type Relay } from "../../src/bridge/mod.ts";
import type { Channel } from "../../src/channel/channel.ts";
import { MusterError } from "../../src/base/errors.ts";
import { CommandError } from "../exit.ts";
import { asMember, type Invocation, type Setup } from "../invocation.ts";
import { untilStopped, withChannel } from "../joining.ts";
import { serve } from "../serving.ts";

const LONGEST_WAIT_MS = 2 ** 31 - 1;

/** Is a gateway of its site until it is told to stop, and then hands over what it holds. */
export function relay(invocation: Invocation, { drain }: { drain: number }): Promise<void> {
  const { host, terminal } = invocation;
  const setup = asMember(invocation);
  const { site, name = `relay-${site}` } = setup.options;
  checkRelay(setup);
  const say = (event: string, text: string, facts?: object) => {
    const time = new Date();
    terminal.result({ time, event, ...facts }, [["dim", `${time.toISOString()} `], text]);
  };

  return withChannel({ ...setup, options: { ...setup.options, name } }, async (channel) => {
    const gateway = bridge(channel, setup.bridge);
    channel.watch("site-up", (site) => say("site-up", `The site ${site} is up`, { site }));
    const unwatch = channel.watch("site-down", (site) => say("site-down", `The site ${site} is down`, { site }));
    const server = setup.relay && await serve(setup.relay, routes(channel, gateway, setup).fetch);
    try {
      await channel.connect(setup.cluster, { signal: host.signal });
      const url = server && `${server.url}/relay`;
      say("ready", `Relaying for the site ${site} of "${setup.cluster}"${url ? `, at ${url}` : ""}`, { site, url });
      await untilStopped(invocation, channel);
      // Without a gateway every site is down, which is no news about them.
      unwatch();
      say("draining", "Draining");
      const failure = await drainGateway(channel, gateway, drain);
      await channel.close();
      if (failure) throw failure;
      say("stopped", "Stopped");
    } finally {
      server?.close();
    }
  });
}

/**
 * Closes the gateway, and gives an error if `limitMs` passes first. The limit is kept here, since `close` does not say
 * whether it was cut short, and forgets the backlog.
 */
async function drainGateway(channel: Channel, gateway: Relay, limitMs: number): Promise<MusterError | undefined> {
  const limit = new AbortController();
  const cancel = channel.clock.after(limitMs, () => limit.abort(drainTimeout(channel, limitMs)));
  await gateway.close({ timeout: LONGEST_WAIT_MS, signal: limit.signal }).finally(cancel);
  return limit.signal.reason;
}

function drainTimeout(channel: Channel, limitMs: number): MusterError {
  const owed = Object.entries(channel.stats().relay?.sites ?? {}).filter(([, { backlogBytes }]) => backlogBytes > 0)
    .map(([site, { backlogBytes }]) => `${backlogBytes} bytes for "${site}"`);
  const rest = owed.length > 0 ? `, with ${owed.join(" and ")} unacknowledged` : "";
  const remedy = `Start a relay again before "bridge.timeouts.hold" passes, and next time raise --drain or run two`;
  return new MusterError("timeout", `The drain timed out after ${limitMs} ms${rest}. ${remedy}`, {
    delivered: "maybe",
  });
}

function checkRelay({ options, bridge, relay }: Setup): void {
  const refuse = (fault: string) => new CommandError("usage", `${fault}, in the file of --config`);
  if (options.site === undefined) throw refuse(`A relay needs the name of its site: set "site"`);
  if (!bridge) throw refuse(`A relay needs to know the other sites: set "bridge.sites"`);
  const [caller] = Object.entries(bridge.sites ?? {}).find(([, { urls, via }]) => !urls?.length && !via) ?? [];
  if (relay || (caller === undefined && !bridge.clients)) return;
  throw refuse(`Nothing would listen for ${caller ? `the site "${caller}"` : "the clients"}: set "relay.listen"`);
}

function routes(channel: Channel, gateway: Relay, setup: Setup): Hono {
  // The probes need no token, so they are there without one too.
  const monitoring = admin(channel, setup.admin ?? { token: crypto.randomUUID() });
  const app = new Hono().route("/relay", gateway.app).on(
    "GET",
    ["/healthz", "/readyz"],
    (c) => monitoring.fetch(c.req.raw),
  );
  return setup.admin ? app.route("/admin", monitoring) : app;
}
