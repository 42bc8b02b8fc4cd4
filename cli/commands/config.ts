import { resolveSettings } from "../../src/channel/settings.ts";
import { SECRET_KEYS } from "../../src/config/schema.ts";
import { lossyJson } from "../../src/codec/lossy_json.ts";
import { asMember, type Invocation } from "../invocation.ts";

/** Checks the configuration, and prints what it comes to, with the channel's defaults and without secrets. */
export function config(invocation: Invocation): void {
  const { cluster, options, ...sections } = asMember(invocation);
  const { adapter: _, logger: __, discovery, layers, ...settings } = resolveSettings(options);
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
