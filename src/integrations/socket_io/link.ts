import type { Member } from "../../api/member.ts";
import { MusterError, reasonOf } from "../../base/errors.ts";
import { clockOf, openScope, type Parent } from "../../blocks/common/scopes.ts";
import { Failures } from "../common/failures.ts";
import {
  type AdapterScope,
  type Broadcast,
  LOCAL,
  messages,
  methods,
  type ServerAnswer,
  type ServerCommand,
  TRACE,
  VOLATILE,
} from "./messages.ts";
import { type MemberCounts, Outbound } from "./outbound.ts";
import { Recovery, type RecoverySettings } from "./recovery.ts";
import { type RequestObserver, ServerRequests } from "./requests.ts";
import { Servers } from "./servers.ts";
import type { Frames } from "./values.ts";

const MOST_REQUESTS = 100_000;
const counts = new WeakMap<Parent, Map<string, MemberCounts>>();

export type Answerer = (status: ServerAnswer[1], frames?: Frames) => void;

/** The adapter of one namespace, as the link sees it. */
export interface LinkedNamespace {
  /** `offset` is what to add to the arguments, if anything. */
  deliver(broadcast: Broadcast, offset: string | undefined): void;
  obey(command: ServerCommand, answer: Answerer | undefined): void;
  /** This member has left the group. */
  abandon(): void;
  raise(error: MusterError): void;
}

export interface LinkSettings {
  readonly name: string;
  readonly requestsTimeout: number;
  readonly recovery: RecoverySettings | undefined;
}

/** One Socket.IO server's link to the others. All its namespaces share it, so that a namespace costs no traffic. */
export class ServerLink {
  readonly scope: AdapterScope;
  readonly recovery: Recovery | undefined;
  readonly servers: Servers;
  readonly requests: ServerRequests;
  readonly namespaces: Map<string, LinkedNamespace> = new Map();
  readonly #outbound: Outbound;
  readonly #requestsTimeout: number;
  /** The probe of this turn, since many requests may be overdue at once. */
  #probeId: number | undefined;

  constructor(parent: Parent, { name, requestsTimeout, recovery }: LinkSettings) {
    const scope = this.scope = openScope(parent, "socket.io", name, { messages, methods });
    const failures = new Failures((error) => {
      scope.report(error);
      this.namespaces.get("/")?.raise(error);
    });
    this.#requestsTimeout = requestsTimeout;
    this.#outbound = new Outbound(countsOf(parent, name), failures);
    this.requests = new ServerRequests(() => clockOf(scope), (anySilent) => this.#probe(anySilent));
    this.servers = new Servers(scope, (id) => this.requests.absent(id));
    this.recovery = recovery && new Recovery(scope, this.#outbound, failures, recovery);

    scope.on("broadcast", ({ from, data }) => this.#deliver(from, data));
    scope.on("command", ({ from, data }) => this.#obey(from, ...data));
    scope.on("answer", ({ from, data }) => this.requests.answered(from, data));
    scope.on("serving", ({ from, data }) => this.#heard(from, data));
    scope.watch("view", (view) => {
      this.recovery?.viewInstalled(view);
      this.servers.viewInstalled(view);
      if (view.joined.length > 0) this.#greet();
    });
    scope.watch("disconnected", () => this.#stop(new MusterError("not-connected", "The channel was disconnected")));
    scope.watch("closed", () => this.#stop(new MusterError("closed", "The adapter or its channel was closed")));
    if (scope.status !== "open") this.#greet();
  }

  /** Returns the offset for this server's clients, which get it at once, as they would without an adapter. */
  broadcast(broadcast: Broadcast): string | undefined {
    const { recovery } = this;
    const isKept = !(broadcast[4] & VOLATILE);
    recovery?.own.flush();
    try {
      if (isKept) broadcast[1] = this.#outbound.nextSeq(this.scope.self.id);
      const sent = this.scope.send("broadcast", broadcast);
      sent.catch(this.#outbound.failed);
      if (isKept) recovery?.sending(broadcast, sent);
    } catch (error) {
      this.#outbound.failed(error);
    }
    return recovery?.offset();
  }

  command(namespace: string, command: ServerCommand): void {
    this.scope.send("command", [namespace, 0, command]).catch(this.#outbound.failed);
  }

  /** Raises a failure that no caller can be told of. */
  failed(cause: unknown): void {
    this.#outbound.failed(cause);
  }

  /** `pending` holds the request's id while it is open. `timeoutMs` is the caller's own, which nothing extends. */
  request(
    namespace: string,
    command: ServerCommand,
    timeoutMs: number | undefined,
    pending: Set<number>,
    { value, end }: RequestObserver,
  ): void {
    let servers: Member[];
    try {
      if (this.scope.status === "closed") throw new MusterError("closed", "The adapter or its channel has been closed");
      if (this.requests.size >= MOST_REQUESTS) {
        throw new MusterError("overloaded", `${MOST_REQUESTS} requests already wait for other servers: await some`);
      }
      servers = this.servers.others;
    } catch (error) {
      return end(error as MusterError);
    }
    const id = this.#outbound.nextRequest();
    this.#probeId = undefined;
    this.recovery?.own.flush();
    this.scope.send("command", [namespace, id, command]).catch((error) => this.requests.end(id, error));
    pending.add(id);
    const deadlines = { timeoutMs: timeoutMs ?? this.#requestsTimeout, limitMs: timeoutMs ?? this.scope.timeouts.call };
    this.requests.open(id, servers, deadlines, { value, end: (error) => (pending.delete(id), end(error)) });
  }

  /** The longest that a request without a timeout of its own is awaited. */
  get requestLimitMs(): number {
    return Math.max(this.#requestsTimeout, this.scope.timeouts.call);
  }

  close(): void {
    // If this cannot leave, the others find out when a request is overdue.
    this.scope.send("serving", false).catch(() => {});
    this.scope.close();
  }

  /** Only a scope that is ready hears all that is multicast. */
  #greet(): void {
    const ready = this.scope.ready().then(() => {
      if (this.scope.status === "closed") return;
      this.recovery?.start();
      this.scope.send("serving", true).catch(() => {});
    });
    this.servers.survey(ready);
  }

  #heard(from: Member, serving: boolean): void {
    this.servers.heard(from.id, serving);
    if (serving && this.requests.awaits(from.id)) this.#probe(false);
  }

  /** Has every server say that it lives. With `survey`, also finds those that closed without a word. */
  #probe(survey: boolean): number {
    if (this.#probeId !== undefined) return this.#probeId;
    const id = this.#probeId = this.#outbound.nextRequest();
    queueMicrotask(() => this.#probeId = undefined);
    if (survey) this.servers.survey();
    // Without it the requests end at their limit.
    this.scope.send("command", ["", id, { kind: "probe" }]).catch(() => {});
    return id;
  }

  #deliver(from: Member, broadcast: Broadcast): void {
    const { recovery } = this;
    recovery?.own.flush();
    if (broadcast[1] > 0) recovery?.delivered(from.id, broadcast);
    if (broadcast[4] & (LOCAL | TRACE) || from.id === this.scope.self.id) return;
    this.namespaces.get(broadcast[0])?.deliver(broadcast, recovery?.offset());
  }

  #obey(from: Member, name: string, request: number, command: ServerCommand): void {
    if (from.id === this.scope.self.id) return;
    const send = (...answer: Parameters<Answerer>): Promise<void> =>
      this.scope.send("answer", [request, ...answer], { to: from });
    const fail = (cause: unknown): void => void send("failed", reasonOf(cause)).catch(() => {});
    const answer: Answerer = (status, frames) => void send(status, frames).catch(fail);
    if (command.kind === "probe") return answer("probed");
    const namespace = this.namespaces.get(name);
    if (request === 0) return namespace?.obey(command, undefined);
    if (!namespace) return answer("done");
    try {
      namespace.obey(command, answer);
    } catch (cause) {
      fail(cause);
      throw cause;
    }
  }

  #stop(error: MusterError): void {
    this.recovery?.stop();
    this.servers.reset();
    for (const namespace of this.namespaces.values()) namespace.abandon();
    this.requests.endAll(error);
  }
}

function countsOf(parent: Parent, name: string): MemberCounts {
  const byName = counts.get(parent) ?? new Map<string, MemberCounts>();
  if (!byName.has(name)) counts.set(parent, byName.set(name, { member: "", seq: 0, request: 0 }));
  return byName.get(name)!;
}
