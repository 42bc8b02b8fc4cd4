/* Which copy wins at a cut, and the next epoch's history, rule for rule as in the source's ranking.ts and history.ts. */

hidden Copy offer[MEMBERS]; /* each member's copy as it will be at the cut */
hidden byte voters[MEMBERS];
hidden byte r_round, r_a, r_b, r_left, r_unbeaten, r_count, r_heads, r_known;

/* Adds an update that the epoch of round `r` has ordered. */
inline extend(target, u, r) {
  target.updates = appended(target.updates, u);
  if
  :: QUORUM > 1 ->
    target.stamp.count = length(target.updates);
    target.stamp.history = round[r].history;
    target.stamp.histories = round[r].histories;
    target.stamp.epoch = round[r].ballot;
    target.stamp.decided_by = 0
  :: else
  fi
}

/*
 * Two cuts with a quorum can end one epoch differently, if a member that was ready for the first never installs it. So
 * a copy whose last update is of that epoch bears the ballot of its cut.
 */
inline end_epoch(target, m, r) {
#ifndef BUG_CUT_NOT_STAMPED
  if
  :: QUORUM > 1 && round[r].side[m].quorate && !member[m].stale && round[r].side[m].outcome != 0 ->
    target.stamp.decided_by = round[r].ballot
  :: else
  fi
#else
  skip
#endif
}

#define differ(field) (offer[r_a].field != offer[r_b].field)
#define exceeds(field) (offer[r_a].field > offer[r_b].field)
#define a_is_longer (length(offer[r_a].updates) > length(offer[r_b].updates))
#define holds_all_of(a, b) contains(offer[a].updates, offer[b].updates)
#define covers(a, b) (offer[b].updates != 0 && (writes_in(offer[b].updates) & ~writes_in(offer[a].updates)) == 0)
#define is_blank(m) (offer[m].lineage == NONE)
#define is_current(m) (!member[m].stale && !is_blank(m))
#define prefer(test) (test(r_a) && !test(r_b))
#define are_of_one_lineage (!is_blank(r_a) && !differ(lineage))

#ifdef BUG_HISTORIES_IGNORED
#define are_of_one_history true
#else
#define are_of_one_history (!differ(stamp.history))
#endif
#ifdef BUG_RANKING_INVERTED
#define a_has_later_epoch (!exceeds(stamp.epoch))
#else
#define a_has_later_epoch exceeds(stamp.epoch)
#endif

/* Ballots tell nothing across histories. Of two that know nothing of each other, neither is the later. */
#define a_is_later (!are_of_one_history && has(offer[r_a].stamp.histories, offer[r_b].stamp.history) || \
  are_of_one_history && (differ(stamp.epoch) && a_has_later_epoch || !differ(stamp.epoch) && \
    (exceeds(stamp.decided_by) || !differ(stamp.decided_by) && exceeds(stamp.count))))

/* A copy has a claim against one that lacks its last update that a quorum ordered. Of two claims the later counts. */
#define has_claim(a, b) (prefix(offer[a].updates ^ offer[b].updates, offer[a].stamp.count) != 0)
#define a_has_better_claim (has_claim(r_a, r_b) && (!has_claim(r_b, r_a) || a_is_later))
/* Rounds are numbered as they begin, which stands for clocks that never stop. */
#define a_began_later (!are_of_one_history && has_claim(r_a, r_b) && has_claim(r_b, r_a) && exceeds(stamp.history))

/* Puts out each copy `r_b` that a copy `r_a` beats. A rule that goes round in a circle tells nothing. */
inline put_out(beats) {
  r_unbeaten = r_left;
  for (r_a : 0 .. (size(r_left) > 1 -> MEMBERS - 1 : -1)) {
    each_member(r_b) {
      if
      :: r_a != r_b && has(r_left, r_a) && has(r_left, r_b) && (beats) -> r_unbeaten = r_unbeaten & ~only(r_b)
      :: else
      fi
    }
  }
  r_left = (r_unbeaten == 0 -> r_left : r_unbeaten)
}

#define are_one_side (member[r_a].epoch == member[r_b].epoch && member[r_a].epoch != NONE)
#define still_has_quorum(m) (QUORUM > 1 && round[r_round].side[m].quorate && is_current(m))

/* As findCopies: the current members of a side hold one copy, to which their side's other copies have already lost. */
inline find_copies(r) {
  r_left = round[r].members;
  put_out(are_one_side && prefer(is_current));
  put_out(!is_blank(r_a) && is_blank(r_b));
  r_unbeaten = r_left;
  each_member(r_b) {
    voters[r_b] = 0;
    for (r_a : 0 .. (has(r_left, r_b) -> MEMBERS - 1 : -1)) {
      if
      :: has(r_unbeaten, r_a) && (r_a == r_b || are_one_side && is_current(r_a)) ->
        voters[r_b]++;
        r_left = (r_a > r_b -> r_left & ~only(r_a) : r_left)
      :: else
      fi
    }
  }
}

inline rank(r) {
  r_round = r;
  find_copies(r);
  /* A copy stands in for those that it contains, so it has the best of their stamps. */
  for (r_b : 0 .. (size(r_left) > 1 -> MEMBERS - 1 : -1)) {
    each_member(r_a) {
      if
      :: has(r_left, r_a) && offer[r_a].stamp.count > 0 && holds_all_of(r_b, r_a) && a_is_later ->
        assign_stamp(offer[r_b].stamp, offer[r_a].stamp)
      :: else
      fi
    }
  }
#ifndef BUG_CONTAINED_COPY_WINS
  put_out(holds_all_of(r_a, r_b) && !holds_all_of(r_b, r_a));
#endif
  put_out(QUORUM > 1 && a_has_better_claim);
  put_out(covers(r_a, r_b) && !covers(r_b, r_a));
  put_out(prefer(still_has_quorum));
  put_out(QUORUM > 1 && !still_has_quorum(r_b) && a_began_later);
  put_out(are_of_one_lineage && QUORUM > 1 && exceeds(stamp.epoch));
  put_out(are_of_one_lineage && prefer(is_current));
  put_out(are_of_one_lineage && voters[r_a] > voters[r_b]);
  put_out(!are_of_one_lineage && a_is_longer);
  put_out(prefer(is_current));
  each_member(r_a) { r_count = (is_first(r_left, r_a) -> r_a : r_count) }
  assign(round[r].winner, offer[r_count]);
  if
  :: is_blank(r_count) || QUORUM > 1 && is_primary(r) && round[r].history == r -> round[r].winner.lineage = r
  :: else
  fi
}

/*
 * An epoch continues the latest history of its members if a quorum of them has been in a primary view. One that needs
 * restarted members may have missed ballots, so it begins a history that supersedes all that its members know of.
 */
inline choose_history(r) {
  r_count = 0;
  r_heads = 0;
  r_known = 0;
  each_member(r_a) {
    if
    :: has(round[r].members, r_a) && member[r_a].history != NONE ->
      r_count++;
      r_heads = r_heads | only(member[r_a].history);
      r_known = r_known | member[r_a].histories
    :: else
    fi
  }
  round[r].history = r;
  round[r].histories = r_known | only(r);
  each_member(r_a) {
    if
    :: has(round[r].members, r_a) && r_count >= QUORUM && (r_heads & ~member[r_a].histories) == 0 ->
      round[r].history = member[r_a].history;
      round[r].histories = member[r_a].histories
    :: else
    fi
  }
}
