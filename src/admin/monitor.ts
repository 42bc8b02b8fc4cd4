import { EventLog } from "./event_log.ts";
import { problemsOf } from "./problems.ts";
import { rolesOf } from "./roles.ts";
import { Sampler } from "./sampler.ts";
import { type AdminStatus, type Monitored, viewOf } from "./status.ts";

/** Watches a channel for the rest of its life, and gives an account of it at any time. */
export class Monitor {
  readonly log: EventLog;
  readonly sampler: Sampler;
  readonly #channel: Monitored;

  constructor(channel: Monitored) {
    this.#channel = channel;
    this.log = new EventLog(channel);
    this.sampler = new Sampler(channel);
  }

  /** False when only a restart, or the program's own `connect`, can help. */
  get alive(): boolean {
    const { status } = this.#channel;
    return status !== "closed" && !(status === "open" && this.log.lostTo);
  }

  get ready(): boolean {
    return viewOf(this.#channel)?.primary ?? false;
  }

  status(): AdminStatus {
    const channel = this.#channel;
    const view = viewOf(channel);
    const stats = channel.stats();
    return {
      time: Date.now(),
      cluster: channel.cluster,
      status: channel.status,
      ready: this.ready,
      problems: problemsOf(channel, stats, this.log, this.sampler),
      self: view && channel.self,
      view: view && {
        id: view.id,
        seq: view.seq,
        quorum: view.quorum,
        primary: view.primary,
        members: view.members.map((member) => ({
          ...member,
          roles: rolesOf(member, view, stats),
          suspected: this.log.isSuspected(member),
        })),
      },
      changes: this.log.changes,
      stats,
      settings: channel.describe(),
    };
  }
}
