/** How simulated TCP connections come about. */
import type { Connection, DialOptions, Endpoint, Listener, ListenOptions, TlsOptions } from "../base/adapter.ts";
import { abortError, MusterError } from "../base/errors.ts";
import { isLoopback, type Machine, type Network } from "./network.ts";
import { portsByMachine } from "./ports.ts";
import { Program } from "./program.ts";
import { TcpSocket } from "./tcp_socket.ts";

/** How long a kernel repeats an unanswered dial. */
const DIAL_LIMIT_MS = 127_000;

/** What is bound to a TCP port. */
interface Acceptor {
  readonly program: Program;
  readonly tls: TlsOptions | undefined;
  accept(socket: TcpSocket): void;
}

const portsOf = portsByMachine<Acceptor>();

/** Binds a port. */
export function listen(program: Program, options: ListenOptions, accept: (connection: Connection) => void): Listener {
  program.checkLocal(options);
  const resource = {
    release(): void {
      if (program.resources.delete(resource)) portsOf(program.machine).free(port);
    },
  };
  const port = portsOf(program.machine).bind(options.port, {
    program,
    tls: options.tls,
    accept: (socket) => program.run(() => program.resources.has(resource) ? accept(socket) : socket.reset()),
  });
  program.resources.add(resource);
  return { port, close: () => program.call(resource.release) };
}

/** What a proxy does for a port at which nothing listens. */
function hangUp(network: Network, machine: Machine, tls: TlsOptions | undefined): Acceptor {
  return { program: new Program(network, machine), tls, accept: (socket) => socket.destroy() };
}

/** Opens a connection. TLS is not simulated, beyond that both ends must name the same CA. */
export function dial(program: Program, to: Endpoint, { signal, tls, ips }: DialOptions = {}): Promise<Connection> {
  const { network, machine } = program;
  const { timeline } = network;
  const name = `${to.host}:${to.port}`;
  const [ip] = ips ?? network.lookup(to.host);
  const giveUpAtMs = timeline.nowMs + DIAL_LIMIT_MS;

  return new Promise((resolve, reject) => {
    if (program.state === "crashed") return;
    let near: TcpSocket | undefined;
    const attempt = {
      release(): void {
        program.resources.delete(attempt);
        signal?.removeEventListener("abort", abort);
      },
    };
    const fail = (error: MusterError): void => {
      attempt.release();
      program.soon(() => reject(error), network.latencyMs());
    };
    const abort = (): void => {
      attempt.release();
      near?.destroy();
      program.soon(() => reject(abortError(`Dialling ${name}`, signal!)));
    };
    const knock = (): void => {
      if (!program.resources.has(attempt)) return;
      if (ip === undefined) return fail(new MusterError("unreachable", `${to.host} has no address`));
      const target = network.route(machine, ip);
      if (!target || !machine.reaches(target) || !target.reaches(machine)) {
        if (timeline.nowMs >= giveUpAtMs) return fail(new MusterError("unreachable", `${name} does not answer`));
        timeline.after(network.conditions.retransmit, knock);
        return;
      }
      const acceptor = portsOf(target).get(to.port) ?? (target.proxy && hangUp(network, target, tls));
      if (!acceptor || target.proxy === "down") return fail(new MusterError("refused", `Nothing listens at ${name}`));
      if (acceptor.tls?.ca !== tls?.ca) return fail(new MusterError("tls-failed", `${name} trusts another CA`));

      near = new TcpSocket(program, { host: ip, port: to.port });
      const from = { host: isLoopback(ip) ? ip : machine.ip, port: portsOf(machine).ephemeral() };
      const far = new TcpSocket(acceptor.program, from, true);
      near.peer = far;
      far.peer = near;
      program.soon(() => {
        if (!program.resources.has(attempt)) return;
        attempt.release();
        resolve(far.peer);
      }, network.latencyMs());
      acceptor.accept(far);
    };

    if (signal?.aborted) return abort();
    program.resources.add(attempt);
    signal?.addEventListener("abort", abort);
    const lookupMs = ips || ip === to.host ? 0 : network.conditions.lookupDelay;
    timeline.after(lookupMs + network.latencyMs(), knock);
  });
}
