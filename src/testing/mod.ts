/**
 * A simulated network in virtual time, on which real channels run, and checkers for Muster's guarantees.
 *
 * @module
 */
export type { Host } from "./host.ts";
export type { NetworkConditions, Packet, PacketFilter } from "./network.ts";
export type { Random } from "./random.ts";
export { Simulator } from "./simulator.ts";
export type { HostOptions, Side, SimulatorOptions, Target, WaitOptions } from "./simulator.ts";
export { checkers, checkHistory } from "./check.ts";
export type {
  Checker,
  DeliveryRecord,
  History,
  HistoryEvent,
  MemberHistory,
  SendRecord,
  ViewRecord,
} from "./checkers/history.ts";
export { Recorder } from "./recorder.ts";
export type { ProbeMessages, ProbeOptions, RecorderOptions } from "./recorder.ts";
export { checkLinearizable } from "./linearizability/check.ts";
export type { LinearizabilityOptions, LinearizabilityResult } from "./linearizability/check.ts";
export type { RecordedOperation } from "./linearizability/operation.ts";
export { SimulatedStorage } from "./storage.ts";
export type { StorageFaults } from "./storage.ts";
