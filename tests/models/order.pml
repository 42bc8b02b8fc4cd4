/* Total order within an epoch, after src/protocol/streams/delivery_order.ts, and the receipts that confirm a write. */

hidden byte o_m, o_n, o_w, o_count;
hidden short deliveries;

#define epoch_of(m) round[member[m].epoch]

/* How many places of `order` have both their record and their parcel. */
#define holds(order, records, parcels, n) ((records) > (n) && has(parcels, item(order, n)))
#define places(order, records, parcels) \
  (!holds(order, records, parcels, 0) -> 0 : \
    (!holds(order, records, parcels, 1) -> 1 : (!holds(order, records, parcels, 2) -> 2 : 3)))
#define held(m) places(epoch_of(m).order, member[m].records, member[m].parcels)

/* A parcel may arrive late, so the members that write in an epoch may as well do so by rank. */
#define follows(m, w) (writes < (w) || write[w].epoch != member[m].epoch || write[w].sender < m)
#define may_send(m) (writes < WRITES && is_working(m) && follows(m, 1) && follows(m, 2))

inline send(m) {
  writes++;
  printf("%d sends write %d\n", m, writes);
  write[writes].sender = m;
  write[writes].epoch = member[m].epoch;
  receive_parcel(m, writes)
}

#define may_receive_parcel(m, w) (w <= writes && write[w].epoch == member[m].epoch && !has(member[m].parcels, w))

inline receive_parcel(m, w) {
  member[m].parcels = member[m].parcels | only(w);
  if
  :: is_first(epoch_of(m).members, m) ->
    epoch_of(m).order = appended(epoch_of(m).order, w);
    member[m].records++
  :: else
  fi;
  raise_safe(m)
}

#define may_receive_record(m) (is_working(m) && member[m].records < length(epoch_of(m).order))

inline receive_record(m) {
  member[m].records++;
  raise_safe(m)
}

/* The sequencer learns at once what a quorum holds. To learn it later is the same as to deliver later. */
inline raise_safe(m) {
  o_count = 0;
  each_member(o_m) {
    o_count = o_count + (member[o_m].epoch == member[m].epoch && held(o_m) > epoch_of(m).safe)
  }
  if
  :: o_count >= QUORUM -> epoch_of(m).safe = held(m)
  :: else
  fi
}

#ifdef BUG_FROZEN_MEMBER_DELIVERS
#define is_reading(m) (member[m].epoch != NONE)
#else
#define is_reading(m) is_working(m)
#endif
#define may_deliver(m) (is_reading(m) && member[m].delivered < epoch_of(m).safe && member[m].delivered < held(m))

inline deliver(m) {
  apply(m, item(epoch_of(m).order, member[m].delivered));
  member[m].delivered++
}

/* A stale copy takes no update, and confirms none. */
inline apply(m, u) {
  if
  :: member[m].stale ->
#ifdef BUG_STALE_COPY_CONFIRMS
    confirm(m, u)
#else
    skip
#endif
  :: else ->
    extend(member[m].copy, u, member[m].epoch);
    confirm(m, u)
  fi
}

/* A write is confirmed once a quorum has applied it at the same place, whether or not its sender hears of that. */
inline confirm(m, u) {
  o_w = write_of(u);
  printf("%d confirms write %d\n", m, o_w);
  write[o_w].receipt[m] = u;
  o_count = 0;
  each_member(o_m) { o_count = o_count + (write[o_w].receipt[o_m] == u) }
#ifdef BUG_CONFIRMED_WITHOUT_QUORUM
  o_count = QUORUM;
#endif
  if
  :: QUORUM > 1 && o_count >= QUORUM && !write[o_w].confirmed && !member[m].stale ->
    write[o_w].confirmed = without_places(member[m].copy.updates)
  :: else
  fi
}

/*
 * Sets `deliveries` to all that an epoch delivers when round `r` ends it. A side with a quorum follows the records up
 * to the first whose parcel is missing, and then takes the rest by sender. Any other stops at what was safe.
 */
inline list_deliveries(r, ending, have_parcels, have_records) {
  deliveries = 0;
  if
  :: ending.epoch == NONE
  :: else ->
    o_count = places(round[ending.epoch].order, have_records, have_parcels);
    deliveries = prefix(round[ending.epoch].order, (ending.quorate || o_count < ending.safe -> o_count : ending.safe));
    each_member(o_m) {
      each_write(o_w) {
        if
        :: ending.quorate && write[o_w].sender == o_m && has(have_parcels & ~writes_in(deliveries), o_w) ->
          deliveries = appended(deliveries, update(o_w, r))
        :: else
        fi
      }
    }
  fi
}

inline clear_epoch(m) {
  member[m].parcels = 0;
  member[m].records = 0;
  member[m].delivered = 0
}

/* Takes the winner's copy as it was at the cut, and then the updates that have waited for it. */
inline load(m) {
  printf("%d loads the winner\n", m);
  assign(member[m].copy, epoch_of(m).winner);
  member[m].stale = false;
#ifndef BUG_LOAD_SKIPS_UPDATES
  for (o_n : 1 .. member[m].delivered) { apply(m, item(epoch_of(m).order, o_n - 1)) }
#endif
}
