import { describeShortfall } from "../../src/api/shortfall.ts";
import { CommandError } from "../exit.ts";
import { asObserver, type Invocation } from "../invocation.ts";
import { awaitView, findCluster, participants, withChannel } from "../joining.ts";

/** Tells a group without its majority to go on. Without `yes` it only says whom that would give up. */
export function resetQuorum(invocation: Invocation, { yes, wait }: { yes?: boolean; wait: number }): Promise<void> {
  const { host: { signal }, terminal } = invocation;
  const setup = asObserver(invocation);
  return withChannel(setup, async (channel) => {
    await findCluster(invocation, channel, setup.cluster, wait);
    // Members that are only apart for a moment, or that this command has not met yet, merge meanwhile.
    const wasPrimary = await awaitView(channel, ({ primary }) => primary, wait, signal);
    const { view } = channel;
    const missing = view.missing?.map(({ name }) => name) ?? [];
    if (!wasPrimary && view.missing && !yes) {
      const risk = "If they are alive, both sides will write, and a merge will drop one side's writes";
      throw new CommandError("usage", `Nothing was changed: ${describeShortfall(view)}. ${risk}: confirm with --yes`);
    }
    if (!wasPrimary) await channel.resetQuorum({ signal });
    const members = participants(channel.view).map(({ name }) => name);
    terminal.result(
      { cluster: setup.cluster, reset: !wasPrimary, members, missing },
      [
        wasPrimary
          ? "The group has its quorum, so nothing was changed."
          : `The group goes on with ${members.join(", ")}.`,
      ],
    );
  });
}
