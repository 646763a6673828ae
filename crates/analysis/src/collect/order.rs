//! From the log of acquisitions to each thread's counts for each lock. The log itself is not kept.

use std::collections::BTreeMap;

use lockprof_profile::file::{Order, Run};
use lockprof_profile::live::{self, Arena, Id, Thread};
use rustc_hash::FxHashMap;

use super::Indexes;
use crate::fairness::{self, Acquisition};

/// Returns the counts from the log, and notes in `run` whether there is a log and when it was cut
/// short. `ended` is when the recording ended.
pub fn read(arena: Arena, indexes: &Indexes, run: &mut Run, ended: u64) -> Vec<Order> {
    let header = arena.header();
    if header.logs_order.get() == 0 {
        return Vec::new();
    }
    let start = ended.saturating_sub(run.duration_ns);
    let end = Some(header.turns_ended.get()).filter(|&end| end != 0).unwrap_or(ended).min(ended);
    run.logs_order = true;
    run.order_cut_ns = (header.turns_ran_out.get() != 0).then(|| end.saturating_sub(start));

    // A row may be many locks, and each has a history of its own.
    let mut histories: FxHashMap<_, Vec<(&live::Turn, u32, u32)>> = FxHashMap::default();
    for turn in arena.records::<live::Turn>() {
        let (thread, lock) = turn.owners.pair();
        let found = || {
            let thread = arena.get(Id::<Thread>::from_bits(thread.into())?)?;
            let row = indexes.locks.by_record.get(&Id::from_bits(lock.into())?)?;
            Some((thread.process.get(), *indexes.threads.get(&thread.id)?, *row))
        };
        if let Some((process, thread, row)) = found() {
            let address = turn.address.get() & !live::Turn::SHARED;
            histories.entry((process, address)).or_default().push((turn.fields, thread, row));
        }
    }

    let mut orders = BTreeMap::new();
    for history in histories.into_values() {
        // The tables of a running program are not copied in an instant, so later steps may be
        // missing.
        let until = |turn: &live::Turn| Some(turn.until.get()).filter(|at| (1..=end).contains(at));
        let known = |place: u32| Some(place).filter(|&place| place != 0);
        let turns = Vec::from_iter(history.iter().map(|&(turn, thread, _)| {
            let entered = known(turn.entered()).filter(|_| until(turn).is_some());
            let gave_up = turn.entered() == 0 && turn.until.get() != 0;
            Acquisition {
                thread,
                is_shared: turn.address.get() & live::Turn::SHARED != 0,
                arrived: known(turn.arrived()),
                // When it stopped wanting the lock is not known closely enough.
                queued: known(turn.queued()).filter(|_| !gave_up),
                entered,
                released: known(turn.released())
                    .filter(|_| entered.is_some() || turn.entered() == 0),
            }
        }));
        let last = history.iter().filter_map(|(turn, ..)| until(turn)).max().unwrap_or(0);
        let judged = turns.iter().zip(fairness::check(&turns));
        for (&(record, thread, lock), (turn, verdict)) in history.iter().zip(judged) {
            let at = until(record).unwrap_or(last).max(start);
            let since =
                Some(record.since.get()).filter(|&since| since != 0).unwrap_or(at).max(start);
            let part = Order {
                thread,
                lock,
                acquisitions: turn.entered.is_some().into(),
                exclusion_violations: verdict.breaks_exclusion.into(),
                fcfs_violations: verdict.breaks_fcfs.into(),
                lru_violations: verdict.breaks_lru.into(),
                contenders: verdict.contenders.into(),
                unknown_arrivals: (turn.entered.is_some() && turn.arrived.is_none()).into(),
                longest_wait_ns: at.saturating_sub(since),
                longest_wait_passed: verdict.passed.into(),
                most_passed: verdict.passed.into(),
                first_ns: at - start,
                last_ns: at - start,
            };
            if turn.entered.is_some() || record.queued() != 0 {
                let blank = Order { thread, lock, ..Order::default() };
                fairness::add(orders.entry((lock, thread)).or_insert(blank), &part);
            }
        }
    }
    orders.into_values().collect()
}
