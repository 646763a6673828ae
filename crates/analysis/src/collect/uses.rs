//! What the threads' records say of how each lock record was used.

use lockprof_profile::file::Profile;
use lockprof_profile::live::{Account, Arena, Id, Lock, Metric, Thread};
use rustc_hash::{FxHashMap, FxHashSet};

use super::amount;
use super::kinds::Evidence;
use super::tallies::Tally;
use crate::roles::Roles;
use crate::wrappers::is_lock_wrapper;

/// With fewer waits at one place, a lock cannot be told from two threads that answer each other.
const FEWEST_WAITS: u64 = 4;
/// The same, if one of the waits took a third of the run, as a background thread's does before it is told to stop.
const FEWEST_AFTER_LONG_WAIT: u64 = 16;

#[derive(Clone, Copy, Default)]
pub struct Use {
    pub evidence: Evidence,
    /// The weight and context of its largest tally of waiting.
    largest: Option<(u64, u32)>,
    waits: u64,
    longest_ns: u64,
    /// The waits for all the records whose largest tally is at the same place.
    waits_at_site: u64,
    /// Whether each of several threads waits at a place of its own, as a client and a server do.
    is_dialogue: bool,
    pub is_still_awaited: bool,
}

impl Use {
    pub fn waiter(&self) -> Option<u32> {
        self.largest.map(|(_, context)| context)
    }

    /// Whether a condition or a semaphore, of which there were this many `instances`, has shown enough behaviour to judge.
    pub fn is_enough(&self, is_semaphore: bool, instances: u64, run_ns: u64) -> bool {
        // A semaphore that a thread holds for life, as CPython's threads do, is waited for once: to join the thread.
        let is_join = is_semaphore && self.waits <= instances.max(1);
        let has_idled = self.longest_ns > run_ns / 3 && self.waits < FEWEST_AFTER_LONG_WAIT;
        self.waits_at_site >= FEWEST_WAITS && !is_join && !has_idled && !self.is_dialogue
    }
}

/// The function and line that chose to wait, above any wrappers of the wait itself. Without lines, it has the address.
fn place(profile: &Profile, roles: &Roles, context: u32) -> Option<(u32, u64)> {
    let get = |at: u32| profile.contexts[at as usize];
    let contexts =
        std::iter::successors(Some(get(roles.above_standard(profile, context))), |one| {
            one.parent.map(get)
        });
    let frame = contexts.map(|one| profile.frames[one.frame as usize]).find(|frame| {
        let name = &profile.functions[frame.function as usize].name;
        !(is_lock_wrapper(name) && name.to_lowercase().contains("wait"))
    })?;
    Some((frame.function, if frame.line > 0 { frame.line.into() } else { frame.address }))
}

pub fn read(
    arena: Arena,
    tallies: &[Tally],
    profile: &Profile,
    roles: &Roles,
) -> FxHashMap<Id<Lock>, Use> {
    let mut all = FxHashMap::<_, Use>::default();
    for (account, lock) in arena.records::<Account>().filter_map(|one| Some((one, one.lock.id()?)))
    {
        let own = all.entry(lock).or_default();
        own.evidence.add(&account.like_lock, &account.unlike_lock);
        own.waits += account.waits.iter().map(amount).sum::<u64>();
        own.longest_ns = own.longest_ns.max(amount(&account.longest_wait));
    }
    let mut waiters = FxHashMap::<_, FxHashMap<_, FxHashSet<u32>>>::default();
    let waits = tallies.iter().filter(|one| one.metric == Metric::Wait);
    for (tally, lock) in waits.filter_map(|one| Some((one, one.lock?))) {
        let own = all.entry(lock).or_default();
        own.largest = own.largest.max(Some((tally.weight, tally.context)));
        let place = place(profile, roles, tally.context);
        waiters.entry(lock).or_default().entry(place).or_default().insert(tally.thread);
    }
    let waiting = arena.records::<Thread>().filter(|thread| thread.waiting_since.get() != 0);
    let awaited = FxHashSet::from_iter(waiting.filter_map(|thread| {
        arena.get(thread.waiting_account.id::<Account>()?)?.lock.id::<Lock>()
    }));

    let site =
        |own: &Use| Some(profile.contexts[roles.site(profile, own.waiter()?) as usize].frame);
    let mut by_site = FxHashMap::<_, u64>::default();
    all.values().for_each(|own| *by_site.entry(site(own)).or_default() += own.waits);
    for (lock, own) in &mut all {
        (own.waits_at_site, own.is_still_awaited) = (by_site[&site(own)], awaited.contains(lock));
        own.is_dialogue = waiters.get(lock).is_some_and(|places| {
            places.values().all(|threads| threads.len() == 1)
                && places.values().any(|threads| Some(threads) != places.values().next())
        });
    }
    all
}
