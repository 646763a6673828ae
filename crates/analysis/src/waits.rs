//! Choosing which kinds of waiting count, and reading the waits that never ended.

use std::cmp::Reverse;

use lockprof_profile::file::{Class, Lock, Metric, OpenWait, Profile, Sample};
use rustc_hash::FxHashMap;

use crate::{Merged, Selection, runs};

/// A busy program that is stopped always has some waits open. Only those this long are notable.
const NOTABLE_OPEN_WAIT_NS: u64 = 50_000_000;

/// Which kinds of waiting count. A futex of unknown use goes with the locks, so that it is seen.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Waits {
    Locks,
    Conditions,
    All,
}

/// The waiting that [`Waits::narrow`] removed from a profile.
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

    /// As [`Self::narrow`], for a sum of profiles, whose totals by thread are narrowed too.
    pub fn narrow_sum(self, sum: &mut Merged) -> LeftOut {
        let counts = |lock: u32| self.includes(&sum.profile.locks[lock as usize]);
        if let Some(totals) = &mut sum.by_thread {
            totals.retain(|total| total.lock.is_none_or(counts));
        }
        self.narrow(&mut sum.profile)
    }

    /// Removes the other kinds from `profile`, so that they are no part of its effort.
    pub fn narrow(self, profile: &mut Profile) -> LeftOut {
        let Profile { locks, samples, accounts, open_waits, orders, pairs, chains, .. } = profile;
        let counts = |lock: u32| self.includes(&locks[lock as usize]);
        accounts.retain(|account| counts(account.lock));
        orders.retain(|order| counts(order.lock));
        profile.series.retain(|series| counts(series.lock));
        profile.stalls.retain(|stall| counts(stall.lock));
        if let Some(timeline) = &mut profile.timeline {
            timeline.events.retain(|event| event.lock.is_none_or(counts));
        }
        pairs.retain(|pair| counts(pair.lock));
        chains.retain(|chain| chain.links.first().is_some_and(|first| counts(first.lock)));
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

/// A wait that was still open when the program ended.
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

/// Threads that were waiting in the same context, for the same lock and the same holder.
#[non_exhaustive]
pub struct Group<'a> {
    /// The longest of their waits.
    pub first: Stuck<'a>,
    /// How many more threads there are.
    pub others: u64,
}

/// The [`open`] waits that deserve attention, in the same order: those in a deadlock, and long ones.
pub fn notable_groups<'a>(selection: &Selection<'a>) -> Vec<Group<'a>> {
    let profile = selection.profile;
    // It is normal for a pool to be waiting on a condition when its program ends successfully.
    let has_failed = runs::failure_status(profile).is_some();
    let is_notable = |stuck: &Stuck| {
        let is_idle = profile.locks[stuck.wait.lock as usize].class() != Class::Lock;
        stuck.is_deadlocked
            || stuck.wait.wait_ns >= NOTABLE_OPEN_WAIT_NS && (has_failed || !is_idle)
    };
    let key = |stuck: &Stuck| {
        (stuck.wait.lock, stuck.wait.context, stuck.wait.holder, stuck.is_deadlocked)
    };
    let mut groups: Vec<Group> = Vec::new();
    for stuck in open(selection).into_iter().filter(is_notable) {
        match groups.iter_mut().find(|group| key(&group.first) == key(&stuck)) {
            Some(group) => group.others += 1,
            None => groups.push(Group { first: stuck, others: 0 }),
        }
    }
    groups
}
