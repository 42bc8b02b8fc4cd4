/** The parts of one member's core, with no network: a test hands them what would have arrived. */
import { Meter } from "../../src/messaging/meter.ts";
import { Context } from "../../src/protocol/common/context.ts";
import { type Epoch, makeEpoch } from "../../src/protocol/common/epoch.ts";
import { Traffic } from "../../src/protocol/streams/traffic.ts";
import { makeBallot } from "../../src/wire/ballot.ts";
import type { EpochSide, MemberInfo, SignedReport } from "../../src/wire/control.ts";

export const BALLOT: string = makeBallot(9, "a");

/** A capital letter is an observer. */
export function info(id: string, quorum = 0): MemberInfo {
  return { id, name: id, address: id, meta: new Uint8Array(), observer: id < "a", quorum };
}

export function epochOf(ids: string, { counter = 1, seq = 1, quorum = 0 } = {}): Epoch {
  const view = { id: `${counter}-${ids[0]}`, seq, creator: ids[0] };
  return makeEpoch(makeBallot(counter, ids[0]), view, [...ids].map((id) => info(id, quorum)));
}

export function report(
  { ballot, view, members, ranks, quorum, primary }: Epoch,
  id: string,
  fields = {},
): SignedReport {
  const rank = ranks.get(id)!;
  return {
    ...{ type: "report", ballot: BALLOT, to: "a", epoch: ballot, member: members[rank], view, rank, quorum, primary },
    ...{ ageMs: 0, positions: members.map(() => 0), safe: 0, note: Uint8Array.of(id.charCodeAt(0)), ...fields },
  } as SignedReport;
}

/** All of `epoch`, ending at `positions`. */
export function sideAt({ ballot, members, primary }: Epoch, positions: number[]): EpochSide {
  return { epoch: ballot, members: members.map(({ id }) => id), positions, holders: positions.map(() => 0), primary };
}

export function memberOf(epoch: Epoch, id: string) {
  const self = epoch.members[epoch.ranks.get(id)!];
  const timeouts = { heartbeatMs: 100, suspectMs: 1000, discoverMs: 100, joinMs: 100 };
  const settings = { self, clusterTag: "0".repeat(16), frameBytes: 1200, lossy: true, parcelBytes: 4096, ...timeouts };
  const context = new Context(settings, new Meter(), 0);
  const traffic = new Traffic(context);
  const enter = (epoch: Epoch): void => {
    context.epoch = epoch;
    traffic.enter(sideAt(epoch, []));
  };
  enter(epoch);
  /** The first byte of each parcel that it has delivered. */
  const delivered = () => context.events.flatMap((event) => event.kind === "parcel" ? event.bytes[0] : []);
  return { context, traffic, enter, delivered };
}
