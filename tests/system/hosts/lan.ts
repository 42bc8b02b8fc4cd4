/**
 * Hosts in network namespaces, joined by a bridge in one more. The namespaces have no names: each is held by a process
 * that ends with its parent, so runs cannot collide and even a killed test leaves nothing behind.
 */
import { type ChildProcess, execFileSync, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { createInterface } from "node:readline";
import { skipWithoutIsolation } from "../../support/isolation.ts";

/** The number in the bridge's own address, where the DNS server listens. Hosts count up from 1. */
const ROUTER = 9999;

export interface LanOptions {
  /** With 6 the hosts have no IPv4 address but loopback. */
  readonly family?: 4 | 6;
  readonly mtu?: number;
}

/** A test's `skip` option for machines that cannot make a {@link Lan}. */
export function skipWithoutLan(): string | false {
  if (process.getuid?.() !== 0) return "needs root, to make hosts in network namespaces";
  const missing = ["nsenter", "nft", "dnsmasq"].filter((program) => spawnSync(program, ["--version"]).status !== 0);
  return missing.length > 0 ? `needs ${missing.join(" and ")}` : skipWithoutIsolation();
}

/** One network namespace, with one address. */
export class Host {
  readonly ip: string;
  /** The address as it is written before a port. */
  readonly literal: string;
  /** The command prefix that runs a program here, with the LAN's DNS server as its resolver. */
  readonly prefix: readonly string[];
  readonly pid: number;
  #firewalls = 0;

  constructor(pid: number, ip: string, resolvConf: string) {
    this.pid = pid;
    this.ip = ip;
    this.literal = ip.includes(":") ? `[${ip}]` : ip;
    const script = 'mount --bind "$0" /etc/resolv.conf && exec "$@"';
    this.prefix = ["nsenter", `--net=/proc/${pid}/ns/net`, "unshare", "--mount", "sh", "-c", script, resolvConf];
  }

  /** Runs lines of `ip` commands. */
  configure(...commands: string[]): void {
    this.#run(["ip", "-batch", "-"], commands.join("\n"));
  }

  /** Silently drops the incoming packets that an nftables expression matches. */
  drop(match: string): void {
    const chain = `chain input { type filter hook input priority 0; ${match} counter drop; }`;
    this.#run(["nft", "-f", "-"], `table inet faults { ${chain}; }\n`);
  }

  /** Drops all that `hosts` send here. */
  ignore(hosts: readonly Host[], more = ""): void {
    this.drop(`${this.ip.includes(":") ? "ip6" : "ip"} saddr { ${hosts.map(({ ip }) => ip)} } ${more}`);
  }

  /** Drops the packets of every TCP connection that is open now, for good, as a firewall does that lost its table. */
  forgetConnections(): void {
    const mark = ++this.#firewalls;
    const rules =
      `tcp flags & (syn | ack) == syn ct mark set ${mark}; meta l4proto tcp ct mark != ${mark} counter drop;`;
    const chains = ["input", "output"].map((hook) => `chain ${hook} { type filter hook ${hook} priority 0; ${rules} }`);
    this.#run(
      ["nft", "-f", "-"],
      `table inet state; flush table inet state; table inet state { ${chains.join("; ")}; }\n`,
    );
  }

  /** Passes TCP connections to `port` on to `target`, an IPv4 address and port. */
  forward(port: number, target: string): void {
    const chain = `chain inward { type nat hook prerouting priority dstnat; tcp dport ${port} dnat to ${target}; }`;
    this.#run(["nft", "-f", "-"], `table ip ports { ${chain}; }\n`);
  }

  /** Lifts every rule, and returns how many packets they dropped. */
  heal(): number {
    const rules = this.#run(["nft", "list", "ruleset"]);
    this.#run(["nft", "flush", "ruleset"]);
    return [...rules.matchAll(/counter packets (\d+)/g)].reduce((sum, [, packets]) => sum + Number(packets), 0);
  }

  /** One of the kernel's counters for this host, such as `Ip` `FragCreates`. */
  counter(protocol: string, name: string): number {
    const [names, values] = readFileSync(`/proc/${this.pid}/net/snmp`, "utf8").split("\n")
      .filter((line) => line.startsWith(`${protocol}:`)).map((line) => line.split(" "));
    return Number(values[names.indexOf(name)]);
  }

  /** Whether a TCP connection over IPv4 is waiting for the answer to its SYN. */
  isDialling(): boolean {
    return /^ *\d+: \S+ \S+ 02 /m.test(readFileSync(`/proc/${this.pid}/net/tcp`, "utf8"));
  }

  #run(command: string[], input?: string): string {
    // nft reads its script from a pipe or a file, and Node would hand it a socket.
    const piped = ["sh", "-c", 'cat | "$@"', "sh", ...command];
    return execFileSync("nsenter", [`--net=/proc/${this.pid}/ns/net`, ...piped], { input, encoding: "utf8" });
  }
}

/** A switched network with no way out. Call `end` whatever happens. */
export class Lan {
  readonly subnet: string;
  readonly #family: 4 | 6;
  readonly #mtu: number;
  readonly #directory = mkdtempSync(join(tmpdir(), "muster-lan-"));
  readonly #resolvConf = join(this.#directory, "resolv.conf");
  readonly #processes: ChildProcess[] = [];
  #router: Promise<Host> | undefined;
  #dns: ChildProcess | undefined;
  #hosts = 0;

  constructor({ family = 4, mtu = 1500 }: LanOptions = {}) {
    this.#family = family;
    this.#mtu = mtu;
    this.subnet = family === 4 ? "10.77.0.0/16" : "fd77::/64";
    writeFileSync(this.#resolvConf, `nameserver ${this.#ipOf(ROUTER)}\noptions timeout:1 attempts:1\n`);
  }

  /** Plugs in a new host, whose interface is eth0. */
  async host(): Promise<Host> {
    const number = ++this.#hosts;
    const router = await (this.#router ??= this.#makeRouter());
    const host = await this.#namespace(number);
    router.configure(
      `link add port${host.pid} mtu ${this.#mtu} type veth peer name eth0 mtu ${this.#mtu} netns ${host.pid}`,
      `link set port${host.pid} master lan up`,
    );
    host.configure("link set eth0 up", this.#assign(host, "eth0"));
    return host;
  }

  hosts(count: number): Promise<Host[]> {
    return Promise.all(Array.from({ length: count }, () => this.host()));
  }

  /** Serves the zone `test` from now on. Each record is an option of dnsmasq, such as `host-record=a.test,10.0.0.1`. */
  async serveDns(...records: string[]): Promise<void> {
    if (this.#dns) await stop(this.#dns);
    const options = ["no-daemon", "conf-file=/dev/null", "no-resolv", "no-hosts", "local=/test/"];
    const [program, ...prefix] = (await this.#router!).prefix;
    const args = [...prefix, "dnsmasq", ...[...options, ...records].map((option) => `--${option}`)];
    const server = this.#dns = spawn(program, args, { stdio: ["ignore", "ignore", "pipe"] });
    this.#processes.push(server);
    await new Promise<void>((resolve, reject) => {
      let said = "";
      server.on("close", () => reject(new Error(`dnsmasq did not start: ${said}`)));
      createInterface(server.stderr).on("line", (line) => {
        if ((said = line).includes("started")) resolve();
      });
    });
  }

  /** The DNS server takes queries and answers none, until the next `serveDns`. */
  hangDns(): void {
    this.#dns!.kill("SIGSTOP");
  }

  /** Pulls a host's cable, so that not even a reset comes from it. */
  unplug(host: Host): void {
    host.configure("link delete eth0");
  }

  /** Cuts a host off at the switch, or lets it back on. The host itself notices nothing. */
  async connect(host: Host, connected: boolean): Promise<void> {
    (await this.#router!).configure(`link set port${host.pid} ${connected ? "master lan" : "nomaster"}`);
  }

  /** Does away with a host on which nothing runs any more. Its address stays silent. */
  async remove(host: Host): Promise<void> {
    this.unplug(host);
    await stop(this.#processes.findLast(({ pid }) => pid === host.pid)!);
  }

  async end(): Promise<void> {
    await Promise.all(this.#processes.map(stop));
    rmSync(this.#directory, { recursive: true });
  }

  async #makeRouter(): Promise<Host> {
    const router = await this.#namespace(ROUTER);
    // With no querier on the LAN, snooping would only make multicast depend on timing.
    // A bridge with no address of its own borrows a port's, and changes it when that host is unplugged.
    const bridge = `link add lan address 02:00:00:00:00:fe mtu ${this.#mtu} up type bridge mcast_snooping 0`;
    router.configure(bridge, this.#assign(router, "lan"));
    return router;
  }

  async #namespace(number: number): Promise<Host> {
    const script = "echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad; ip link set lo up && echo && exec cat";
    const holder = spawn("unshare", ["--net", "sh", "-c", script], { stdio: ["pipe", "pipe", "inherit"] });
    this.#processes.push(holder);
    // Until it has spoken, its pid may still stand for this machine's own network.
    await once(holder.stdout, "data", { signal: AbortSignal.timeout(20_000) });
    return new Host(holder.pid!, this.#ipOf(number), this.#resolvConf);
  }

  #assign({ ip }: Host, device: string): string {
    return `address add ${ip}/${this.subnet.split("/")[1]} dev ${device}`;
  }

  #ipOf(number: number): string {
    return this.#family === 4 ? `10.77.${number >> 8}.${number & 255}` : `fd77::${number}`;
  }
}

/** A LAN that ends with the test. */
export function lanFor(test: { after(cleanUp: () => unknown): void }, options?: LanOptions): Lan {
  const lan = new Lan(options);
  test.after(() => lan.end());
  return lan;
}

async function stop(child: ChildProcess): Promise<void> {
  if (child.exitCode === null && child.signalCode === null && child.kill("SIGKILL")) await once(child, "exit");
}
