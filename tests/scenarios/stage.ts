import { assertEquals } from "@std/assert";
import { concatBytes } from "../../src/base/bytes.ts";
import type { ChannelOptions, Limits } from "../../src/api/options.ts";
import type { Channel } from "../../src/channel/channel.ts";
import { checkHistory, type Host, Recorder, Simulator, type SimulatorOptions } from "../../src/testing/mod.ts";
import { type Control, encodeControl } from "../../src/wire/control.ts";
import { readFrame } from "../../src/wire/frame.ts";
import { framesOf, type Seen } from "../testing/soak/frames.ts";
import { queueLimits } from "../testing/soak/plan.ts";

/** The default of `timeouts.suspect`. Scenarios run with the default timeouts. */
export const SUSPECT_MS = 5000;
export const TRANSPORTS = ["tcp", "udp"] as const;
/** More than a message takes beyond its payload. */
const OVERHEAD_BYTES = 512;

export interface Actor {
  readonly name: string;
  readonly host: Host;
  readonly channel: Channel<typeof Recorder.messages>;
  readonly recorder: Recorder;
  /** What it delivered, as the sender's name and number: `"a0"`. */
  readonly got: string[];
  /** The views that it installed, as their members' names in order: `"abc"`. */
  readonly views: string[];
  readonly suspects: string[];
}

/** A frame on its way. */
export type Passing = Seen & { readonly sender: Actor; readonly receiver: Actor };

/** A scripted group whose members have one-letter names. Every story ends with `verify`. */
export class Stage {
  readonly sim: Simulator;
  readonly #options: ChannelOptions;
  readonly #actors: Actor[] = [];
  /** A window admits one send of any size, so the limits of the queues depend on it. */
  #largestSendBytes = 0;

  constructor(options: ChannelOptions = {}, simulation: SimulatorOptions = {}) {
    this.sim = new Simulator(simulation);
    this.#options = { transport: "udp", ...options };
  }

  /** Makes a member that has not connected. */
  add(name: string, options: ChannelOptions = {}, host: Host = this.sim.host({ name })): Actor {
    const channel = this.sim.channel({ ...this.#options, ...options, name, messages: Recorder.messages }, host);
    const actor: Actor = { name, host, channel, recorder: new Recorder(channel), got: [], views: [], suspects: [] };
    const send = actor.recorder.send.bind(actor.recorder);
    actor.recorder.send = (probe = {}) => {
      const sendBytes = (probe.batch ?? 1) * ((probe.bytes ?? 16) + OVERHEAD_BYTES);
      this.#largestSendBytes = Math.max(this.#largestSendBytes, sendBytes);
      return send(probe);
    };
    channel.on("probe", ({ from, data }) => void actor.got.push(from.name + Recorder.numberOf(data)));
    channel.watch("view", ({ members }) => void actor.views.push(members.map((member) => member.name).join("")));
    channel.watch("suspect", (member) => void actor.suspects.push(member.name));
    this.#actors.push(actor);
    return actor;
  }

  /** Connects members one after another, so that they rank in this order, and forgets the views on the way. */
  async form(names: string): Promise<Actor[]> {
    const actors: Actor[] = [];
    for (const name of names) {
      actors.push(this.add(name));
      await this.sim.run(actors.at(-1)!.channel.connect("play"));
      await this.together(actors);
    }
    await this.sim.advance(100);
    for (const { views } of actors) views.length = 0;
    return actors;
  }

  /** Waits until these members are in one view of exactly themselves. */
  together(actors: readonly Actor[], limit?: number): Promise<void> {
    const agrees = ({ channel }: Actor) =>
      channel.status === "connected" && channel.view.members.length === actors.length &&
      channel.view.id === actors[0].channel.view.id;
    return this.sim.until(() => actors.every(agrees), { limit, what: `a view of ${actors.map(({ name }) => name)}` });
  }

  crash(actor: Actor, how: "crash" | "powerOff" = "crash"): void {
    actor.recorder.crashed();
    this.sim[how](actor.host);
  }

  /** Takes up to `most` frames that pass `test` out of the network, into the returned list. */
  steal(test: (frame: Passing) => unknown, most = Infinity): Passing[] & { stop(): void } {
    const stolen: Passing[] = [];
    const stop = this.#sift((frame) =>
      stolen.length < most && test(frame) && stolen.push(frame) ? undefined : frame.frame
    );
    return Object.assign(stolen, { stop });
  }

  /** Lists the frames that pass `test` from now on, and lets them go by. */
  observe(test: (frame: Passing) => unknown): Passing[] {
    const seen: Passing[] = [];
    this.tamper((frame) => void (test(frame) && seen.push(frame)));
    return seen;
  }

  /** Replaces each frame for which `change` returns something: other bytes, or other fields of a control message. */
  tamper(change: (frame: Passing) => Uint8Array | object | false | undefined): () => void {
    return this.#sift((seen) => {
      const changed = change(seen);
      if (!changed || changed instanceof Uint8Array) return changed || seen.frame;
      const { frame, sender: _sender, receiver: _receiver, ...fields } = seen;
      const control = { ...fields, ...changed } as Control;
      return encodeControl(readFrame(frame), control, control);
    });
  }

  /** Lets stolen frames arrive after all. For UDP. */
  async release(frames: readonly Passing[]): Promise<void> {
    const host = this.sim.host();
    const socket = await this.sim.run(host.adapter.bindDatagram({ host: host.ip, port: 0 }, () => {}));
    for (const { frame, receiver } of frames) socket.send(frame, { host: receiver.host.ip, port: 7800 });
    await this.sim.advance(10);
  }

  /** Lets the running members converge, and checks every guarantee on all that happened. */
  async verify(): Promise<void> {
    const running = this.#actors.filter(({ host, channel }) =>
      host.state !== "crashed" && channel.status === "connected"
    );
    await this.together(running);
    await this.sim.until(() => running.every(({ recorder }) => recorder.isIdle()), { what: "empty queues" });
    const members = this.#actors.flatMap(({ recorder }) => recorder.members);
    const history = { members, quorum: this.#options.quorum, settled: true, queueLimits: this.#queueLimits() };
    assertEquals(checkHistory(history), []);
  }

  /** For G9: what the rules of flow control allow, by the highest limits that a member was given. */
  #queueLimits(): Record<string, number> {
    const limits = this.#actors.map(({ channel }) => channel.describe().limits);
    const highest = (name: keyof Limits) => Math.max(...limits.map((own) => own[name]));
    return queueLimits({ size: this.#actors.length, windowBytes: highest("windowBytes") }, {
      queueBytes: highest("queueBytes"),
      pendingCalls: highest("pendingCalls"),
      largestSendBytes: this.#largestSendBytes,
    });
  }

  /** `replace` gives what travels in the place of a frame, if anything. */
  #sift(replace: (frame: Passing) => Uint8Array | undefined): () => void {
    const at = (ip: string) => this.#actors.findLast(({ host }) => host.ip === ip);
    return this.sim.filter((packet) => {
      const [sender, receiver] = [at(packet.from.host), at(packet.to.host)];
      if (!sender || !receiver) return;
      const frames = framesOf(packet);
      const kept = frames.flatMap((seen) => replace({ ...seen, sender, receiver }) ?? []);
      if (frames.every(({ frame }, index) => frame === kept[index])) return;
      if (kept.length === 0 && packet.protocol === "udp") return "drop";
      return { bytes: concatBytes(kept) };
    });
  }
}
