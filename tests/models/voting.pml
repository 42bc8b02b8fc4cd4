/*
 * Dynamic voting, as in src/protocol/membership/voting.ts: which epochs are primary, and who their voters are. It is a
 * model by itself, and takes from group.pml that the best copy of a view wins.
 *
 * What it abstracts
 *
 * - Any set of members may hold a round at any time, and any one of them may say that it is leaving. That covers
 *   splits, crashes and false suspicions. A member takes part in rounds in the order of their ballots, so a round is
 *   one step. Any of its members may fail to get ready, and its leader, the lowest, may fail to hear that all are.
 * - The leader installs first. Each of the others may fail to, and so never learns how its attempt ended. One that comes
 *   from another side may fail to load the group's copy.
 * - There is one write, which any majority of an epoch's voters may confirm within that epoch.
 * - The group begins in a primary epoch of FOUNDERS members, and the rest are newcomers. Founding, resets, final epochs,
 *   observers, blocks that only some have made, and liveness are left out.
 *
 * Every state is checked against each round that could come next, so the search reaches one round beyond ROUNDS.
 * A set of members or of rounds is a mask. A switch named BUG_... plants a fault, which the search must find.
 */

#ifndef MEMBERS
#define MEMBERS 3 /* at most 5 */
#endif
#ifndef FOUNDERS
#define FOUNDERS MEMBERS
#endif
#ifndef ROUNDS
#define ROUNDS 2 /* at most 6 */
#endif

#define ALL ((1 << MEMBERS) - 1)
#define NONE 7
#define one(n) (1 << (n))
#define has(set, n) ((set) >> (n) & 1)
#define size(set) (has(set, 0) + has(set, 1) + has(set, 2) + has(set, 3) + has(set, 4))
#define lowest(set) ((set) & -(set))
#define each(m) for (m : 0 .. MEMBERS - 1)

#ifdef BUG_EITHER_HALF
#define is_majority(set, all, oldest) (2 * size((set) & (all)) >= size(all))
#else
#define is_majority(set, all, oldest) (2 * size((set) & (all)) + (((set) & (oldest)) != 0) > size(all))
#endif

/* What each member remembers. */
byte epoch[MEMBERS];    /* the round that it installed last, if that was primary */
byte last[MEMBERS];     /* the last primary one that it knows of */
byte attempts[MEMBERS]; /* later primary ones that it, or another that told it, was ready for */
byte as_of[MEMBERS];    /* the last primary epoch in which it had the group's copy */
byte stale;             /* has yet to load the copy that its epoch began with */
byte holders;           /* has the write, which is confirmed */

/* What each round decided. One without voters is not primary. */
byte voters[ROUNDS + 1];
byte oldest[ROUNDS + 1];
byte since[ROUNDS + 1];   /* the round at which the voters last changed */
byte before[ROUNDS + 1];  /* the round whose voters they replaced */
byte view[ROUNDS + 1];

byte rounds;
byte latest; /* the last primary round that anybody installed */

hidden byte m, r, s, known, doubtful, side, is_primary, witnessed, refuted, current, grown, kept, first;
hidden byte one_primary, confirmed_write_kept;

/* The record of `members` together, in `known` and `doubtful`. */
inline gather(members) {
  known = 0;
  doubtful = 0;
  each(m) {
    if
    :: has(members, m) -> known = (last[m] > known -> last[m] : known); doubtful = doubtful | attempts[m]
    :: else
    fi
  }
  for (r : 0 .. rounds) {
#ifdef BUG_ANY_MEMBER_REFUTES
    refuted = r <= known || (members & voters[r]);
#else
    refuted = r <= known || (members & lowest(view[r]));
#endif
    each(m) { refuted = refuted || (has(members & voters[r] & view[r], m) && !has(attempts[m], r)) }
    doubtful = (refuted -> doubtful & ~one(r) : doubtful)
  }
}

/* Whether `members` are a majority of every electorate of that record. */
inline judge(members) {
  is_primary = is_majority(members, voters[known], oldest[known]);
#ifndef BUG_NEW_VOTERS_TRUSTED
  witnessed = false;
  each(m) { witnessed = witnessed || (has(members, m) && as_of[m] >= since[known]) }
  is_primary = is_primary && (witnessed || is_majority(members, voters[before[known]], oldest[before[known]]));
#endif
#ifndef BUG_ATTEMPTS_IGNORED
  for (r : 1 .. rounds) { is_primary = is_primary && (!has(doubtful, r) || is_majority(members, voters[r], oldest[r])) }
#endif
}

/* G14: no set is primary while the rest could go on from the latest primary epoch, or while it lacks the write. */
inline check() {
  for (s : 1 .. ALL) {
    gather(s);
    judge(s);
    one_primary = !is_primary || !is_majority(~s, voters[latest], oldest[latest]);
    assert(one_primary);
    confirmed_write_kept = !is_primary || !holders || (s & holders);
    assert(confirmed_write_kept)
  }
}

inline elect(members, leaving) {
  current = side & ~stale;
  grown = voters[known] | (current & ~leaving);
  kept = grown & members & ~leaving;
  first = (kept & oldest[known] -> oldest[known] : lowest(kept));
  if
  :: !is_majority(current, voters[known], oldest[known]) -> voters[rounds] = voters[known]; oldest[rounds] = oldest[known]
  :: else ->
    if
    :: kept && is_majority(current, kept, lowest(kept)) -> voters[rounds] = kept; oldest[rounds] = lowest(kept)
    :: kept && is_majority(current, kept, first) -> voters[rounds] = kept; oldest[rounds] = first
    :: else -> voters[rounds] = grown; oldest[rounds] = oldest[known]
    fi
  fi;
  if
  :: voters[rounds] == voters[known] && oldest[rounds] == oldest[known] ->
    since[rounds] = since[known]; before[rounds] = before[known]
  :: else -> since[rounds] = rounds; before[rounds] = known
  fi
}

/* What a round decides, before anybody is ready for it. */
inline plan_cut(members, leaving) {
  gather(members);
  side = 0;
  each(m) { side = (has(members, m) && epoch[m] == known -> side | one(m) : side) }
  judge(side);
  side = (is_primary -> side : 0);
  judge(members);
  rounds++;
  if
  :: is_primary -> elect(members, leaving); view[rounds] = members; doubtful = doubtful | one(rounds)
  :: else
  fi
}

inline hold_round(members, leaving, ready, installed, loaded) {
  plan_cut(members, leaving);
  stale = (stale | (installed & ~side)) & ~loaded;
  holders = holders | (members & holders -> installed & ~stale : 0);
  latest = (is_primary && installed -> rounds : latest);
  each(m) {
    if
    :: has(ready, m) -> last[m] = known; attempts[m] = doubtful
    :: else
    fi;
    epoch[m] = (has(installed, m) -> (is_primary -> rounds : NONE) : epoch[m]);
    if
    :: has(installed, m) && is_primary -> last[m] = rounds; attempts[m] = 0; as_of[m] = (has(stale, m) -> as_of[m] : rounds)
    :: else
    fi
  }
}

/* Sets `set` to any subset of `all`. */
inline choose(set, all) {
  set = all;
  do
  :: set -> set = (set - 1) & (all)
  :: break
  od;
  skip
}

inline write(among) {
  if
  :: !holders && latest == rounds -> choose(holders, among & ~stale);
    holders = (is_majority(holders, voters[latest], oldest[latest]) -> holders : 0)
  :: else
  fi
}

active proctype group() {
  byte members, leaving, ready, installed, loaded;
  atomic {
    voters[0] = one(FOUNDERS) - 1;
    oldest[0] = 1;
    stale = ALL & ~voters[0];
    for (members : FOUNDERS .. MEMBERS - 1) { epoch[members] = NONE }
    members = 0;
    write(ALL)
  }
end:
  do
  :: atomic {
      rounds < ROUNDS;
      choose(members, ALL);
      if
      :: members ->
        leaving = members;
        do
        :: leaving -> leaving = leaving & ~lowest(leaving)
        :: leaving = lowest(leaving); break
        od;
        if
        :: choose(ready, members)
        :: ready = members;
          choose(installed, members & ~lowest(members));
          installed = installed | lowest(members);
          choose(loaded, installed)
        fi;
        d_step { hold_round(members, leaving, ready, installed, loaded); skip }
        write(installed)
      :: else
      fi;
      members = 0; leaving = 0; ready = 0; installed = 0; loaded = 0;
      d_step { check(); skip }
    }
  od
}
