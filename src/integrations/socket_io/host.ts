/** What the adapter uses of Socket.IO's server, which types it as `any`. */

/** The `type` of a packet that carries an event. */
export const EVENT = 2;

export interface HostPacket {
  type: number;
  data: unknown[];
  nsp?: string;
  /** Present if the client is to acknowledge it. */
  id?: number;
}

export interface HostEncoder {
  encode(packet: HostPacket): unknown[];
}

export interface HostParser {
  readonly Decoder: new () => {
    on(event: "decoded", listener: (packet: HostPacket) => void): unknown;
    add(frame: unknown): void;
  };
}

export interface HostServer {
  readonly encoder: HostEncoder;
  readonly _opts: {
    readonly parser?: HostParser;
    readonly connectionStateRecovery?: { readonly maxDisconnectionDuration: number };
  };
}

export interface HostNamespace {
  readonly name: string;
  readonly server: HostServer;
  readonly sockets: ReadonlyMap<string, HostSocket>;
  _onServerSideEmit(args: unknown[]): void;
}

/** An Engine.IO socket, which a client's namespaces share. */
export interface HostConnection {
  readonly transport: {
    readonly socket?: { readonly subscribe?: unknown; readonly _socket?: { cork?(): void; uncork(): void } };
  };
  /** `flush` comes just before its packets are written. */
  on(event: "flush", listener: (packets: readonly unknown[]) => void): unknown;
  on(event: "data", listener: () => void): unknown;
  off(event: "data", listener: () => void): unknown;
  /** Hands the buffered packets to the transport, if that can take them. */
  flush?(): void;
  close(): unknown;
}

export interface HostSocket {
  readonly id: string;
  /** The secret by which the client recovers. Clients of Socket.IO 2 make no use of it. */
  readonly pid: string;
  readonly data: unknown;
  readonly rooms: ReadonlySet<unknown>;
  readonly handshake: Readonly<Record<string, unknown>>;
  readonly acks: Map<number, unknown>;
  readonly conn: HostConnection;
  packet(packet: HostPacket): void;
  _onclose(reason: string): void;
}
