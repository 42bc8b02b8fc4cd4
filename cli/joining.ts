/** Being in a cluster for the length of a command. */
import type { Member, View } from "../src/api/member.ts";
import { Channel } from "../src/channel/channel.ts";
import { suggestion } from "../src/base/spelling.ts";
import { abortable, deferred, onAbort } from "../src/base/waiting.ts";
import { CommandError } from "./exit.ts";
import type { Invocation, Setup } from "./invocation.ts";

/** Runs `work` with a channel that is closed afterwards, come what may. */
export async function withChannel<T>({ options }: Setup, work: (channel: Channel) => Promise<T>): Promise<T> {
  const channel = new Channel(options);
  try {
    return await work(channel);
  } finally {
    await channel.close();
  }
}

/** The members that are not observers. */
export function participants(view: View): Member[] {
  return view.members.filter(({ observer }) => !observer);
}

/** Waits up to `waitMs` for a view that passes `test`, and says whether one came. */
export function awaitView(
  channel: Channel,
  test: (view: View) => boolean,
  waitMs: number,
  signal: AbortSignal,
): Promise<boolean> {
  const found = deferred<boolean>();
  if (test(channel.view)) found.resolve(true);
  const unwatch = channel.watch("view", (view) => test(view) && found.resolve(true));
  const cancel = channel.clock.after(waitMs, () => found.resolve(false));
  return abortable(found.promise, signal, "The search").finally(() => {
    cancel();
    unwatch();
  });
}

/** Connects, and waits up to `waitMs` for a member that is no observer. */
export async function findCluster(
  { host: { signal } }: Invocation,
  channel: Channel,
  cluster: string,
  waitMs: number,
): Promise<void> {
  await channel.connect(cluster, { signal });
  if (await awaitView(channel, (view) => participants(view).length > 0, waitMs, signal)) return;
  const remedy = `check --cluster and the settings for discovery, or run "muster doctor" with the same ones`;
  throw new CommandError("not-found", `No member of the cluster "${cluster}" was found: ${remedy}`);
}

/** Resolves when the command is told to stop, or with `done`. Rejects if the connection is lost first. */
export function untilStopped({ host }: Invocation, channel: Channel, done?: Promise<unknown>): Promise<void> {
  const stopped = deferred();
  if (host.signal.aborted) stopped.resolve();
  channel.watch("disconnected", ({ error }) => error && stopped.reject(error));
  done?.then(() => stopped.resolve(), stopped.reject);
  return stopped.promise.finally(onAbort(host.signal, () => stopped.resolve()));
}

/** The one member with this id, name or address. */
export function memberCalled({ view, self }: Channel, word: string): Member {
  const others = view.members.filter(({ id }) => id !== self.id);
  const matches = others.filter(({ id, name, address }) => [id, name, address].includes(word));
  if (matches.length === 1) return matches[0];
  if (matches.length > 1) {
    const ids = matches.map(({ id, address }) => `${id} (${address})`).join(" or ");
    throw new CommandError("usage", `Several members are called "${word}": give the id, ${ids}`);
  }
  throw new CommandError("not-found", `There is no member "${word}": ${suggestion(word, others.map((it) => it.name))}`);
}
