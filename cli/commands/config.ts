import { resolveSettings } from "../../src/channel/settings.ts";
import { SECRET_KEYS } from "../../src/config/schema.ts";
import { guardLogger } from "../../src/base/logger.ts";
import { lossyJson } from "../../src/codec/lossy_json.ts";
import { checkStart } from "../start_check.ts";
import { asMember, type Invocation } from "../invocation.ts";

/** Checks the configuration as a start would, and prints what it comes to, with defaults and without secrets. */
export async function config(invocation: Invocation, { elsewhere }: { elsewhere?: boolean }): Promise<void> {
  const { cluster, options, ...sections } = asMember(invocation);
  const resolved = resolveSettings(options);
  const { adapter: _, logger, discovery, layers, ...settings } = resolved;
  const member = { ...resolved, adapter: invocation.host.adapter, logger: guardLogger(logger) };
  await checkStart(member, sections.relay, elsewhere === true);
  const effective = {
    cluster,
    ...settings,
    meta: options.meta,
    discovery: discovery.map((strategy) => strategy.describe()),
    layers: layers.map(({ name, settings }) => ({ name, ...settings })),
    ...sections,
  };
  const hide = (key: string, value: unknown) => SECRET_KEYS.includes(key) ? "(hidden)" : value;
  const shown = JSON.parse(lossyJson(effective), hide);
  invocation.terminal.result(shown, ...JSON.stringify(shown, null, 2).split("\n").map((line) => [line]));
}
