/** Small breaks of the rules, each with the test file that must catch it. `npm run mutants` tries them. */

export interface Mutant {
  readonly name: string;
  /** From the root of the checkout, as `test` is. */
  readonly file: string;
  /** It occurs exactly once in the file. */
  readonly from: string;
  readonly to: string;
  readonly test: string;
}

/** The text of a mutant's file with the break in it. */
export function mutate(text: string, { name, file, from, to }: Mutant): string {
  const parts = text.split(from);
  if (parts.length === 2) return parts.join(to);
  throw new Error(
    `The mutant "${name}" finds its text ${parts.length - 1} times in ${file}: adapt it in tests/mutants`,
  );
}

/** The mutants of `src/<file>.ts` that `tests/<test>.test.ts` catches. */
function of(file: string, test: string, breaks: Record<string, readonly [from: string, to: string]>): Mutant[] {
  const paths = { file: `src/${file}.ts`, test: `tests/${test}.test.ts` };
  return Object.entries(breaks).map(([name, [from, to]]) => ({ name, from, to, ...paths }));
}

const MEMBERSHIP = [
  ...of("protocol/membership/cut", "protocol/cut", {
    "a cut ends a stream at the lowest position": [
      "Math.max(...side.map((report) => report.positions",
      "Math.min(...side.map((report) => report.positions",
    ],
    "the smaller side keeps its places": ["voters(b) - voters(a)", "voters(a) - voters(b)"],
    "a view that has lost a member keeps its id": ["sides.length === 1 && complete && ", "sides.length === 1 && "],
  }),
  ...of("protocol/membership/round", "protocol/round", {
    "a view is installed before all are ready": ["if (this.#ready.size < this.participants.length) return;", ""],
    "a member that missed an install is not made to catch up": ["installed.has(report.ready)", "false"],
  }),
  ...of("protocol/membership/participant", "scenarios/delivery", {
    "a member is ready without fetching the cut": [
      "if (!this.#traffic.multicast.fetch(",
      "if (false && !this.#traffic.multicast.fetch(",
    ],
  }),
  ...of("protocol/membership/participant", "protocol/round", {
    "an install unfreezes a member that has promised a higher ballot": [
      "this.promised > this.#context.ballot",
      "false",
    ],
  }),
];

const ORDER = [
  ...of("protocol/streams/multicast", "protocol/streams", {
    "a frozen member goes on delivering": [
      "if (!stream.add(bundle) || this.frozen) return;",
      "if (!stream.add(bundle)) return;",
    ],
    "a member delivers past the cut": ["this.#process(rank, position)", "this.#process(rank)"],
  }),
  ...of("protocol/streams/multicast", "scenarios/order", {
    "what no record placed is dropped at the cut": ["this.#deliver(parcel.rank, parcel, ballot);", "continue;"],
  }),
  ...of("protocol/streams/delivery_order", "protocol/streams", {
    "a fifo message overtakes its sender's total one": ["Mode.fifo && waiting.length === 0", "Mode.fifo"],
  }),
];

const STREAMS = [
  ...of("protocol/streams/multicast", "scenarios/delivery", {
    "a bundle is stable once any member has it": [
      "Math.min(...this.#acked)",
      "Math.max(...this.#acked.filter(Number.isFinite), this.#others.length ? 0 : Infinity)",
    ],
    "a lost last bundle is not asked for": ["this.#streams[rank].expect(last);", ""],
  }),
  ...of("protocol/streams/inbound_stream", "testing/soak", {
    "a bundle that overtook is delivered again in its turn": [
      "if (this.#overtook.delete(bundle.number)) return undefined;",
      "",
    ],
  }),
  ...of("protocol/streams/traffic", "protocol/streams", {
    "a calm poll misses the deadlines of idle peers": [" && !context.due(this.#dueAt)", ""],
    "a calm poll leaves multicasts waiting": [" && !this.#multicasting", ""],
    "a status from an earlier epoch acknowledges bundles": ["if (status.epoch !== context.ballot) return;", ""],
  }),
];

const WATCHERS = [
  ...of("protocol/detection/watchers", "scenarios/watchers", {
    "a member of the release is left without heartbeats": ["revision < 2", "revision < 0"],
  }),
  ...of("protocol/detection/watch_list", "scenarios/watchers", {
    "a watcher warns nobody": ["this.#warnsAll || ", ""],
    "a warning is ignored": ["warnedOf.has(id) || ", ""],
    "a sender does not listen for those that it waits for": ["waitsFor(id);", "false;"],
    "anybody's refusal is a verdict": ["return this.#watchesAll || this.#watchers.has(id)", "return true"],
    "a member that is cut off waits anew for each": ["this.#cutOff || ", ""],
  }),
  ...of("protocol/detection/failure_detector", "scenarios/watchers", {
    "a member that is unwell accuses as quickly": [" + patienceMs", ""],
  }),
];

const CALLS = [
  ...of("protocol/streams/traffic", "channel/calls", {
    "unicasts are not acknowledged while they keep coming": [
      "Math.min(peer.ackBy, context.now + delayMs)",
      "context.now + delayMs",
    ],
  }),
  ...of("messaging/receive/credit_return", "channel/calls", {
    "a caller gets no credit while it keeps calling": [" % BUSY_CALLER_LINGERS", ""],
  }),
  ...of("features/calls/plain_calls", "channel/calls", {
    "a plain call that times out is not cancelled": ["this.#cancel(scope, member, number);", ""],
  }),
];

const OWNERSHIP = [
  ...of("protocol/streams/inbound_stream", "channel/ownership", {
    "a stream does not hold the frames that it keeps": ["this.#context.pool.retain(bundle.frame);", ""],
    "a parcel is delivered without a hold on its frame": ["pool.retain(content);\n      return", "return"],
    "a slice waits without a hold on its frame": ["pool.retain(content);\n      this.#slices", "this.#slices"],
  }),
  ...of("protocol/streams/outbound_stream", "channel/ownership", {
    "a frame is released before it is acknowledged": [
      "this.#unacked.push(bundle.frame);",
      "this.#unacked.push(bundle.frame.slice()), this.#context.pool.release(bundle.frame);",
    ],
  }),
  ...of("protocol/common/context", "channel/ownership", {
    "a datagram is sent from the pool": ["!this.settings.lossy && mode", "mode"],
  }),
  ...of("wire/parcel", "channel/ownership", {
    "a writer goes on in the buffer that it gave away": ["this.#buffer = buffer;", ""],
  }),
  ...of("messaging/receive/loan", "channel/ownership", {
    "a handler that does not borrow is given the pool's bytes": ["allBorrow(each) && ", ""],
    "a batch handler that does not borrow is given the pool's bytes": [
      "!this.#borrowed || allBorrow(subscriptions)",
      "true",
    ],
    "an iterator is given the pool's bytes": ["streams.length + taps.length", "taps.length"],
    "a schema is given the pool's bytes": [" && format.takesAnyBytes", ""],
    "a codec is given the pool's bytes": ["encoding === Encoding.msgpack", "encoding !== Encoding.bytes"],
    "borrowed bytes are released before their handler has finished": [
      "if (!this.#borrowed) return undefined;",
      "return;",
    ],
  }),
  ...of("messaging/receive/parcel_dispatch", "channel/ownership", {
    "a layer is given the pool's bytes": [
      "if (layers || !isEvent(reader.kind)) this",
      "if (!isEvent(reader.kind)) this",
    ],
    "only the first message of a run is copied for": ["this.#loan?.prepare(this.#messageType!, this.#registry);", ""],
    "borrowed bytes are never given back": ["giveBack?.();", ""],
  }),
  ...of("messaging/receive/receiver", "channel/ownership", {
    "an answer is read from a frame that is released": ["loan.copy();", ""],
  }),
  ...of("messaging/scopes/subscription", "channel/ownership", {
    "an error has the bytes that its handler borrowed": ["? copyBytes(given)", "? given"],
  }),
];

const QUORUM = [
  ...of("protocol/streams/multicast", "protocol/streams", {
    "observers count towards the order's quorum": ["!members[rank].observer", "members[rank]"],
  }),
  ...of("protocol/streams/multicast", "scenarios/order", {
    "one member less than a quorum makes a place safe": ["held[quorum - 1]", "held[quorum - 2]"],
    "a member and the sequencer count as any quorum": [": quorum === 2;", ": true;"],
    "a minority delivers all of the order at the cut": ["side.safe ?? Infinity", "Infinity"],
  }),
  ...of("protocol/common/epoch", "protocol/cut", {
    "observers make a view primary": ["members.filter((member) => !member.observer).length", "members.length"],
    "the lowest quorum of a view applies": ["quorum = Math.max(", "quorum = Math.min("],
  }),
  ...of("features/calls/reply_collector", "channel/state_quorum", {
    "receipts for different places confirm a write": [" && this.#places[index] === place", ""],
    "an observer's receipt confirms a write": [" && !result.member.observer", ""],
  }),
  ...of("features/state/replica", "channel/state_quorum", {
    "a stale copy confirms a write": ["this.#isOutOfDate || placedBy === self", "placedBy === self"],
  }),
];

const MAJORITY = [
  ...of("base/majority", "channel/majority", {
    "either half is a majority": [" && test(voters[0])", ""],
  }),
  ...of("protocol/membership/voting", "protocol/voting", {
    "the earliest primary epoch counts": [".sort(byBallot).at(-1)", ".sort(byBallot).at(0)"],
    "a voter votes in a succession that it has left": ["vote?.record?.origin === origin);", "vote !== undefined);"],
    "an absent voter says that an attempt never began": ["absent?.includes(member.id) || ", ""],
    "voters change while most are behind": ["!isUpToDate(last.voters) ? last.voters : ", ""],
    "leavers hand the vote to those that are behind": [
      "kept].find(isUpToDate)",
      "kept].find(({ length }) => length > 0)",
    ],
    "a tie goes to the voter that caught up first": ["[inViewOrder, kept]", "[kept]"],
    "another first voter is no change": [" && voters[0][0] === last.voters[0][0]", ""],
    "a member that the voters had lost starts anew": ["vote?.veteran && ", "false && "],
  }),
  ...of("protocol/membership/voting", "channel/majority_schedules", {
    "an attempt binds nobody": [": [before], ...attempts]", ": [before]]"],
    "an attempt binds although a voter was not ready": [
      "return !record.attempts.some((attempt) => attempt.ballot === ballot);",
      "return false;",
    ],
    "new voters are trusted to have the copies": ["isHandedOver ? [] : [before]", "[]"],
    "an attempt binds although its leader gave it up": ["member.id === leaderOf(ballot)", "false"],
    "a newcomer votes without the blocks": ["hasAllBlocks(vote.blocks, blocks)", "true"],
  }),
  ...of("protocol/membership/voting_memory", "channel/majority", {
    "a newcomer votes before it has the state": ["|| status.caughtUp", "|| true"],
  }),
  ...of("features/quorum/quorum", "channel/majority_schedules", {
    "a member leaves a round that may elect it": [" || this.#mayBeElected", ""],
    "a leaver takes its second report to have counted": ["#reportedLeaving ??= ", "#reportedLeaving = "],
  }),
  ...of("features/quorum/quorum", "channel/majority", {
    "a voter leaves without a cut": ["=> this.#isNeeded || ", "=> "],
  }),
];

const RANKING = [
  ...of("features/state/ranking", "state/ranking", {
    "the ranking by position is inverted": ["a.totals > b.totals", "a.totals < b.totals"],
    "the ranking by epoch is inverted": ["a.epoch > b.epoch", "a.epoch < b.epoch"],
    "the copy with fewer updates since they parted wins": [".missing > compare(", ".missing < compare("],
    "a contained copy may win": ["(a, b) => contains(a.ancestry, b.ancestry) && ", "(a, b) => false && "],
    "ballots rank copies across histories": ["if (a.histories[0] !== b.histories[0])", "if (false)"],
    "the side that stalled wins": [
      "stalledFrom(b, a) && !stalledFrom(a, b)",
      "stalledFrom(a, b) && !stalledFrom(b, a)",
    ],
    "observers make a side larger": ["holders.filter(({ member }) => !member.observer).length", "holders.length"],
  }),
  ...of("features/state/history", "state/ancestry", {
    "restarted members continue a history": ["voters.filter(({ witness }) => witness).length", "voters.length"],
  }),
  ...of("compat/state/version", "state/released_rules", {
    "the released ranking by position is inverted": ["later(a.position, b.position)", "later(b.position, a.position)"],
  }),
  ...of("compat/state/standing", "state/released_rules", {
    "a loser's own version is not saved under the released rules": [
      "replace ? own : version",
      "replace ? standing.version : version",
    ],
    "a loser has the winner's version before its transfer under the released rules": [
      "replace ? own : version",
      "version",
    ],
  }),
];

const ANCESTRY = [
  ...of("features/state/ancestry", "state/ancestry", {
    "a stale copy's updates show a common past": [`theirs.some(({ kind }) => kind !== "stray")`, "theirs.length > 0"],
    "forgotten updates count as contained": ["contained && forgotten === 0", "contained"],
  }),
  ...of("features/state/update_log", "state/ancestry", {
    "updates that different cuts placed count as the same": ['(placedBy ? `>${placedBy}` : "")', '""'],
    "a copy that comes back is a side of a split": [`{ ...ancestry, ...lineageFrom(ancestry, "") }`, "ancestry"],
  }),
];

const TRANSFER = [
  ...of("features/state/legacy", "channel/state_release", {
    "a loser's new version is not saved beside a released member": [
      "{ ...standing, version: standing.coming }",
      "standing",
    ],
  }),
  ...of("features/state/transfer", "channel/state_faults", {
    "a loser's ancestry is not saved with its state": [
      "replaced.length === sources.length) log.ancestry = after;",
      "false) log.ancestry = after;",
    ],
  }),
  ...of("features/state/transfer", "blocks/merges", {
    "a loser's ancestry is not saved with its block": [
      "committed = true;\n        log.ancestry = after;",
      "committed = true;",
    ],
  }),
  ...of("features/state/plan", "state/plan", {
    "a provider that has failed is asked again": [
      "offered.filter(({ member }) => !report.avoid.includes(member.id))",
      "offered",
    ],
  }),
  ...of("features/state/copies", "state/plan", {
    "equal digests spare a transfer, whatever the ancestry": [" && areEqualAncestries(a.ancestry, b.ancestry)", ""],
  }),
  ...of("features/state/settlement", "channel/state_handover", {
    "a state is founded at a cut that has lost a voter": [
      "const postponed = plan.founding &&",
      "const postponed = false &&",
    ],
  }),
  ...of("features/state/exchange", "state/exchange", {
    "an exchange ends with the first reports": [
      "].every(({ bytes }) => bytes)",
      "].some(({ bytes }) => bytes) || this.#awaited.size === 0",
    ],
  }),
  ...of("features/state/replica", "channel/state_discards", {
    "a loser is not told what was dropped": ["transfer?.discards.splice(0) ?? []", "[]"],
  }),
];

const BLOCKS = [
  ...of("blocks/counter/replica", "blocks/counter_replica", {
    "a merge counts a writer's additions twice": ["rest - sum, share.sum", "rest, share.sum"],
  }),
  ...of("blocks/map/merging", "blocks/map_replica", {
    "a merge revives a key that the winner has deleted": [
      "if (tombstone) return isSeen(parting, tombstone.position);",
      "",
    ],
    "a loser's write replaces the winner's later one": [" && isSeen(parting, held.position)", ""],
  }),
  ...of("blocks/map/applying", "blocks/map", {
    "setIfAbsent replaces an entry": ["return !old && this.#store(", "return this.#store("],
  }),
  ...of("blocks/map/applying", "blocks/map_store", {
    "a write meets an entry that is overdue": ["entry && isOverdue(entry, this.#contents.time) ? void", "false ? void"],
    "a touch is no use of an entry": ["position, used: this.#use(stamp), deadline }", "position, deadline }"],
    "an increment starts a key's time again": ["old ? old.deadline : this.#deadline(", "this.#deadline("],
    "a sweep has no limit": ["count < SWEEP_ENTRIES; count++", "count < Infinity; count++"],
  }),
  ...of("blocks/map/replica", "blocks/map_store", {
    "a joiner takes the time of the last write for the present": [
      "if (clock === marks.clock) this.time",
      "if (false) this.time",
    ],
    "reads count as updates in a merge": ["quorate ? 0 : -1;", "0;"],
  }),
  ...of("blocks/map/replica", "blocks/release", {
    "a batch is applied beside an older member": [`if (legacy && updates > 0) return "older-member";`, ""],
  }),
  ...of("blocks/map/writer", "blocks/release", {
    "a lone write overtakes a batch that is sent again": ["this.#batchesUnderWay === 0;", "true;"],
  }),
  ...of("blocks/map/later_write", "blocks/map_entries", {
    "a merge by entries keeps the earlier write": ["a.written - b.written ||", "b.written - a.written ||"],
  }),
  ...of("blocks/map/tally", "blocks/map_entries", {
    "a merge brings back increments that a set had undone": ["total + (sum - undone)", "total + sum"],
  }),
  ...of("blocks/map/entry_merging", "blocks/map_entries", {
    "an expired count adds to the next one": ["join(swept(ours), swept(theirs))", "join(ours, theirs)"],
    "a forgotten deletion revives its key": ["if (mayBeRemoved && isRemoved)", "if (false)"],
  }),
  ...of("features/state/plan", "blocks/map_merges", {
    "a minority's writes are merged by entries under a quorum": ["quorum <= 1 && holders.some(", "holders.some("],
    "a merge converts deadlines by the time of the winner's last write": [
      "readingOfClock(winner, holders);",
      "[] as Contribution[];",
    ],
  }),
  ...of("blocks/locks/wait_queue", "blocks/wait_queue", {
    "a token does not rise": ["this.#token + 1, step.floor", "this.#token, step.floor"],
    "a merge keeps the lower token": ["if (token > this.#token) {", "if (false) {"],
  }),
  ...of("blocks/locks/wait_queue", "blocks/lock", {
    "a lock is granted while a lost holder's lease runs": ["if (orphaned) this.#owedMs", "if (false) this.#owedMs"],
  }),
];

const RELAY = [
  ...of("features/sites/ingress", "bridge/gateways", {
    "members deliver a relayed parcel at their mark again": [
      "number <= (this.#marks.get(key) ?? 0)",
      "number < (this.#marks.get(key) ?? 0)",
    ],
    "a new master starts without the marks": ["this.#settle([...this.#marks]);", ""],
    "a master without a quorum moves its marks": [
      "quorum > 1 ? Mode.total : Mode.fifo",
      "quorum > 1 ? Mode.fifo : Mode.fifo",
    ],
    "the relay acknowledges what only a minority got": ["if (!other || !state.gateway) return;", "if (true) return;"],
  }),
  ...of("bridge/inbound", "bridge/gateways", {
    "the relay acknowledges what only its master holds": ["stream?.stable ?? ", "stream?.held ?? "],
  }),
];

const TOPICS = [
  ...of("features/topics/announcer", "topics/soak", {
    "a subscription resolves before the members know of its topic": [
      "if (this.#changes.size + this.#unanswered.size === 0 && !this.#deniedTopics) return undefined;",
      "if (!this.#deniedTopics) return undefined;",
    ],
    "a newcomer is not told of a member's topics": ['...pagesOf("add", scope, all)', '...pagesOf("add", scope, [])'],
  }),
  ...of("features/topics/announcer", "topics/topics", {
    "a first topic does not wait for the view change that it is in": ["this.#deniedTopics ||= !any;", ""],
    "changes of topics pile up for a slow member": [
      "if (!changes.delete(topic)) changes.set(topic, wanted);",
      "changes.set(topic, wanted);",
    ],
  }),
  ...of("features/topics/announcer", "parts/topics", {
    "a topic that ends just after a join stays with the joiner": [
      "if (newcomers.length > 0 && this.#changes.size > 0) this.#sendChanges();",
      "",
    ],
  }),
  ...of("features/topics/topics", "topics/soak", {
    "messages do not wait for a newcomer's topics": ["if (!promisesTopics(notes[rank])) return;", "return;"],
    "topics outlast their member": ["      this.#table.removeAll(member);\n", ""],
  }),
  ...of("messaging/receive/parcel_dispatch", "topics/soak", {
    "a member gets what is outside its topics": [
      "covers(this.#registry, extras.topic) ?? false",
      "covers !== undefined",
    ],
    "a topic's copy for other sites is delivered at home too": ["multicast && !total && !relayed", "false"],
  }),
  ...of("messaging/send/sender", "topics/soak", {
    "a topic's message overtakes those that wait": [
      "if (!outbox.isOpen(outbox.window(name, Lane.messages, members[i].id))) return undefined;",
      "",
    ],
    "a topic's message does not leave its site": ["|| router.crosses(name, type, undefined)", ""],
  }),
];

const EDGE = [
  ...of("edge/gateway/gateway", "edge/users", {
    "a user may use any topic": ["!coversTopic(rights.topics, topic)", "false"],
  }),
  ...of("edge/gateway/origins", "edge/users", {
    "a foreign page's cookie counts": ['  headers.delete("cookie");\n', ""],
    "a page of the same site counts as the gateway's own": ['site !== "same-origin"', 'site === "cross-site"'],
  }),
  ...of("edge/gateway/access", "edge/users", {
    "a revocation stays at its gateway": ["({ data }) => this.#revokeHere(String(data))", "() => {}"],
    "a revocation misses a request that is under way": ["revoked.add(id);", "void revoked;"],
  }),
  ...of("edge/gateway/subscriber_stream", "edge/users", {
    "a subscription outlives its grant": ["this.#endsAt = endsAt;", "this.#endsAt = Infinity;"],
  }),
  ...of("edge/gateway/usage", "edge/users", {
    "a sweep forgives a user who is over its rate": [" && this.#paidAt <= now", ""],
  }),
  ...of("edge/gateway/subscriber_stream", "edge/topics", {
    "a resumed subscriber gets every topic": ["topic === undefined || coversTopic(this.topics, topic)", "true"],
  }),
  ...of("edge/gateway/journal_replica", "edge/topics", {
    "a sender's topics and multicasts share one mark": ['"unicast": "/t"', '"unicast": ""'],
    "a new gateway copies the journal before the group has flushed": ["await flushGroup(channel)", "new Set<string>()"],
  }),
  ...of("edge/gateway/subscribers", "edge/topics", {
    "a quiet subscriber's position goes stale": ["this.#sweep(journal.writtenBytes);", "this.#advanceSoon();"],
  }),
  ...of("edge/gateway/socket", "edge/socket", {
    "a socket sends frames that its client has no room for": ["--credit > 0", "true"],
  }),
  ...of("edge/client/subscription", "edge/topics", {
    "a change of topics loses the client's place": [
      "this.#request?.abort();",
      "this.#request?.abort(), this.#place = undefined;",
    ],
  }),
  ...of("edge/client/gateway_list", "edge/release", {
    "a topic is sent to a released gateway": ['hasTopics ? "topics/" : ""', '""'],
  }),
];

const STORAGE = [
  ...of("storage/log", "storage/log", {
    "a writer takes over without a fence": ["if (!end.fenced)", "if (false)"],
    "a writer takes over a log that it has refused": ["if (!accept(end.header)) return undefined;", ""],
  }),
  ...of("storage/log_cleanup", "storage/log", {
    "a fence is cleaned up with its segments": ["!keptFence", "true"],
    "a snapshot is cleaned up while it is written": ["!mayCommit(slice.snapshot)", "true"],
  }),
  ...of("storage/log_reader", "storage/log", {
    "a load ends at a gap": [" || followed", ""],
    "a load ends before the recorded length": [" || slot < head.length", ""],
    "a slot that was cleaned up is taken for the end": [" || now.head.base.firstSlot > slot", ""],
    "a log without its head is empty": ["if (later === undefined)", "if (true)"],
  }),
  ...of("storage/log_records", "storage/log_faults", {
    "any record in a slot is taken for one's own": ["found && sameBytes(found.value, record)", "found"],
  }),
  ...of("storage/record", "storage/log", {
    "a wrong checksum is taken for a torn write": ["if (written <= end)", "if (true)"],
    "another cluster's record is loaded": ["record.cluster === place.cluster", "true"],
  }),
  {
    name: "a replacement that has won is left unfinished",
    file: "adapters/storage/entry.ts",
    from: 'if (step === "won") await this.#finish(next, old);',
    to: 'if (step === "won") return undefined;',
    test: "tests/storage/folder.test.ts",
  },
  {
    name: "a replacement that may yet win is swept",
    file: "adapters/storage/entry.ts",
    from: "await found(stat(this.#valuePath(old))) || ",
    to: "",
    test: "tests/storage/folder.test.ts",
  },
];

const SOCKET_IO = [
  ...of("integrations/socket_io/servers", "integrations/socket_io", {
    "a request waits for a server that has left": ["this.#serving.delete(id);\n      this.#onAbsent(id);", ""],
    "a member without the adapter counts as a server": ["this.heard(id, false)", "void id"],
  }),
  ...of("integrations/socket_io/requests", "integrations/socket_io", {
    "a request times out ahead of the view change": ["if (limitMs <= timeoutMs)", "if (true)"],
    "a request waits for a server that never got it": ['progress === "silent" && id < probe', "false"],
  }),
  ...of("integrations/socket_io/link", "integrations/socket_io", {
    "a broadcast that cannot be sent is swallowed": ["sent.catch(this.#outbound.failed);", "sent.catch(() => {});"],
    "a local broadcast reaches other servers' clients": ["& (LOCAL | TRACE) ||", "& TRACE ||"],
  }),
  ...of("integrations/socket_io/packet_log", "integrations/socket_io_recovery", {
    "a server recovers a client that is ahead of it": ["this.head(id) >= (seqs.get(id) ?? 0)", "true"],
    "a client recovers past a dropped packet": ["log.floor = Math.max(log.floor, broadcast[1]);", ""],
    "a client recovers past a packet that was never sent": ["if (seq > log.head + 1) this.lose(sender, seq - 1);", ""],
    "a replayed packet keeps the client's old offset": ["seqs.set(entry.sender, entry.broadcast[1]);", ""],
  }),
  ...of("integrations/socket_io/room_history", "integrations/socket_io_recovery", {
    "a room's packets are replayed from before the join": ["!covers(start, entry) && ", ""],
  }),
  ...of("integrations/socket_io/recovery", "integrations/socket_io_recovery", {
    "a recovered session's old socket stays": ["await this.#release(pid, deadline);", ""],
    "a client recovers without its last change of rooms": ["!this.#hasMove(position, move) || ", ""],
  }),
  ...of("integrations/socket_io/own_sessions", "integrations/socket_io_recovery", {
    "a client hears of its session before the other servers": ["holdWrites(socket.conn)", "() => {}"],
    "a socket that was disconnected on purpose recovers": ["else session.data = undefined;", ""],
  }),
];

const GRAPHQL = [
  ...of("integrations/graphql/triggers", "integrations/graphql", {
    "a trigger keeps its topic after its last listener": ["audience.unsubscribe.abort();", ""],
    "a burst of events is handed out in one turn": ["EVENTS_A_TURN = 64", "EVENTS_A_TURN = 1e9"],
  }),
  ...of("integrations/graphql/iterator", "integrations/graphql", {
    "an iterator queues without limit": ["this.#events.length >= this.#maxQueued", "false"],
  }),
];

const DURABILITY = [
  ...of("features/durability/rules", "durability/merges", {
    "any copy may be written over the stored one": ["if (contains(own, stored) ||", "if (own ||"],
  }),
  ...of("features/durability/rules", "durability/release", {
    "a copy from a rollback is merged with the stored one": [`!own.origin.endsWith("=") ||`, "own ||"],
  }),
  ...of("features/durability/checkpoints", "durability/merges", {
    "what no quorum has confirmed is stored": ["(!majority && view!.quorum <= 1) ||", "view !== majority ||"],
  }),
  ...of("features/durability/copy_keeper", "durability/merges", {
    "a start deposes no writer": ["(await log.takeOver()).header", "await log.peek()"],
  }),
  ...of("features/durability/saved", "durability/merges", {
    "saved resolves for writes that a merge has dropped": ["if (isLost) own.losses++;", ""],
  }),
  ...of("features/state/stored_copy", "durability/merges", {
    "a new quorum does not ask the storage": ["isKept && !newHistory &&", "isKept &&"],
    "an old copy that comes back does not ask the storage": [` || winner.ancestry.lineage === ""`, ""],
    "a stored copy that is ahead loses": ["toSpliced(wins ? 0 :", "toSpliced(!report ? 0 :"],
    "the stored copy is a side of the split": [`lineage: "", lineageStart`, "lineageStart"],
  }),
  ...of("features/state/ranking", "durability/merges", {
    "the side that has saved loses to a larger one": ["return saved > 0 &&", "return saved < 0 &&"],
  }),
  ...of("features/state/settlement", "durability/saving", {
    "a group starts empty over a storage that it cannot read": [
      "inquiry?.vital ? finding?.fault : undefined",
      "undefined",
    ],
  }),
  ...of("features/durability/copy_keeper", "durability/saving", {
    "saved does not cover a send that is queued": ["!this.#copy.block && (", "false && ("],
    "a block takes writes for good while nothing is saved": [
      "if (lastedMs <= this.#mostUnsavedMs) return;",
      "if (lastedMs >= 0) return;",
    ],
  }),
  ...of("features/durability/writer", "durability/saving", {
    "a writer drops the stored states that it does not have": ["if (loaded) form.inherit(loaded);", ""],
  }),
  ...of("blocks/map/stored", "durability/merges", {
    "a running map takes its time from the wall clock": ["map.clock === marks.clock ?", "map.clock < 0 ?"],
  }),
  ...of("blocks/map/stored", "durability/saving", {
    "a stored map's time stands still": [" + Math.round(elapsedMs * PER_MS)", ""],
  }),
  ...of("features/durability/token_keeper", "durability/tokens", {
    "a token is handed out above the ceiling": [" || token > this.#ceiling) return false;", ") return false;"],
    "a floor holds for every lineage": ["this.#floor?.lineage === this.#copy.log.lineage ?", "this.#floor ?"],
  }),
];

const STORES = [
  ...of("integrations/express_session/sessions", "integrations/express_session", {
    "a session is read from this member's copy": ["await map.read(id, limits)", "map.get(id)"],
    "every save makes the session": ["if (this.#wasStored(id, session)) {", "if (false) {"],
    "a session's second save makes it again": ["this.#storedAs.set(session, id);\n    try", "try"],
    "a copy of a session is taken for a new one": [`!("save" in session) &&`, "false &&"],
    "a new session with the old cookie is not saved": [`!("save" in session) &&`, ""],
    "a save that was refused counts as done": ["else this.#storedAs.delete(session);", ""],
    "a save in doubt counts as done": ["else if (this.#doubts.has(session))", "else if (false)"],
    "a logout does not wait for the storage": ["limits) && this.#hasStorage)", "limits) && false)"],
    "a touch that is due is left out": ["spareMs >= 0 && ", ""],
    "a touch cannot shorten a session": ["spareMs <= graceOf(leftMs) + 1 && ", ""],
    "a save undoes the touches": ["if (session.cookie?.expires &&", "if (false &&"],
  }),
  ...of("integrations/common/store_map", "integrations/express_session", {
    "a store keeps one side of a split": [`merge: "entries"`, `merge: "winner"`],
    "a store ignores its timeout": ["settings.timeout ?? DEFAULT_TIMEOUT_MS", "DEFAULT_TIMEOUT_MS"],
  }),
  ...of("integrations/rate_limit/counts", "integrations/rate_limit", {
    "a flood's keys all get counts": ["map.size + this.#adding.size >= this.#maxKeys", "false"],
    "keys under way take no room": ["map.size + this.#adding.size", "map.size"],
    "a key leaves its shared count": ["map.has(shared) || ", ""],
    "decrements that meet give credit": ["left() }) < 0)", "left() }) < -Infinity)"],
    "a huge key is stored whole": ["const LONGEST_KEY = 80", "const LONGEST_KEY = Infinity"],
  }),
  ...of("integrations/rate_limit/store", "integrations/rate_limit", {
    "limiters with one window and limit share counts": ["names.has(name);", "false;"],
  }),
  ...of("integrations/keyv/store", "integrations/keyv", {
    "a Keyv's entries never expire": ["ttl || Infinity", "Infinity"],
    "a namespace holds those that begin like it": ["${namespace.length}:", ""],
    "Keyv reads this member's copy": ["this.#localReads && ", ""],
    "a failed get goes unseen in Keyv 5": ["if (this.#servesKeyv5) this", "if (false) this"],
  }),
  ...of("integrations/common/store_map", "integrations/keyv", {
    "a store's close ends the others of its name": ["if (--this.#shared.users > 0) return;", ""],
    "a store lists a copy that lags": [`await map.read("", this.limits);`, ""],
  }),
];

const ACTORS = [
  ...of("actors/placement/expiry", "actors/faults", {
    "a lost host's keys move before its lease has ended": ["+ leaseMs * WAITED_SHARE;", "+ leaseMs * 0;"],
  }),
  ...of("actors/placement/lease", "actors/faults", {
    "an owner's lease never runs out": ["sentAt + leaseMs * WAITED_SHARE / DRIFT", "sentAt + leaseMs * 1000"],
  }),
  ...of("actors/placement/merge", "actors/faults", {
    "a merge drops actors that the winner never used": ["      takeUsedShards(winner, loser);\n", ""],
  }),
  ...of("actors/placement/table", "actors/moves", {
    "a key moves while its handler runs": ["for (const key of staying) if", "for (const key of []) if"],
  }),
  ...of("actors/placement/balance", "actors/moves", {
    "a join moves more than its share": ["const kept = owners.map(take);", "const kept = owners.map(() => false);"],
  }),
  ...of("actors/moving/giver", "actors/moves", {
    "an actor runs on after its state has been sent": ["this.#inTransit = new Set(units);", ""],
  }),
  ...of("actors/moving/holdings", "actors/moves", {
    "a taker keeps its old token": ["this.#needs[shard] = lease.renew();", "this.#needs[shard] = 0;"],
  }),
  ...of("actors/calling/router", "actors/moves", {
    "a call overtakes one that is on its way back": ["return mayOvertake ? undefined :", "return false ? undefined :"],
  }),
  ...of("actors/calling/router", "actors/faults", {
    "a call that may have run is sent again": [` || error.delivered !== "no") return false;`, ") return false;"],
  }),
  ...of("actors/departure", "actors/moves", {
    "a host leaves while calls are on their way to it": ["await scope.callAll(OwnMethod.drained,", "void ("],
    "the last host does not wait for a newcomer": ["await scope.callAll(OwnMethod.joined,", "void ("],
  }),
  ...of("actors/hosting/scheduler", "actors/calls", {
    "calls to an actor overlap": ["if (slot.isBusy || !this", "if (!this"],
    "the next turn changes an answer": [
      "this.#parts.clock.defer(() => this.#end(slot, turn));",
      "this.#end(slot, turn);",
    ],
  }),
  ...of("actors/hosting/deadlocks", "actors/calls", {
    "any handler's call that waits is a deadlock": ["({ origin }) => waits.has(origin)", "() => true"],
  }),
  ...of("actors/hosting/runner", "actors/faults", {
    "an owner answers after its lease has ended": ["if (!turn.refusal && !this.#parts.lease.isValid)", "if (false)"],
  }),
  ...of("actors/stored/claim", "actors/storage", {
    "an old owner saves over its successor": ["if (!this.#holds(record)) throw keyLost();", ""],
    "a stored alarm has no mark": ["this.#mark ??= await store.mark(key);", ""],
    "a claim that failed loses the state that was handed over": [" || record?.follows === writer);", ");"],
    "tokens start again after a full stop": ["const least = found ?", "const least = false ?"],
  }),
  ...of("actors/stored/store", "actors/storage", {
    "a deleted record's token is forgotten": ["while (this.#covered < token)", "while (false)"],
  }),
];

export const MUTANTS: readonly Mutant[] = [
  MEMBERSHIP,
  WATCHERS,
  ORDER,
  STREAMS,
  OWNERSHIP,
  CALLS,
  QUORUM,
  MAJORITY,
  RANKING,
  ANCESTRY,
  TRANSFER,
  BLOCKS,
  RELAY,
  EDGE,
  TOPICS,
  STORAGE,
  SOCKET_IO,
  GRAPHQL,
  STORES,
  DURABILITY,
  ACTORS,
].flat();
