/** Limits that every member must agree on, and that are therefore not options. */
export const WIRE_LIMITS = {
  members: 256,
  /** Of a member, site, cluster, scope, type, method or state, in UTF-16 code units. */
  nameLength: 255,
  metaBytes: 8 * 1024,
  /** What one member says about itself during a view change. */
  noteBytes: 256 * 1024,
  layers: 32,
  headerCount: 128,
  headerBytes: 64 * 1024,
  /** The highest that the `limits.messageBytes` option can be set. */
  messageBytes: 1024 * 1024 * 1024,
  /** What one member may subscribe to. A topic counts as its length, and 64. */
  topicBytes: 64 * 1024 * 1024,
  repairRanges: 64,
} as const;
