/**
 * The adapter of one namespace. It extends the in-memory one and not `ClusterAdapter`, which swallows a failed publish,
 * delivers locally only after it, and counts answers without knowing whose they are.
 */
import { Adapter, type BroadcastOptions, type Session } from "socket.io-adapter";
import { LONGEST_TIMER_MS } from "../../base/checks.ts";
import { MusterError, reasonOf } from "../../base/errors.ts";
import { clockOf } from "../../blocks/common/scopes.ts";
import { corkRuns } from "./corking.ts";
import { EVENT, type HostEncoder, type HostNamespace, type HostPacket, type HostSocket } from "./host.ts";
import type { Answerer, LinkedNamespace, ServerLink } from "./link.ts";
import {
  type Broadcast,
  LOCAL,
  type RoomName,
  roomNames,
  type ServerCommand,
  type SocketCommand,
  UNCOMPRESSED,
  VOLATILE,
} from "./messages.ts";
import { traceOf } from "./missed_commands.ts";
import { Resumptions } from "./resumptions.ts";
import { type ArgumentCodec, codecOf, type Frames } from "./values.ts";

/** An event whose arguments are JSON already. They are parsed only if a listener of outgoing packets asks for them. */
class JsonPacket {
  readonly type = EVENT;
  readonly json: string;
  #data: unknown[] | undefined;

  constructor(json: string, data?: unknown[]) {
    this.json = json;
    this.#data = data;
  }

  get data(): unknown[] {
    return this.#data ??= JSON.parse(this.json);
  }
}

export class NamespaceAdapter extends Adapter implements LinkedNamespace {
  /** The ids of the open requests, and of the broadcasts that wait for acknowledgements. */
  readonly requests: Set<number> = new Set();
  readonly ackRequests: Set<number> = new Set();
  readonly #host: HostNamespace;
  readonly #link: ServerLink;
  readonly #codec: ArgumentCodec;
  readonly #resumptions: Resumptions | undefined;
  /** Each ends an answer that another server waits for. */
  readonly #owed = new Set<() => void>();
  #count: Promise<number> | undefined;

  constructor(host: HostNamespace, link: ServerLink) {
    super(host);
    this.#host = host;
    this.#link = link;
    this.#codec = codecOf(host.server);
    this.#resumptions = link.recovery && new Resumptions(host, link.recovery, this.#codec);
    const prefix = host.name === "/" ? `${EVENT}` : `${EVENT}${host.name},`;
    const encoder: HostEncoder = {
      encode: (packet) => packet instanceof JsonPacket ? [prefix + packet.json] : host.server.encoder.encode(packet),
    };
    Object.assign(this, { encoder });
  }

  /** The last namespace closes the link. */
  override close(): void {
    const { namespaces, requests } = this.#link;
    if (namespaces.get(this.#host.name) !== this) return;
    namespaces.delete(this.#host.name);
    this.abandon();
    const error = new MusterError("closed", "The namespace was closed before all servers had answered");
    for (const id of [...this.requests, ...this.ackRequests]) requests.end(id, error);
    if (namespaces.size === 0) this.#link.close();
  }

  /** The same throughout a turn, since Socket.IO compares it with the reports of the `broadcastWithAck` before. */
  override serverCount(): Promise<number> {
    if (!this.#count) queueMicrotask(() => this.#count = undefined);
    return this.#count ??= this.#link.servers.count();
  }

  override broadcast(packet: HostPacket, options: BroadcastOptions): void {
    const { recovery } = this.#link;
    const flags = flagsOf(options);
    // With recovery `socket.emit` comes here, and an acknowledgement's id means nothing at another server.
    if (packet.id !== undefined || (flags & LOCAL && !recovery)) return super.broadcast(packet, options);
    const [rooms, except] = [roomNames(options.rooms), roomNames(options.except)];
    const addressee = recovery && rooms.length === 1 && this.#host.sockets.get(rooms[0] as string);
    if (addressee) recovery.own.compare(addressee);
    const broadcast: Broadcast = [this.#host.name, 0, rooms, except, flags, this.#codec.encode(packet.data)];
    this.#deliver(broadcast, options, this.#link.broadcast(broadcast), packet.data);
  }

  /** The clients' count is reported only at the end, since those of a server that dies are no longer awaited. */
  override broadcastWithAck(
    packet: HostPacket,
    options: BroadcastOptions,
    reportCount: (clients: number) => void,
    ack: (response: unknown) => void,
  ): void {
    const servers = this.serverCount();
    let [responses, unfinished] = [0, 2];
    const respond = (response: unknown): void => (responses++, ack(response));
    const finish = (): void => {
      if (--unfinished > 0) return;
      servers.then((count) => Array.from({ length: count }, (_, index) => reportCount(index === 0 ? responses : 0)));
    };
    if (options.flags?.local) finish();
    else {
      const timeout = options.flags?.timeout ?? 0;
      const frames = this.#codec.encode(packet.data);
      const command = { kind: "emit", ...filterOf(options), flags: flagsOf(options), frames, timeout } as const;
      this.#link.request(this.#host.name, command, timeout, this.ackRequests, {
        value: (frames) => respond(this.#codec.decode(frames)[0]),
        // Socket.IO has a timer of its own, and no way to pass on any other error.
        end: (error) => !error ? finish() : error.code !== "timeout" && this.#link.failed(error),
      });
    }
    this.#emitWithAck(packet, options, respond, finish);
  }

  override addSockets(options: BroadcastOptions, rooms: string[]): void {
    this.#command(options, { kind: "join", ...filterOf(options), targets: roomNames(rooms) });
    super.addSockets(options, rooms);
  }

  override delSockets(options: BroadcastOptions, rooms: string[]): void {
    this.#command(options, { kind: "leave", ...filterOf(options), targets: roomNames(rooms) });
    super.delSockets(options, rooms);
  }

  override disconnectSockets(options: BroadcastOptions, close: boolean): void {
    this.#command(options, { kind: "disconnect", ...filterOf(options), close: Boolean(close) });
    super.disconnectSockets(options, close);
  }

  override async fetchSockets(options: BroadcastOptions): Promise<unknown[]> {
    const local = super.fetchSockets(options);
    if (options.flags?.local) return local;
    const remote: Frames[] = [];
    await new Promise<void>((resolve, reject) => {
      this.#link.request(
        this.#host.name,
        { kind: "fetch", ...filterOf(options) },
        options.flags?.timeout,
        this.requests,
        {
          value: (frames) => remote.push(frames),
          end: (error) => error ? reject(error) : resolve(),
        },
      );
    });
    return [...await local, ...remote.flatMap((frames) => this.#codec.decode(frames))];
  }

  override serverSideEmit(args: unknown[]): void {
    const ack = args.at(-1);
    const frames = this.#codec.encode(typeof ack === "function" ? args.slice(0, -1) : args);
    if (typeof ack !== "function") return this.#link.command(this.#host.name, { kind: "server-emit", frames });
    const responses: unknown[] = [];
    this.#link.request(this.#host.name, { kind: "server-emit", frames }, undefined, this.requests, {
      value: (frames) => responses.push(this.#codec.decode(frames)[0]),
      end: (error) => queueMicrotask(() => ack(error ?? null, responses)),
    });
  }

  override addAll(id: string, rooms: Set<string>): void {
    const socket = this.#host.sockets.get(id);
    if (socket) {
      corkRuns(socket.conn);
      this.#resumptions?.joining(socket, rooms);
    }
    super.addAll(id, rooms);
  }

  override del(id: string, room: string): void {
    this.#resumptions?.leaving(id, room);
    super.del(id, room);
  }

  override delAll(id: string): void {
    this.#resumptions?.ended(id, false);
    super.delAll(id);
  }

  override persistSession({ sid }: { sid: string }): void {
    this.#resumptions?.ended(sid, true);
  }

  override async restoreSession(pid: string, offset: string): Promise<Session> {
    return (await this.#resumptions?.restore(pid, offset) ?? null) as Session;
  }

  deliver(broadcast: Broadcast, offset: string | undefined): void {
    const [, , rooms, except, flags] = broadcast;
    this.#deliver(broadcast, optionsOf({ rooms, except }, flags), offset);
  }

  obey(command: ServerCommand, answer: Answerer | undefined): void {
    switch (command.kind) {
      case "join":
        return super.addSockets(optionsOf(command), command.targets as string[]);
      case "leave":
        return super.delSockets(optionsOf(command), command.targets as string[]);
      case "disconnect":
        return super.disconnectSockets(optionsOf(command), command.close);
      case "fetch":
        return answer && this.#describeSockets(optionsOf(command), answer);
      case "emit":
        return answer && this.#emitFor(command, answer);
      case "server-emit":
        return this.#serverEmitFor(this.#codec.decode(command.frames), answer);
    }
  }

  abandon(): void {
    for (const finish of this.#owed) finish();
  }

  raise(error: MusterError): void {
    if (this.listenerCount("error") > 0) this.emit("error", error);
  }

  /** `args` are the arguments as they were emitted, if that was here. */
  #deliver(broadcast: Broadcast, options: BroadcastOptions, offset: string | undefined, args?: unknown[]): void {
    if (!this.#hasSocketsIn(options.rooms)) return;
    const [, , , , flags, frames] = broadcast;
    if (typeof frames === "string" && offset === undefined) {
      return super.broadcast(new JsonPacket(frames, args), options);
    }
    if (typeof frames === "string" && !(flags & VOLATILE)) {
      return super.broadcast(new JsonPacket(`${frames.slice(0, -1)},"${offset}"]`, args && [...args, offset]), options);
    }
    const data = args ?? this.#codec.decode(frames);
    // A volatile packet has no offset, but the client would take its last argument for one if that is a string.
    const hasOffset = offset !== undefined && (!(flags & VOLATILE) || typeof data.at(-1) === "string");
    super.broadcast({ type: EVENT, data: hasOffset ? [...data, offset] : data }, options);
  }

  #hasSocketsIn(rooms: ReadonlySet<string>): boolean {
    for (const room of rooms) if (this.rooms.has(room)) return true;
    return rooms.size === 0 && this.sids.size > 0;
  }

  #command(options: BroadcastOptions, command: SocketCommand): void {
    const isLocal = Boolean(options.flags?.local);
    if (!isLocal) this.#link.command(this.#host.name, command);
    // The trace follows its command, so a server whose offset covers the trace has obeyed.
    if (this.#link.recovery) this.#link.broadcast(traceOf(this.#host.name, command, isLocal));
  }

  /** Emits to this server's clients, and calls `finish` once all have acknowledged. */
  #emitWithAck(
    packet: HostPacket,
    options: BroadcastOptions,
    respond: (response: unknown) => void,
    finish: () => void,
  ): void {
    let awaited = 0;
    super.broadcastWithAck(packet, options, (count) => (awaited = count) === 0 && finish(), (response) => {
      respond(response);
      if (--awaited === 0) finish();
    });
  }

  #emitFor(command: ServerCommand & { kind: "emit" }, answer: Answerer): void {
    const packet: HostPacket = { type: EVENT, data: this.#codec.decode(command.frames) };
    const finish = this.#owe(answer, command.timeout, () => {
      for (const { acks } of this.#host.sockets.values()) acks.delete(packet.id!);
    });
    const respond = (response: unknown): void => this.#answerWith(answer, response);
    this.#emitWithAck(packet, optionsOf(command, command.flags), respond, finish);
  }

  #serverEmitFor(args: unknown[], answer: Answerer | undefined): void {
    if (!answer) return this.#host._onServerSideEmit(args);
    const finish = this.#owe(answer, this.#link.requestLimitMs);
    this.#host._onServerSideEmit([...args, (response: unknown) => {
      if (!this.#owed.has(finish)) return;
      this.#answerWith(answer, response);
      finish();
    }]);
  }

  #describeSockets(options: BroadcastOptions, answer: Answerer): void {
    const sockets: unknown[] = [];
    // `fetchSockets` would answer a moment later, out of the order of the requests.
    (this as unknown as { apply(options: BroadcastOptions, visit: (socket: HostSocket) => void): void })
      .apply(options, ({ id, handshake: { sessionStore: _, ...handshake }, rooms, data }) => {
        sockets.push({ id, handshake, rooms: [...rooms], data });
      });
    answer("done", this.#codec.encode(sockets));
  }

  #answerWith(answer: Answerer, response: unknown): void {
    try {
      answer("more", this.#codec.encode(response === undefined ? [] : [response]));
    } catch (cause) {
      answer("failed", reasonOf(cause));
    }
  }

  /** Says that more will come. Returns the function that says that it has, unless the asker has given up by then. */
  #owe(answer: Answerer, timeoutMs: number, onExpiry?: () => void): () => void {
    const cancel = clockOf(this.#link.scope).after(Math.min(timeoutMs, LONGEST_TIMER_MS), () => {
      this.#owed.delete(finish);
      onExpiry?.();
    });
    const finish = (): void => {
      cancel();
      if (this.#owed.delete(finish)) answer("done");
    };
    this.#owed.add(finish);
    answer("more");
    return finish;
  }
}

function flagsOf({ flags = {} }: BroadcastOptions): number {
  return (flags.volatile ? VOLATILE : 0) | (flags.compress === false ? UNCOMPRESSED : 0) | (flags.local ? LOCAL : 0);
}

function filterOf({ rooms, except }: BroadcastOptions): { rooms: RoomName[]; except: RoomName[] } {
  return { rooms: roomNames(rooms), except: roomNames(except) };
}

function optionsOf({ rooms, except }: { rooms: RoomName[]; except: RoomName[] }, flags = 0): BroadcastOptions {
  return {
    rooms: new Set(rooms as string[]),
    except: new Set(except as string[]),
    flags: { volatile: Boolean(flags & VOLATILE), compress: !(flags & UNCOMPRESSED) },
  };
}
