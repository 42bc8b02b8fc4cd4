import { MusterError } from "../../errors.ts";
import { type Deferred, deferred } from "../../waiting.ts";
import { isFresh } from "../../wire/ballot.ts";
import type { Cut } from "../../wire/control.ts";
import { WIRE_LIMITS } from "../../wire/limits.ts";
import type { View } from "../api/member.ts";
import type { Session } from "../session.ts";
import type { Holder } from "./copies.ts";
import { decodeNote, encodeNote } from "./note.ts";
import { type Assignment, planScope } from "./plan.ts";
import { Snapshots } from "./snapshots.ts";
import { Transfer } from "./transfer.ts";

/**
 * State transfer for all scopes of one connection.
 *
 * States are captured and set only at a cut, the one point that all members agree on: those of a side have delivered
 * the same multicasts before it, and none that come after. Whoever needs a state between view changes asks for a cut.
 */
export class States {
  readonly snapshots: Snapshots;
  /** Resolves once every scope has its first state and view. */
  readonly ready: Deferred = deferred();
  readonly #session: Session;
  #isReady = false;
  #noteChanged = true;
  /** When this member last woke from a stall, and whether it then lost members. */
  #stall: { readonly at: number; excluded: boolean } | undefined;

  constructor(session: Session) {
    this.#session = session;
    this.snapshots = new Snapshots(session.settings.limits.messageBytes);
  }

  noteChanged(): void {
    this.#noteChanged = true;
    this.#session.driver.wake();
  }

  /** Gives the protocol this member's note, if that has changed. True if it has. */
  publish(): boolean {
    if (!this.#noteChanged) return false;
    this.#noteChanged = false;
    const { core, inbox, sites, clock, settings } = this.#session;
    const stall = this.#stall;
    const stalled = stall !== undefined && (stall.excluded || clock.now() - stall.at < settings.timeouts.suspect);
    const replicas = [...inbox.mailboxes.values()].map(({ replica }) => replica);
    const note = encodeNote(replicas.flatMap((replica) => replica.note(stalled) ?? []), sites.seat?.candidacy);
    if (note.length > WIRE_LIMITS.noteBytes) {
      throw new MusterError(
        "too-large",
        "This member has too many scopes with state: keep more in each, or shorten names",
      );
    }
    core.setNote(core.ballot, note);
    if (!isFresh(core.ballot) && (sites.needsCut || replicas.some((replica) => replica.needsCut))) core.requestCut();
    return true;
  }

  stalled(): void {
    this.#stall = { at: this.#session.clock.now(), excluded: this.#stall?.excluded ?? false };
    this.noteChanged();
  }

  viewChanged(view: View): void {
    const { clock, settings } = this.#session;
    const stall = this.#stall;
    if (view.merged) this.#stall = undefined;
    else if (stall && view.left.length > 0 && clock.now() - stall.at < 2 * settings.timeouts.suspect) {
      stall.excluded = true;
    }
    this.snapshots.sweep(view);
  }

  /** Plans each scope's part in a cut that has arrived, and puts its barrier in the scope's mailbox. */
  receiveCut(cut: Cut): void {
    const { inbox, self, roster } = this.#session;
    const epoch = cut.ballot;
    this.noteChanged();
    for (const [scope, holders] of holdersByScope(cut)) {
      const own = holders.find(({ member }) => member.id === self.id);
      if (!own) continue;
      const plan = planScope(epoch, holders, roster.view!.quorum);
      const captures = [...readersOf(self.id, plan)].map(([name, readers]) => {
        return { name, capture: this.snapshots.offer({ epoch, scope, name }, readers) };
      });
      const mailbox = inbox.mailboxes.get(scope);
      const capture = (usable: boolean): void => {
        for (const { name, capture } of captures) capture(usable ? mailbox?.namespace.states.get(name) : undefined);
      };
      const assignment = plan.get(self.id)!;
      if (mailbox?.replica.serial === own.note.serial) {
        if (assignment.lost) mailbox.disown(self.id);
        inbox.post(mailbox, mailbox.replica.plan(epoch, own.side.epoch, own.note, assignment, capture));
      } else {
        capture(false);
        new Transfer(this.#session, { name: scope, states: new Map() }, epoch, assignment.sources).cancel();
      }
    }
  }

  readinessChanged(): void {
    const { inbox } = this.#session;
    if (this.#isReady || ![...inbox.mailboxes.values()].every(({ namespace }) => namespace.view)) return;
    this.#isReady = true;
    this.ready.resolve();
    inbox.interrupt();
  }

  /** A scope could not get its first state. True if that fails `connect`. */
  failed(error: MusterError): boolean {
    this.ready.reject(error);
    return !this.#isReady;
  }

  stop(error: MusterError): void {
    this.ready.reject(error);
    this.snapshots.sweep();
    for (const { replica } of this.#session.inbox.mailboxes.values()) replica.close(error);
  }
}

function holdersByScope({ members, notes, agesMs, sides }: Cut): Map<string, Holder[]> {
  const holders = new Map<string, Holder[]>();
  members.forEach((member, rank) => {
    const side = sides.find((candidate) => candidate.members.includes(member.id));
    if (!side) return;
    for (const note of decodeNote(notes[rank])) {
      holders.set(note.scope, [...holders.get(note.scope) ?? [], { member, ageMs: agesMs[rank], side, note }]);
    }
  });
  return holders;
}

/** By state name, the members that will read it from `provider`. */
function readersOf(provider: string, plan: ReadonlyMap<string, Assignment>): Map<string, string[]> {
  const readers = new Map<string, string[]>();
  for (const [reader, { sources }] of plan) {
    for (const { name, providers } of sources) {
      if (providers.includes(provider)) readers.set(name, [...readers.get(name) ?? [], reader]);
    }
  }
  return readers;
}
