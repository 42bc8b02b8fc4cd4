import type { Member } from "../../api/member.ts";
import type { RelayStats, SiteStats } from "../../api/sites.ts";
import type { Session } from "../../channel/session.ts";
import { msgpack } from "../../codec/msgpack.ts";
import { SITES_SCOPE } from "../../messaging/scopes/registry.ts";
import { isFresh } from "../../wire/ballot.ts";
import { Mode } from "../../wire/bundle.ts";
import type { Cut } from "../../wire/control.ts";
import { Encoding, Lane, MessageKind } from "../../wire/message.ts";
import type { ParcelReader } from "../../wire/parcel.ts";
import { Backlog } from "./backlog.ts";
import { Confirmations } from "./confirmations.ts";
import { type Control, decodeControl } from "./control.ts";
import { SiteEgress } from "./egress.ts";
import type { Gateway } from "./gateway.ts";
import { Handover } from "./handover.ts";
import { SiteIngress } from "./ingress.ts";
import { LocalGateway } from "./local_gateway.ts";
import { candidaciesOf, type SiteTable } from "./table.ts";

/**
 * One member's part in the relay between sites, for one connection.
 *
 * A gateway stands for election in its note, so the candidates change only at a cut, and at the same one everywhere.
 */
export class Sites {
  readonly egress: SiteEgress;
  readonly ingress: SiteIngress;
  readonly handover: Handover;
  readonly confirmations: Confirmations;
  /** By site. */
  readonly backlogs: Map<string, Backlog> = new Map();
  /** The ballot of the last cut that has arrived. */
  epoch = "";
  /** The master first. */
  candidates: readonly Member[] = [];
  /** That of the master, or of the last one. Absent while this member has known no gateway. */
  table: SiteTable | undefined;
  up: ReadonlySet<string> = new Set();
  /** Present while this member runs a bridge. */
  gatewayHost: LocalGateway | undefined;
  readonly #session: Session;
  #withoutSuccessor = false;

  constructor(session: Session) {
    this.#session = session;
    this.egress = new SiteEgress(session);
    this.ingress = new SiteIngress(session);
    this.handover = new Handover(session);
    this.confirmations = new Confirmations(session);
  }

  /** Whether this member is a candidate that has been handed the backlog. */
  get holdsAll(): boolean {
    return this.gatewayHost !== undefined && this.gatewayHost.listed && this.handover.done;
  }

  /** Whether the others have yet to learn that this member has started or stopped a bridge. */
  get needsCut(): boolean {
    return this.gatewayHost ? !this.gatewayHost.listed : this.candidates.includes(this.#session.self);
  }

  attach(gateway: Gateway): void {
    if (this.#session.stopped) return;
    this.gatewayHost = new LocalGateway(this.#session, gateway);
    if (this.candidates.length === 0) this.#adopt(gateway.table);
    this.#session.noteChanged();
  }

  detach(): void {
    const { self } = this.#session;
    this.gatewayHost?.hooks.stop();
    this.gatewayHost?.throttle(false);
    this.gatewayHost = undefined;
    for (const backlog of this.backlogs.values()) {
      for (const id of backlog.streams.keys()) if (id !== self.id) backlog.remove(id);
    }
    this.#session.noteChanged();
  }

  receiveCut(cut: Cut): void {
    const { roster, self } = this.#session;
    const { gatewayHost } = this;
    const candidacies = candidaciesOf(cut);
    this.epoch = cut.ballot;
    // A side without quorum has no master, so it acknowledges nothing that the other side would then miss.
    this.candidates = roster.view!.primary ? [...candidacies.keys()].map((id) => roster.get(id)!.member) : [];
    const [first] = candidacies.values();
    if (first) this.#adopt(first.table);
    if (!this.table) return;
    if (this.candidates.length === 0) this.#setUp([]);
    for (const backlog of this.backlogs.values()) backlog.epochEnded();
    this.ingress.epochEnded(cut);
    this.confirmations.epochEnded();
    this.egress.watchOrphans();
    if (!gatewayHost || candidacies.get(self.id)?.serial !== gatewayHost.candidacy.serial) {
      this.handover.restart(undefined);
    } else {
      const missed = cut.sides.filter(({ epoch, members }) =>
        !isFresh(epoch) && !(gatewayHost.listed && members.includes(self.id))
      );
      gatewayHost.listed = true;
      this.handover.restart(missed.flatMap(({ members }) => members));
    }
    gatewayHost?.hooks.changed();
  }

  /** Sends to one member, or to all. It needs no credit, and is read on arrival. */
  tell(control: Control, to?: string): void {
    const { outbox, stopped } = this.#session;
    if (stopped) return;
    outbox.write(outbox.window(SITES_SCOPE, Lane.system, to), Mode.fifo, {
      kind: MessageKind.event,
      type: this.epoch,
      number: 0,
      encoding: Encoding.msgpack,
      extras: undefined,
      payload: msgpack.encode(control),
    });
  }

  hear(from: Member, reader: ParcelReader): void {
    while (reader.next()) {
      const control = reader.type === this.epoch && decodeControl(reader.payload);
      if (control) this.#act(from, control);
    }
  }

  /** The first step of a gateway's leaving: it hands over what only it keeps. */
  async resign(): Promise<void> {
    const { clock, settings } = this.#session;
    this.#withoutSuccessor = !await this.gatewayHost!.drain(clock.now() + settings.timeouts.leave);
    this.detach();
  }

  /** The last step of any member's leaving: it reports those of its parcels that nobody will send. */
  abandon(): void {
    if (!this.#withoutSuccessor && this.candidates.some((member) => member !== this.#session.self)) return;
    for (const site of this.backlogs.keys()) {
      this.egress.abandon(site, "this member left before it was acknowledged, and no gateway stayed to send it");
    }
  }

  stop(): void {
    this.detach();
    this.egress.stop();
  }

  stats(): RelayStats | undefined {
    const { table, candidates, gatewayHost } = this;
    if (!table) return undefined;
    const sites = table.sites.map(({ name, via }): [string, SiteStats] => {
      const { bytes: backlogBytes, undelivered } = this.backlogs.get(name)!;
      const counts = gatewayHost?.hooks.countsOf(name) ??
        { behind: false, sentBytes: 0, resentBytes: 0, receivedBytes: 0 };
      return [name, { up: this.up.has(name), via, backlogBytes, ...counts, undelivered }];
    });
    return {
      role: !gatewayHost ? "member" : gatewayHost.master === gatewayHost.self ? "master" : "candidate",
      master: candidates[0]?.id,
      candidates: candidates.map(({ id }) => id),
      sites: Object.fromEntries(sites),
      links: gatewayHost?.hooks.links ?? {},
    };
  }

  #act(from: Member, control: Control): void {
    const { handover, gatewayHost } = this;
    switch (control.type) {
      case "status":
        return this.#setUp(control.up);
      case "trim":
        return this.egress.trim(control.site, control.upTo, control.lost);
      case "sync":
        // A member that is leaving waits for its streams to fall silent. Its goodbye ends the epoch, and so the wait.
        if (this.#session.refusal && !gatewayHost) return;
        return this.tell(
          { type: "synced", serial: control.serial, heir: this.holdsAll && !gatewayHost!.closing },
          from.id,
        );
      case "synced":
        return this.confirmations.answered(from.id, control.serial, control.heir);
      case "ask":
        if (control.donor === this.#session.self.id) this.tell(handover.pageAfter(control.after), from.id);
        return;
      case "page":
        if (!gatewayHost?.listed || handover.done) return;
        handover.receive(from.id, control);
        if (handover.done) gatewayHost.hooks.changed();
    }
  }

  #adopt(table: SiteTable): void {
    const names = table.sites.map(({ name }) => name);
    for (const site of this.backlogs.keys()) {
      if (names.includes(site)) continue;
      this.egress.abandon(site, "the master's bridge does not list that site");
      this.backlogs.delete(site);
    }
    for (const site of names) if (!this.backlogs.has(site)) this.backlogs.set(site, new Backlog());
    this.table = table;
    this.egress.warnOfStranded(table);
    this.#setUp([...this.up]);
  }

  #setUp(sites: readonly string[]): void {
    const { inbox } = this.#session;
    const [before, after] = [this.up, new Set(sites.filter((site) => this.backlogs.has(site)))];
    this.up = after;
    for (const site of before) if (!after.has(site)) inbox.announce({ kind: "site-down", site });
    for (const site of after) if (!before.has(site)) inbox.announce({ kind: "site-up", site });
  }
}
