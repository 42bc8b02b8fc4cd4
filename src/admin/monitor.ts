/** Watches a channel for the rest of its life, and gives an account of it at any time. */
import { actorsStatusOf } from "./actors.ts";
import { blocksStatusOf, storageStatusOf } from "./blocks.ts";
import { bottlenecksOf } from "./bottlenecks.ts";
import { EventLog } from "./event_log.ts";
import { FlowReports } from "./flow_reports.ts";
import { problemsOf } from "./problems.ts";
import { rolesOf } from "./roles.ts";
import { Sampler } from "./sampler.ts";
import { type AdminStatus, type Monitored, viewOf } from "./status.ts";

const monitors = new WeakMap<Monitored, Monitor>();

export class Monitor {
  readonly log: EventLog;
  readonly sampler: Sampler;
  readonly #channel: Monitored;
  readonly #reports: FlowReports;

  /** A channel has one monitor however many apps serve it, since the scope of its reports can be opened only once. */
  static of(channel: Monitored): Monitor {
    if (!monitors.has(channel)) monitors.set(channel, new Monitor(channel));
    return monitors.get(channel)!;
  }

  private constructor(channel: Monitored) {
    this.#channel = channel;
    this.log = new EventLog(channel);
    this.#reports = new FlowReports(channel, (from, { evicted }) => this.log.noteEvictions(from, evicted));
    this.sampler = new Sampler(channel, () => this.#reports.publish(this.sampler.flow));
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
    const { log, sampler } = this;
    const channel = this.#channel;
    const view = viewOf(channel);
    const stats = channel.stats();
    const bottlenecks = view ? bottlenecksOf(view, this.#reports.current) : [];
    if (view) log.noteEvictions(channel.self, stats.evicted);
    return {
      time: Date.now(),
      cluster: channel.cluster,
      status: channel.status,
      ready: this.ready,
      problems: problemsOf(channel, { stats, log, sampler, bottlenecks }),
      self: view && channel.self,
      view: view && {
        id: view.id,
        seq: view.seq,
        quorum: view.quorum,
        primary: view.primary,
        members: view.members.map((member) => ({
          ...member,
          roles: rolesOf(member, view, stats),
          suspected: log.isSuspected(member),
          slow: bottlenecks.some(({ slow }) => slow === member),
        })),
      },
      changes: log.changes,
      discards: log.discards,
      blocks: blocksStatusOf(channel, view),
      storage: storageStatusOf(channel),
      actors: actorsStatusOf(stats),
      stats,
      settings: channel.describe(),
    };
  }
}
