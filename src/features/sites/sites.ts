/**
 * One member's part in the relay between sites, for one connection.
 *
 * A gateway stands for election in its note, so the candidates change only at a cut, and at the same one everywhere.
 */
import type { Member } from "../../api/member.ts";
import type { RelayStats, SiteStats } from "../../api/sites.ts";
import { msgpack } from "../../codec/msgpack.ts";
import { isFresh } from "../../wire/ballot.ts";
import { Mode } from "../../wire/bundle.ts";
import type { Cut } from "../../wire/control.ts";
import { Encoding, Lane, MessageKind } from "../../wire/message.ts";
import type { ParcelReader } from "../../wire/parcel.ts";
import type { Requester } from "../calls/requester.ts";
import type { Feature, FeatureParts } from "../feature.ts";
import { Backlog } from "./backlog.ts";
import { Confirmations } from "./confirmations.ts";
import { decodeControl, type SiteControl, SITES_SCOPE, type Tell } from "./control.ts";
import { SiteEgress } from "./egress.ts";
import type { Gateway } from "./gateway.ts";
import { Handover } from "./handover.ts";
import { SiteIngress } from "./ingress.ts";
import { LocalGateway } from "./local_gateway.ts";
import { SiteState } from "./site_state.ts";
import { candidaciesOf, type Candidacy, type SiteTable } from "./table.ts";

export interface SitesParts extends Omit<FeatureParts, "driver" | "sender" | "system"> {
  readonly requester: Pick<Requester, "receive" | "failAt">;
  readonly randomBytes: (length: number) => Uint8Array;
}

export class Sites implements Feature {
  readonly #parts: SitesParts;
  readonly #state = new SiteState();
  readonly #ingress: SiteIngress;
  readonly #handover: Handover;
  readonly #egress: SiteEgress;
  readonly #confirmations: Confirmations;
  /** Present while this member runs a bridge. */
  #gateway: LocalGateway | undefined;
  #withoutSuccessor = false;

  constructor(parts: SitesParts) {
    const shared = { ...parts, state: this.#state, tell: this.#tell };
    this.#parts = parts;
    this.#ingress = new SiteIngress(shared);
    this.#handover = new Handover({ ...shared, ingress: this.#ingress });
    this.#egress = parts.seams.router = new SiteEgress({ ...shared, handover: this.#handover });
    this.#confirmations = new Confirmations(shared);
    parts.receiver.divert(SITES_SCOPE, {
      hear: (from, reader) => this.#hear(from, reader),
      receive: (reader, account) => this.#ingress.receive(reader, account),
    });
  }

  /** Whether the others have yet to learn that this member has started or stopped a bridge. */
  get needsCut(): boolean {
    return this.#gateway ? !this.#gateway.listed : this.#state.candidates.includes(this.#parts.roster.self);
  }

  attach(gateway: Gateway): void {
    if (this.#parts.connection.stopped) return;
    const own = {
      state: this.#state,
      ingress: this.#ingress,
      handover: this.#handover,
      confirmations: this.#confirmations,
    };
    this.#gateway = this.#state.gateway = new LocalGateway({ ...this.#parts, ...own, tell: this.#tell }, gateway);
    if (this.#state.candidates.length === 0) this.#adopt(gateway.table);
    this.#parts.noteChanged();
  }

  detach(): void {
    const { self } = this.#parts.roster;
    this.#gateway?.hooks.stop();
    this.#gateway?.throttle(false);
    this.#gateway = this.#state.gateway = undefined;
    for (const backlog of this.#state.backlogs.values()) {
      for (const id of backlog.streams.keys()) if (id !== self.id) backlog.remove(id);
    }
    this.#parts.noteChanged();
  }

  note(): { readonly gateway: Candidacy } | undefined {
    return this.#gateway && { gateway: this.#gateway.candidacy };
  }

  onCut(cut: Cut): void {
    const { roster } = this.#parts;
    const { self } = roster;
    const gateway = this.#gateway;
    const candidacies = candidaciesOf(cut);
    this.#state.epoch = cut.ballot;
    // A side without quorum has no master, so it acknowledges nothing that the other side would then miss.
    this.#state.candidates = roster.view!.primary ? [...candidacies.keys()].map((id) => roster.get(id)!.member) : [];
    const [first] = candidacies.values();
    if (first) this.#adopt(first.table);
    if (!this.#state.table) return;
    if (this.#state.candidates.length === 0) this.#setUp([]);
    for (const backlog of this.#state.backlogs.values()) backlog.epochEnded();
    this.#ingress.epochEnded(cut);
    this.#confirmations.epochEnded();
    this.#egress.watchOrphans();
    if (!gateway || candidacies.get(self.id)?.serial !== gateway.candidacy.serial) {
      this.#handover.restart(undefined);
    } else {
      const missed = cut.sides.filter(({ epoch, members }) =>
        !isFresh(epoch) && !(gateway.listed && members.includes(self.id))
      );
      gateway.listed = true;
      this.#handover.restart(missed.flatMap(({ members }) => members));
    }
    gateway?.hooks.changed();
  }

  /** Waits until another candidate holds the backlog, or the sites that are up have acknowledged it. */
  async drain(timeoutMs: number, signal: AbortSignal | undefined): Promise<void> {
    await this.#gateway?.drain(this.#parts.clock.now() + timeoutMs, signal);
  }

  /** A gateway hands over what only it keeps. */
  handOver(): Promise<void> | undefined {
    const { clock, timeouts } = this.#parts;
    return this.#gateway?.drain(clock.now() + timeouts.leave).then((hasSuccessor) => {
      this.#withoutSuccessor = !hasSuccessor;
      this.detach();
    });
  }

  /** Reports those of this member's parcels that nobody will send. */
  onGoodbye(): void {
    if (!this.#withoutSuccessor && this.#state.candidates.some((member) => member !== this.#parts.roster.self)) return;
    for (const site of this.#state.backlogs.keys()) {
      this.#egress.abandon(site, "this member left before it was acknowledged, and no gateway stayed to send it");
    }
  }

  stop(): void {
    this.detach();
    this.#egress.stop();
  }

  stats(): RelayStats | undefined {
    const { table, candidates } = this.#state;
    const gateway = this.#gateway;
    if (!table) return undefined;
    const sites = table.sites.map(({ name, via }): [string, SiteStats] => {
      const { bytes: backlogBytes, undelivered } = this.#state.backlogs.get(name)!;
      const counts = gateway?.hooks.countsOf(name) ??
        { behind: false, sentBytes: 0, resentBytes: 0, receivedBytes: 0 };
      return [name, { up: this.#state.up.has(name), via, backlogBytes, ...counts, undelivered }];
    });
    return {
      role: !gateway ? "member" : gateway.master === gateway.self ? "master" : "candidate",
      master: candidates[0]?.id,
      candidates: candidates.map(({ id }) => id),
      sites: Object.fromEntries(sites),
      links: gateway?.hooks.links ?? {},
    };
  }

  readonly #tell: Tell = (control, to) => {
    const { outbox, connection } = this.#parts;
    if (connection.stopped) return;
    outbox.write(outbox.window(SITES_SCOPE, Lane.system, to), Mode.fifo, {
      kind: MessageKind.event,
      type: this.#state.epoch,
      number: 0,
      encoding: Encoding.msgpack,
      extras: undefined,
      payload: msgpack.encode(control),
    });
  };

  #hear(from: Member, reader: ParcelReader): void {
    while (reader.next()) {
      const control = reader.type === this.#state.epoch && decodeControl(reader.payload);
      if (control) this.#act(from, control);
    }
  }

  #act(from: Member, control: SiteControl): void {
    const [handover, gateway] = [this.#handover, this.#gateway];
    switch (control.type) {
      case "status":
        return this.#setUp(control.up);
      case "trim":
        return this.#egress.trim(control.site, control.upTo, control.lost);
      case "sync":
        // A member that is leaving waits for its streams to fall silent. Its goodbye ends the epoch, and so the wait.
        if (this.#parts.connection.refusal && !gateway) return;
        return this.#tell(
          { type: "synced", serial: control.serial, heir: handover.holdsAll && !gateway!.closing },
          from.id,
        );
      case "synced":
        return this.#confirmations.answered(from.id, control.serial, control.heir);
      case "ask":
        if (control.donor === this.#parts.roster.self.id) this.#tell(handover.pageAfter(control.after), from.id);
        return;
      case "page":
        if (!gateway?.listed || handover.done) return;
        handover.receive(from.id, control);
        if (handover.done) gateway.hooks.changed();
    }
  }

  #adopt(table: SiteTable): void {
    const names = table.sites.map(({ name }) => name);
    for (const site of this.#state.backlogs.keys()) {
      if (names.includes(site)) continue;
      this.#egress.abandon(site, "the master's bridge does not list that site");
      this.#state.backlogs.delete(site);
    }
    for (const site of names) if (!this.#state.backlogs.has(site)) this.#state.backlogs.set(site, new Backlog());
    this.#state.table = table;
    this.#egress.warnOfStranded(table);
    this.#setUp([...this.#state.up]);
  }

  #setUp(sites: readonly string[]): void {
    const { inbox } = this.#parts;
    const [before, after] = [this.#state.up, new Set(sites.filter((site) => this.#state.backlogs.has(site)))];
    this.#state.up = after;
    for (const site of before) if (!after.has(site)) inbox.announce({ kind: "site-down", site });
    for (const site of after) if (!before.has(site)) inbox.announce({ kind: "site-up", site });
  }
}
