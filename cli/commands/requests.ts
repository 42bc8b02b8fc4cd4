/** `send` and `call`. */
import { concatBytes } from "../../src/base/bytes.ts";
import { RemoteError } from "../../src/api/errors.ts";
import type { Delivery, Result } from "../../src/api/message.ts";
import type { Channel } from "../../src/channel/channel.ts";
import type { ScopeBase } from "../../src/channel/scope.ts";
import { decodeText } from "../../src/config/file.ts";
import { parseJson } from "../../src/config/json.ts";
import { reasonOf } from "../../src/base/errors.ts";
import { lossyJson } from "../../src/codec/lossy_json.ts";
import { abortable } from "../../src/base/waiting.ts";
import { WIRE_LIMITS } from "../../src/wire/limits.ts";
import { CommandError, Exit } from "../exit.ts";
import type { Host } from "../host.ts";
import { asObserver, type Invocation } from "../invocation.ts";
import { findCluster, memberCalled, withChannel } from "../joining.ts";
import { table, type Terminal, type Text } from "../terminal.ts";

/** The flags that the two commands share. */
export interface RequestFlags {
  readonly to?: string;
  readonly scope?: string;
  readonly header?: Readonly<Record<string, string>>;
  readonly text?: boolean;
  readonly bytes?: boolean;
  readonly timeout: number;
  readonly wait: number;
}

/** Sends one message, and prints what became of it at each member. */
export function send(
  invocation: Invocation,
  type: string,
  written: string | undefined,
  flags: RequestFlags & { readonly delivery: Delivery; readonly topic?: string },
): Promise<number> {
  const { delivery, topic, header: headers, timeout } = flags;
  return request(invocation, written, flags, async (channel, endpoint, data) => {
    const to = flags.to === undefined ? undefined : memberCalled(channel, flags.to);
    const options = { to, topic, delivery, headers, timeout, signal: invocation.host.signal };
    const results = await endpoint.send(type, data, { ...options, ack: "handled" });
    if (topic && results.length === 0) invocation.terminal.note(`No member of this cluster subscribes to "${topic}"`);
    return printResults(invocation.terminal, results.filter(({ member }) => to || topic || !member.observer));
  });
}

/** Calls a method at the coordinator, at one member or at all, and prints the answers. */
export function call(
  invocation: Invocation,
  method: string,
  written: string | undefined,
  flags: RequestFlags & { readonly all?: boolean },
): Promise<number> {
  const { host: { signal }, terminal } = invocation;
  const options = { headers: flags.header, timeout: flags.timeout, signal };
  return request(invocation, written, flags, async (channel, endpoint, input) => {
    if (flags.all) return printResults(terminal, await endpoint.callAll(method, input, options));
    const member = flags.to === undefined ? channel.view.coordinator : memberCalled(channel, flags.to);
    const value = await endpoint.call(member, method, input, options);
    terminal.result(value, [typeof value === "string" ? value : lossyJson(value)]);
    return Exit.ok;
  });
}

async function request(
  invocation: Invocation,
  written: string | undefined,
  flags: RequestFlags,
  work: (channel: Channel, endpoint: ScopeBase, payload: unknown) => Promise<number>,
): Promise<number> {
  const setup = asObserver(invocation);
  const payload = await readPayload(invocation.host, written, flags);
  return await withChannel(setup, async (channel) => {
    const endpoint = flags.scope === undefined ? channel : channel.scope(flags.scope);
    await findCluster(invocation, channel, setup.cluster, flags.wait);
    return await work(channel, endpoint, payload);
  });
}

async function readPayload(host: Host, written: string | undefined, { text, bytes }: RequestFlags): Promise<unknown> {
  if (written === undefined) return undefined;
  const piped = written === "-" ? await readInput(host) : undefined;
  if (bytes) return piped ?? new TextEncoder().encode(written);
  try {
    const source = piped ? decodeText(piped) : written;
    if (text) return piped ? source.replace(/\n$/, "") : source;
    if (source.trim() === "") throw new Error("it is empty");
    return parseJson(source, "data").value;
  } catch (error) {
    const remedy = `Quote JSON for the shell, like '{"text":"hi"}', or add --text or --bytes`;
    throw new CommandError("usage", `Cannot read the data (${reasonOf(error)}). ${remedy}`);
  }
}

function readInput({ stdin, signal }: Host): Promise<Uint8Array> {
  const input = stdin();
  async function readAll(): Promise<Uint8Array> {
    const chunks: Uint8Array[] = [];
    let sizeBytes = 0;
    for await (const chunk of input) {
      chunks.push(chunk);
      sizeBytes += chunk.length;
      if (sizeBytes > WIRE_LIMITS.messageBytes) throw new CommandError("usage", "The input is too long for a message");
    }
    return concatBytes(chunks);
  }
  return abortable(readAll(), signal, "Reading the input").finally(() => input.destroy());
}

function printResults(terminal: Terminal, results: readonly Result<unknown>[]): number {
  const outcomes = results.map((result) => {
    const { member: { id, name }, status } = result;
    const error = result.status !== "error" ? undefined : {
      code: result.error.code,
      message: result.error instanceof RemoteError ? result.error.reason : result.error.message,
    };
    return { member: { id, name }, status, value: result.status === "ok" ? result.value : undefined, error };
  });
  const rows = outcomes.map(({ member, status, value, error }): Text[] => [
    ["cyan", member.name],
    [status === "ok" ? "green" : "red", error?.code ?? status],
    error?.message ?? (value === undefined ? "" : lossyJson(value)),
  ]);
  terminal.result(outcomes, ...table(["MEMBER", "STATUS", "RESULT"], rows));
  return outcomes.length > 0 && outcomes.every(({ status }) => status === "ok") ? Exit.ok : Exit.failed;
}
