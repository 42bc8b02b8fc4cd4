/** Real Socket.IO servers on the simulator. Only their connections to clients are made up, so that those can lose packets. */
import { EventEmitter } from "node:events";
import { Server } from "socket.io";
import { Decoder, Encoder } from "socket.io-parser";
import { createAdapter } from "../../src/integrations/socket_io/mod.ts";
import { stage } from "../blocks/stage.ts";

export const RECOVERY = { connectionStateRecovery: {} };

export function withEngine(io) {
  return io.bind(Object.assign(new EventEmitter(), { close() {} }));
}

export function serverOn(channel, serverOptions = {}, adapterOptions = undefined) {
  return withEngine(new Server({ ...serverOptions, adapter: createAdapter(channel, adapterOptions) }));
}

/** One server for each letter of `names`. */
export async function servers(names: string, serverOptions = {}, { adapter = undefined, channel = {} } = {}) {
  const world = await stage(names, (it) => serverOn(it, serverOptions, adapter), channel);
  await world.sim.advance(10);
  /** Connects a new client. */
  async function client(io, options = {}) {
    const made = new Client(options);
    await world.sim.run(made.connect(io));
    return made;
  }
  return { ...world, ios: world.blocks, client };
}

/** It buffers writes until a flush, as Engine.IO does. */
class BufferedConnection extends EventEmitter {
  #frames = [];

  write(frame) {
    this.#frames.push(frame);
    this.flush();
  }

  flush() {
    for (const frame of this.#frames.splice(0)) this.emit("frame", frame);
  }
}

/** It keeps offsets and buffers events as socket.io-client does. */
export class Client {
  /** The arguments of each event, without an offset. */
  events = [];
  /** What its server has written and it did not get. */
  lost = [];
  /** While it is set, what the server writes is lost. */
  deaf = false;
  /** Gives what to acknowledge an event with, or undefined for nothing. */
  answer = (..._args) => undefined;
  /** Without it, the server cannot hold back what it writes, as under uWebSockets.js. */
  buffered = false;
  connected = false;
  recovered = false;
  id;
  pid;
  offset;
  /** The server's side. */
  socket;
  #conn;
  #namespace;
  #parser;

  constructor({ namespace = "/", parser = { Decoder, Encoder } } = {}) {
    this.#namespace = namespace;
    this.#parser = parser;
  }

  get names() {
    return this.events.map(([name]) => name);
  }

  /** It leaves an earlier connection as it is, and gets nothing more from it. */
  connect(io) {
    const decoder = new this.#parser.Decoder();
    const conn = this.#conn = Object.assign(this.buffered ? new BufferedConnection() : new EventEmitter(), {
      protocol: 4,
      readyState: "open",
      request: { headers: {}, connection: {} },
      transport: { writable: true },
      close() {
        if (conn.readyState === "closed") return;
        conn.readyState = "closed";
        queueMicrotask(() => conn.emit("close", "transport close"));
      },
    });
    if (this.buffered) conn.on("frame", (frame) => decoder.add(frame));
    else conn.write = (frame) => decoder.add(frame);
    this.deaf = this.connected = false;
    io.engine.emit("connection", conn);
    return new Promise<void>((resolve) => {
      const early = [];
      conn.on("close", () => (this.#conn === conn && (this.connected = false), resolve()));
      decoder.on("decoded", (packet) => {
        if (this.deaf || this.#conn !== conn) return void (packet.type === 2 && this.lost.push(packet.data));
        if (packet.type === 2) return this.connected ? this.#take(packet) : early.push(packet);
        this.connected = packet.type === 0;
        if (this.connected) {
          this.recovered = this.pid !== undefined && this.pid === packet.data.pid;
          ({ sid: this.id, pid: this.pid } = packet.data);
          this.socket = io.of(this.#namespace).sockets.get(this.id);
          early.forEach((each) => this.#take(each));
        }
        resolve();
      });
      this.#send({ type: 0, data: { pid: this.pid, offset: this.offset } });
    });
  }

  emit(...data) {
    this.#send({ type: 2, data });
  }

  /** Its server sees the connection close. */
  drop() {
    this.#conn.close();
  }

  #take({ id, data }) {
    if (id === undefined && this.pid && typeof data.at(-1) === "string") this.offset = data.pop();
    this.events.push(data);
    const answer = id === undefined ? undefined : this.answer(...data);
    if (answer !== undefined) this.#send({ type: 3, id, data: [answer] });
  }

  #send(packet) {
    for (const frame of new this.#parser.Encoder().encode({ ...packet, nsp: this.#namespace })) {
      this.#conn.emit("data", frame);
    }
  }
}
