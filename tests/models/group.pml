/*
 * A group with one replicated state: view changes, total order, quorum, and the ranking of copies at a merge.
 * docs/internals.md describes the protocol. This file has the variables and the steps; order.pml, view_change.pml and
 * ranking.pml have the rules, and properties.pml what must hold.
 *
 * What it abstracts
 *
 * - There is no network and no failure detector. A step reads what a message would have carried, and may come late or
 *   never. Any set of members may start a round at any time. That covers loss, delay, splits and false suspicions. A
 *   crashed member is one that takes no more steps, until it restarts as a new member with nothing.
 * - With STEPWISE, each of propose, report, cut, ready, install and load is a step, and rounds overlap. Without it a
 *   round is one step, which leaves room for more of them. Each member may still miss its install or its load.
 * - A member that was ready for a cut may never install it, though the real leader would make it catch up.
 * - All members vote and have the same quorum. The group begins in one view, with empty copies. A member's number is
 *   its rank and its age, also after a restart, so the lowest in a view is its sequencer and its leader.
 * - Every message is a `total` write, and a member sends at most one in an epoch. Nobody leaves cleanly.
 * - A copy is the list of its updates, so its ancestry is exact and never shortened. The copies are ranked as the cut
 *   is planned, where real members exchange reports after it. A transfer is one step, and fails by not being taken.
 * - Observers, stalls, reconnects with an old copy, `merge` functions and the folding in of a loser's writes are left
 *   out, and with them the ranking's rules for a stall and for a forgotten parting. So is liveness.
 *
 * The search is exhaustive within the bounds below. With RESTARTS=2, two quorums can each confirm a write and know
 * nothing of the other. The ranking then rests on clocks, which in this model never stop.
 *
 * A switch named BUG_... plants a fault, which the search must find.
 */

#ifndef MEMBERS
#define MEMBERS 3 /* at most 4 */
#endif
#ifndef QUORUM
#define QUORUM 2 /* 1 for a group without a quorum */
#endif
#ifndef ROUNDS
#define ROUNDS 2 /* at most 5; the winner of one more is checked as well */
#endif
#ifndef WRITES
#define WRITES 2 /* at most 3 */
#endif
#ifndef RESTARTS
#define RESTARTS 0
#endif

#define LAST (ROUNDS + 1) /* a round that is only planned */
#define NONE 7 /* no round */

/* Sets, of members or of writes. */
#define EVERYONE ((1 << MEMBERS) - 1)
#define only(x) (1 << (x))
#define has(set, x) ((set) >> (x) & 1)
#define size(set) (has(set, 0) + has(set, 1) + has(set, 2) + has(set, 3))
#define is_first(set, x) (((set) & (only((x) + 1) - 1)) == only(x))
#define each_member(x) for (x : 0 .. MEMBERS - 1)
#define each_write(x) for (x : 1 .. WRITES)

/* An update is a write and its place: 0 if a record placed it, or else the round whose cut did. A list has up to 3. */
#define update(write, place) ((write) | (place) << 2)
#define write_of(u) ((u) & 3)
#define place_of(u) ((u) >> 2)
#define item(list, n) ((list) >> 5 * (n) & 31)
#define length(list) ((item(list, 0) != 0) + (item(list, 1) != 0) + (item(list, 2) != 0))
#define prefix(list, n) ((list) & ((1 << 5 * (n)) - 1))
#define appended(list, u) ((list) | (u) << 5 * length(list))
#define writes_in(list) ((only(item(list, 0) & 3) | only(item(list, 1) & 3) | only(item(list, 2) & 3)) & ~1)
#define without_places(list) ((list) & (3 | 3 << 5 | 3 << 10))
#define contains(a, b) (prefix(a, length(b)) == (b))
#define strictly_contains(a, b) ((a) != (b) && contains(a, b))

/* The latest update of a copy that a quorum ordered. */
typedef Stamp {
  byte count; /* the copy's length there, or 0 for no stamp */
  byte history; /* named by the round that began it */
  byte histories; /* the set of that one and those that it supersedes */
  byte epoch; /* the ballot of the epoch */
  byte decided_by /* the ballot of the cut with a quorum that ended the epoch, or 0 */
}

typedef Copy {
  short updates;
  byte lineage; /* named by the round that began it; NONE for a blank copy */
  Stamp stamp
}

hidden Copy no_copy;

#define assign_stamp(to, from) to.count = from.count; to.history = from.history; to.histories = from.histories; \
  to.epoch = from.epoch; to.decided_by = from.decided_by
#define assign(to, from) to.updates = from.updates; to.lineage = from.lineage; assign_stamp(to.stamp, from.stamp)

typedef Member {
  byte epoch; /* the round that it installed last; NONE after a restart */
  byte promised; /* the highest ballot that it has reported to */
  byte pledged = NONE; /* that ballot's round, while it is frozen for it */
  byte ready = NONE; /* the last round whose cut it has fetched */
  byte parcels; /* the writes of this epoch that it has */
  byte records; /* how much of this epoch's order it has */
  byte delivered; /* how many places it has delivered */
  bool stale; /* its copy has lost, and it has yet to load the winner's */
  byte history; /* that of its last primary view; NONE after a restart */
  byte histories = 1;
  Copy copy
}

/* Where a cut ends the previous epoch of one member. */
typedef Side {
  byte epoch;
  byte parcels;
  byte records;
  bool quorate;
  byte safe; /* without a quorum, the most that one of the side has delivered */
  short outcome /* what the side will have delivered in that epoch; only the properties read it */
}

/* A view change, and the epoch that it begins. Round 0 is the first view. */
typedef Round {
  byte ballot;
  byte members;
  bool planned;
  byte readies;
  Side side[MEMBERS];
  Copy winner;
  byte history;
  byte histories;
  short order; /* the sequencer's records */
  byte safe /* how many of them a quorum has held, with their parcels */
}

typedef Write {
  byte sender;
  byte epoch;
  byte receipt[MEMBERS]; /* the update that each member has confirmed, if any */
  byte forgotten; /* the members that confirmed it and then restarted */
  short confirmed; /* once it is confirmed, the writes up to it */
  bool excused /* see properties.pml */
}

Member member[MEMBERS];
Round round[LAST + 1];
Write write[WRITES + 1];
byte rounds, writes, restarts;

#define is_frozen(m) (member[m].pledged != NONE)
#define is_primary(r) (size(round[r].members) >= QUORUM)
#ifdef STEPWISE
#define is_working(m) (member[m].epoch != NONE && is_primary(member[m].epoch) && !is_frozen(m))
#else
/* What the members of an older epoch do concerns nobody else, so they may as well have done it before this one. */
#define is_working(m) (member[m].epoch == rounds && is_primary(rounds))
#endif

#include "ranking.pml"
#include "properties.pml"
#include "order.pml"
#include "view_change.pml"

inline restart(m) {
  printf("%d restarts\n", m);
  restarts++;
  note_restart(m);
  clear_epoch(m);
  member[m].epoch = NONE;
  member[m].promised = 0;
  member[m].pledged = NONE;
  member[m].ready = NONE;
  member[m].stale = false;
  member[m].history = NONE;
  member[m].histories = 0;
  assign(member[m].copy, no_copy);
  member[m].copy.lineage = NONE
}

#define step(guard, action) d_step { guard -> action; check_equal_copies(); choice = 0 }
#define step_for_some(low, high, guard, action) \
  atomic { select(choice : low .. high); if :: step(guard, action) :: else -> choice = 0 fi }

proctype Process(byte me) {
  byte i, choice, installing, loading;
end:
  do
  :: step(may_send(me), send(me))
  :: atomic { is_working(me) -> step_for_some(1, WRITES, may_receive_parcel(me, choice), receive_parcel(me, choice)) }
  :: step(may_receive_record(me), receive_record(me))
  :: step(may_deliver(me), deliver(me))
#ifdef STEPWISE
  :: atomic { rounds < ROUNDS -> step_for_some(1, EVERYONE, is_first(choice, me), propose(me, choice); drop_unused()) }
  :: step_for_some(1, ROUNDS, may_report(me, choice), report(me, choice); drop_unused())
  :: step(may_plan(me), plan(member[me].pledged))
  :: step(may_fetch(me), fetch(me); drop_unused())
  :: step(may_install(me), install(me); drop_unused())
  :: step(member[me].stale && !is_frozen(me), load(me))
  :: step(restarts < RESTARTS, restart(me); drop_unused())
#else
  :: atomic {
      rounds < ROUNDS ->
      choice = only(me);
      for (i : me .. MEMBERS - 1) {
        if
        :: i != me
        :: choice = choice | only(i)
        :: choice = choice | only(i); installing = installing | only(i)
        :: choice = choice | only(i); installing = installing | only(i); loading = loading | only(i)
        fi;
        if
        :: has(choice, i) && restarts < RESTARTS -> d_step { restart(i) }
        :: true
        fi
      }
      /* A round that nobody installs would only freeze its members, and a member may do nothing anyway. */
      installing = (installing == 0 -> choice : installing);
      step(true, whole_round(me, choice, installing, loading); drop_unused());
      choice = 0; installing = 0; loading = 0; i = 0
    }
#endif
  :: step(me == 0 && rounds == ROUNDS, plan_last_round(); drop_unused())
  od
}

init {
  byte m;
  atomic {
    round[0].members = EVERYONE;
    round[0].histories = 1;
    each_member(m) { run Process(m) }
  }
}
