/* What must hold. Nothing here changes what a member does. Each property's variable names it in a failure. */

hidden byte p_m, p_n, p_w, p_excused, p_holders;
hidden byte same_order, equal_copies, confirmed_write_kept, no_wipe_out;

/* G4 and G5: members that pass together from one view to the next delivered the same writes in the same order. */
inline check_same_order(m, r, list) {
  same_order = (list == round[r].side[m].outcome && member[m].delivered <= length(list));
  assert(same_order)
}

/* G12: members that are ready in one view hold equal copies after the same updates. */
inline check_equal_copies() {
  each_member(p_m) {
    for (p_n : p_m + 1 .. MEMBERS - 1) {
      equal_copies = member[p_m].epoch == NONE || member[p_m].epoch != member[p_n].epoch ||
        member[p_m].stale || member[p_n].stale || member[p_m].delivered != member[p_n].delivered ||
        member[p_m].copy.updates == member[p_n].copy.updates;
      assert(equal_copies)
    }
  }
}

inline check_winner(r) {
  /* G13: a copy never replaces one that holds all of its updates and more. */
  each_member(p_m) {
    no_wipe_out = !has(round[r].members, p_m) || !strictly_contains(offer[p_m].updates, round[r].winner.updates);
    assert(no_wipe_out)
  }

  /*
   * G11: a write that was confirmed is in every later primary view, after the same writes. It is excused only once a
   * member that confirmed it has restarted, and a primary view has then formed with no other that did.
   */
  for (p_w : 1 .. (is_primary(r) -> writes : 0)) {
    p_holders = 0;
    each_member(p_m) { p_holders = p_holders | (write[p_w].receipt[p_m] != 0) << p_m }
    p_holders = p_holders & ~write[p_w].forgotten;
    p_excused = write[p_w].excused || (write[p_w].forgotten != 0 && (p_holders & round[r].members) == 0);
    confirmed_write_kept = !write[p_w].confirmed || p_excused ||
      contains(without_places(round[r].winner.updates), write[p_w].confirmed);
    assert(confirmed_write_kept);
    write[p_w].excused = (r == LAST -> write[p_w].excused : p_excused)
  }
}

inline note_restart(m) {
  each_write(p_w) { write[p_w].forgotten = write[p_w].forgotten | (write[p_w].receipt[m] != 0) << m }
}
