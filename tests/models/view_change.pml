/* Propose, report, cut, ready and install, after round.ts, participant.ts and cut.ts in src/protocol/membership. */

hidden byte v_m, v_n, v_r, v_count, v_used, v_parcels, v_records, v_invited;

#define ending_of(m, r) round[r].side[m]
#define higher(a, b) (a > b -> a : b)

/* A proposal may arrive late, so ballots can rise with time. That ends once members forget their promises. */
inline propose(leader, invited) {
  rounds++;
  v_count = (RESTARTS == 0 -> rounds - 1 : 0);
  each_member(v_m) { v_count = higher(v_count, has(invited, v_m) * member[v_m].promised) }
  round[rounds].ballot = v_count + 1;
  round[rounds].members = invited;
  report(leader, rounds)
}

#define may_report(m, r) (has(round[r].members, m) && round[r].ballot > member[m].promised)

/* A frozen member's positions stand still, so the leader can read them from the member itself. */
inline report(m, r) {
  member[m].promised = round[r].ballot;
  member[m].pledged = r
}

#define has_reported(m, r) (m >= MEMBERS || !has(round[r].members, m) || member[m % MEMBERS].pledged == r)
#define all_reported(r) (has_reported(0, r) && has_reported(1, r) && has_reported(2, r) && has_reported(3, r))
#define may_plan(m) (is_frozen(m) && !round[member[m].pledged].planned && all_reported(member[m].pledged))

inline plan(r) {
  round[r].planned = true;
  each_member(v_m) {
    if
    :: has(round[r].members, v_m) -> plan_side(v_m, r); predict_copy(v_m, r)
    :: else
    fi
  }
  choose_history(r);
  rank(r);
  printf("Round %d of the set %d is planned; its winner has the set of writes %d\n", r, round[r].members,
    writes_in(round[r].winner.updates));
  check_winner(r)
}

/* For each previous epoch apart, the cut takes the highest positions that were reported. */
inline plan_side(m, r) {
  ending_of(m, r).epoch = member[m].epoch;
  v_count = 0;
  each_member(v_n) {
    if
    :: has(round[r].members, v_n) && member[v_n].epoch == member[m].epoch && member[m].epoch != NONE ->
      v_count++;
      ending_of(m, r).parcels = ending_of(m, r).parcels | member[v_n].parcels;
      ending_of(m, r).records = higher(ending_of(m, r).records, member[v_n].records);
      ending_of(m, r).safe = higher(ending_of(m, r).safe, member[v_n].delivered)
    :: else
    fi
  }
#ifdef BUG_MINORITY_DELIVERS_ALL
  v_count = v_count * QUORUM;
#endif
  ending_of(m, r).quorate = (v_count >= QUORUM);
  ending_of(m, r).safe = (ending_of(m, r).quorate -> 0 : ending_of(m, r).safe);
  list_deliveries(r, ending_of(m, r), ending_of(m, r).parcels, ending_of(m, r).records);
  ending_of(m, r).outcome = deliveries
}

inline predict_copy(m, r) {
  assign(offer[m], member[m].copy);
  for (v_n : member[m].delivered + 1 .. (member[m].stale -> 0 : length(deliveries))) {
    extend(offer[m], item(deliveries, v_n - 1), member[m].epoch)
  }
  end_epoch(offer[m], m, r)
}

/* A member that has installed another round since its report does not recognise its side. */
#define may_fetch(m) (is_frozen(m) && round[member[m].pledged].planned && member[m].ready != member[m].pledged && \
  ending_of(m, member[m].pledged).epoch == member[m].epoch)

inline fetch(m) {
  v_r = member[m].pledged;
#ifndef BUG_READY_WITHOUT_FETCHING
  member[m].parcels = member[m].parcels | ending_of(m, v_r).parcels;
  member[m].records = higher(member[m].records, ending_of(m, v_r).records);
#endif
  member[m].ready = v_r;
  round[v_r].readies = round[v_r].readies | only(m)
}

#define may_install(m) (member[m].ready != NONE && round[member[m].ready].readies == round[member[m].ready].members)

/* A member that has promised a higher ballot meanwhile stays frozen. */
inline install(m) {
  v_r = member[m].ready;
  printf("%d installs round %d\n", m, v_r);
  v_parcels = member[m].parcels & ending_of(m, v_r).parcels;
  v_records = (member[m].records < ending_of(m, v_r).records -> member[m].records : ending_of(m, v_r).records);
  list_deliveries(v_r, ending_of(m, v_r), v_parcels, v_records);
  check_same_order(m, v_r, deliveries);
  for (v_n : member[m].delivered + 1 .. length(deliveries)) { apply(m, item(deliveries, v_n - 1)) }
  end_epoch(member[m].copy, m, v_r);
  clear_epoch(m);
  member[m].epoch = v_r;
  member[m].ready = NONE;
  member[m].pledged = (member[m].pledged == v_r -> NONE : member[m].pledged);
  member[m].stale = (member[m].copy.updates != round[v_r].winner.updates);
  if
  :: member[m].stale
  :: else -> assign(member[m].copy, round[v_r].winner)
  fi;
  if
  :: is_primary(v_r) -> member[m].history = round[v_r].history; member[m].histories = round[v_r].histories
  :: else
  fi
}

/*
 * A whole round as one step. Nothing that another member does can hinder an install or a load, so each member takes
 * them at once or never. A restart, too, may as well wait for the member's next round.
 */
inline whole_round(leader, invited, installing, loading) {
  propose(leader, invited);
  each_member(v_m) { if :: has(invited, v_m) -> report(v_m, rounds) :: else fi }
  plan(rounds);
  each_member(v_m) { if :: has(invited, v_m) -> fetch(v_m) :: else fi }
  each_member(v_m) {
    if :: has(installing, v_m) -> install(v_m) :: else fi;
    if :: has(loading, v_m) && member[v_m].stale -> load(v_m) :: else fi;
    member[v_m].pledged = NONE;
    member[v_m].ready = NONE
  }
  /* A member that is left alone in an older epoch will deliver nothing more of it. */
  each_member(v_m) {
    v_count = 0;
    each_member(v_n) { v_count = v_count + (member[v_n].epoch == member[v_m].epoch) }
    if
    :: v_count == 1 && QUORUM > 1 && !(member[v_m].epoch == rounds && is_primary(rounds)) ->
      clear_epoch(v_m);
      member[v_m].epoch = NONE
    :: else
    fi
  }
}

/* Once the rounds are used up, one more is planned for each set of two or more members, only to check its winner. */
inline plan_last_round() {
  round[LAST].ballot = LAST; /* above all others */
  for (v_invited : 1 .. EVERYONE) {
    round[LAST].members = v_invited;
    each_member(v_m) { clear_side(v_m, LAST) }
    if :: size(v_invited) > 1 -> plan(LAST) :: else fi
  }
}

inline clear_side(m, r) {
  ending_of(m, r).epoch = 0;
  ending_of(m, r).parcels = 0;
  ending_of(m, r).records = 0;
  ending_of(m, r).quorate = false;
  ending_of(m, r).safe = 0;
  ending_of(m, r).outcome = 0
}

/* Clears what no member will read again, so that states which differ only there count as one. */
inline drop_unused() {
  for (v_r : 0 .. LAST) {
    v_used = false;
    each_member(v_m) {
      if
      :: member[v_m].ready == v_r || member[v_m].pledged == v_r -> v_used = true
      :: else ->
        v_used = v_used || member[v_m].epoch == v_r;
        clear_side(v_m, v_r)
      fi
    }
    if
    :: v_used
    :: else ->
      round[v_r].ballot = 0;
      round[v_r].members = 0;
      round[v_r].planned = false;
      round[v_r].readies = 0;
      assign(round[v_r].winner, no_copy);
      round[v_r].history = 0;
      round[v_r].histories = 0;
      round[v_r].order = 0;
      round[v_r].safe = 0;
      each_write(v_n) { if :: v_n <= writes && write[v_n].epoch == v_r -> settle(v_n) :: else fi }
    fi
  }
}

/* No member is in the write's epoch any more, so it gets no further receipt. */
inline settle(w) {
  write[w].sender = 0;
  write[w].epoch = NONE;
  each_member(v_m) { write[w].receipt[v_m] = (RESTARTS > 0 && write[w].confirmed && write[w].receipt[v_m] != 0) }
}
