import { X509Certificate } from "node:crypto";
import type { TlsOptions } from "../../src/base/adapter.ts";
import { formatAddress, isAddress, parseAddress, readPortRange } from "../../src/base/address.ts";
import { resolveSettings } from "../../src/channel/settings.ts";
import type { Discovery, DiscoveryContext } from "../../src/discovery/discovery.ts";
import { reasonOf } from "../../src/base/errors.ts";
import { guardLogger } from "../../src/base/logger.ts";
import { abortable } from "../../src/base/waiting.ts";
import { type Finding, Prober } from "../doctor/prober.ts";
import { judge, type Verdict } from "../doctor/verdict.ts";
import { Exit } from "../exit.ts";
import { asObserver, type Invocation } from "../invocation.ts";
import { counted, table, type Text } from "../terminal.ts";

/** Over TCP, a member takes 5 to 6 s to close a connection whose frames it rejects. */
const PATIENCE_MS = { tcp: 7000, udp: 2000 };
/** Time for all members to answer a multicast announcement. */
const GATHER_MS = 300;
const EXPIRY_WARNING_MS = 30 * 86_400_000;

interface StrategyReport {
  readonly strategy: ReturnType<Discovery["describe"]>;
  readonly addresses: readonly string[];
  readonly problem?: string;
}

interface AddressReport extends Finding, Verdict {
  readonly address: string;
}

/** Reports what each discovery strategy finds, and whether each address answers or why not. */
export async function doctor(invocation: Invocation, { timeout }: { timeout?: number }): Promise<number> {
  const { host: { adapter, signal }, terminal } = invocation;
  const { cluster, options } = asObserver(invocation);
  const settings = resolveSettings(options);
  const prober = await Prober.open(settings, adapter, cluster);
  const { address } = prober.identity;
  let discovery: StrategyReport[];
  try {
    const context = { ...prober.identity, cluster, adapter };
    terminal.progress("Asking discovery...");
    discovery = await Promise.all(settings.discovery.map((strategy) => search(strategy, context, signal)));
    const found = [...new Set(discovery.flatMap(({ addresses }) => addresses))].filter((other) => other !== address);
    terminal.progress(`Trying ${counted(found.length, "address", "addresses")}...`);
    await prober.probe(found, timeout ?? PATIENCE_MS[settings.transport], signal);
  } finally {
    terminal.progress();
    await prober.close();
  }

  const answers = [...prober.findings.values()].flatMap(({ answer }) => answer ?? []);
  const expected = new Set(answers.flatMap(({ group }) => [...group]));
  const asker = { ...settings, cluster, address };
  const addresses = [...prober.findings].map(([address, finding]): AddressReport => (
    { address, ...finding, ...judge(address, finding, expected.has(address), asker) }
  ));
  const groups = [...new Set(answers.map(({ group }) => [...group].sort().join(", ")))];
  const problems = [
    ...settings.tls ? certificateProblems(settings.tls) : [],
    ...prober.strays.values(),
    ...groups.length > 1 ? [`The members are not in one view: ${groups.map((it) => `[${it}]`).join(" and ")}`] : [],
  ];
  const members = new Set(answers.map(({ id }) => id)).size;
  const faults = problems.length + discovery.filter((it) => it.problem).length +
    addresses.filter(({ isFault }) => isFault).length;
  const summary = `${members > 0 ? counted(members, "member") : "No member"} of "${cluster}" answered` +
    (faults > 0 ? `, and there ${faults === 1 ? "is" : "are"} ${counted(faults, "problem")}` : "");
  terminal.result(
    { cluster, address, transport: settings.transport, discovery, addresses, problems, members },
    [`Looking for "${cluster}" over ${settings.transport.toUpperCase()}, from ${address}`],
    [],
    ...table(["DISCOVERY", "FOUND"], discovery.map(strategyRow)),
    [],
    ...addresses.length > 0 ? [...table(["ADDRESS", "STATUS", "DETAIL"], addressRows(addresses)), []] : [],
    ...remedyLines(addresses),
    ...problems.map((problem): Text[] => [["red", "problem: "], problem]),
    [[members > 0 && faults === 0 ? "green" : "red", summary]],
  );
  return members === 0 ? Exit.notFound : faults > 0 ? Exit.failed : Exit.ok;
}

async function search(
  discovery: Discovery,
  context: Omit<DiscoveryContext, "logger">,
  signal: AbortSignal,
): Promise<StrategyReport> {
  const strategy = discovery.describe();
  let problem: string | undefined;
  try {
    const search = await discovery.start({ ...context, logger: guardLogger({ warn: (text) => problem = text }) });
    try {
      if (strategy.name === "multicast") await new Promise<void>((go) => context.adapter.clock.after(GATHER_MS, go));
      const found = await abortable(Promise.resolve(search.find()), signal, "The check");
      return { strategy, addresses: found.filter(isAddress), problem };
    } finally {
      await search.stop?.();
    }
  } catch (error) {
    if (signal.aborted) throw error;
    return { strategy, addresses: [], problem: reasonOf(error) };
  }
}

function* certificateProblems(tls: TlsOptions): Iterable<string> {
  for (const part of ["ca", "cert"] as const) {
    try {
      const ends = new Date(new X509Certificate(tls[part]).validTo);
      const leftMs = ends.getTime() - Date.now();
      if (leftMs > EXPIRY_WARNING_MS) continue;
      yield `"tls.${part}" ${leftMs > 0 ? "expires" : "expired"} on ${ends.toISOString().slice(0, 10)}: renew it`;
    } catch (error) {
      yield `"tls.${part}" is not a certificate: ${reasonOf(error)}`;
    }
  }
}

function strategyRow({ strategy: { name, host, path, address }, addresses, problem }: StrategyReport): Text[] {
  const found = addresses.reduce<string[]>((runs, address) => {
    const run = runs.length > 0 ? extended(runs.at(-1)!, address) : undefined;
    return run ? [...runs.slice(0, -1), run] : [...runs, address];
  }, []).join(", ");
  const label = [name, host ?? path ?? address].filter(Boolean).join(" ");
  return [label, problem ? ["red", [found, problem].filter(Boolean).join(". ")] : found || ["yellow", "nothing"]];
}

/** A run of ports that are all vacant takes one row. */
function addressRows(reports: readonly AddressReport[]): Text[][] {
  const runs: AddressReport[] = [];
  for (const report of reports) {
    const last = runs.at(-1);
    const address = !report.answer && last?.explanation === report.explanation &&
      extended(last.address, report.address);
    if (address) runs[runs.length - 1] = { ...report, address };
    else runs.push(report);
  }
  return runs.map(({ address, status, answer, isFault, explanation }) => [
    address,
    [answer ? "green" : isFault ? "red" : "dim", status],
    explanation,
  ]);
}

/** Each remedy once, after the status that it is for. */
function remedyLines(reports: readonly AddressReport[]): Text[][] {
  const statuses = new Map(reports.flatMap(({ remedy, status }) => remedy ? [[remedy, status]] : []));
  return [...statuses].map(([remedy, status]) => [["yellow", `${status}: `], remedy]);
}

/** The range of ports with `address` added, if that is the next one. */
function extended(range: string, address: string): string | undefined {
  const { host, first, last } = readPortRange(range)!;
  const next = parseAddress(address);
  const longer = `${formatAddress({ host, port: first })}-${next.port}`;
  return next.host === host && next.port === last + 1 && readPortRange(longer) ? longer : undefined;
}
