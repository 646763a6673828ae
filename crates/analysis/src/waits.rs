//! Choosing which kinds of waiting count, and reading the waits that never ended.

use std::cmp::Reverse;

use lockprof_profile::file::{Class, Lock, Metric, OpenWait, Profile, Sample};
use rustc_hash::FxHashMap;

use crate::Selection;

/// Which kinds of waiting count. A futex of unknown use goes with the locks, so that it is seen.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Waits {
    Locks,
    Conditions,
    All,
}

/// The waiting that a choice left out.
#[derive(Default)]
pub struct LeftOut {
    pub samples: Vec<Sample>,
    pub ns: u64,
    pub open_waits: usize,
}

impl Waits {
    pub fn includes(self, lock: &Lock) -> bool {
        match self {
            Self::Locks => lock.class() != Class::Condition,
            Self::Conditions => lock.class() == Class::Condition,
            Self::All => true,
        }
    }

    /// Removes the other kinds from `profile`, so that they are no part of its effort.
    pub fn narrow(self, profile: &mut Profile) -> LeftOut {
        let Profile { locks, samples, accounts, open_waits, orders, .. } = profile;
        let counts = |lock: u32| self.includes(&locks[lock as usize]);
        accounts.retain(|account| counts(account.lock));
        orders.retain(|order| counts(order.lock));
        let others: Vec<_> =
            samples.extract_if(.., |sample| !sample.lock.is_none_or(counts)).collect();
        LeftOut {
            ns: others
                .iter()
                .filter(|sample| sample.metric() == Metric::Wait)
                .map(|one| one.value)
                .sum(),
            open_waits: open_waits.extract_if(.., |wait| !counts(wait.lock)).count(),
            samples: others,
        }
    }
}

/// The waiting, among the samples that pass the filters, that may or may not be for locks.
pub fn of_unknown_use(selection: &Selection) -> u64 {
    let is_unknown = |lock: u32| selection.profile.locks[lock as usize].class() == Class::Unknown;
    let waits = selection.samples_of(crate::Measure::Wait);
    waits.filter(|sample| sample.lock.is_some_and(is_unknown)).map(|sample| sample.value).sum()
}

pub struct Stuck<'a> {
    pub wait: &'a OpenWait,
    /// Whether its holder waits, directly or through others, for a lock that this thread holds.
    pub is_deadlocked: bool,
}

/// The open waits that pass the filters: those in a deadlock first, then the longest.
pub fn open<'a>(selection: &Selection<'a>) -> Vec<Stuck<'a>> {
    let waits = &selection.profile.open_waits;
    let holders: FxHashMap<_, _> =
        waits.iter().filter_map(|wait| Some((wait.thread, wait.holder?))).collect();
    let is_deadlocked = |wait: &OpenWait| {
        let chain = std::iter::successors(wait.holder, |thread| holders.get(thread).copied());
        chain.take(holders.len()).any(|thread| thread == wait.thread)
    };
    let chosen = waits
        .iter()
        .filter(|wait| selection.passes(Some(wait.lock), Some(wait.thread), wait.context));
    let mut stuck: Vec<_> =
        chosen.map(|wait| Stuck { wait, is_deadlocked: is_deadlocked(wait) }).collect();
    stuck.sort_by_key(|one| Reverse((one.is_deadlocked, one.wait.wait_ns)));
    stuck
}
