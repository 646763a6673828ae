//! A thread's accounts, which have exact totals for each lock, and its tallies, which have sampled
//! weights for each context.

use std::hash::Hash;

use lockprof_profile::live::{Account, Entry, Id, Lock, Metric, Node, Tally, Thread, Word};
use rustc_hash::FxHashMap;

use super::{Recorder, Site};
use crate::shared::lock_index::LOCK_INDEX;
use crate::unwind::Origin;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct TallyKey {
    pub thread: Id<Thread>,
    pub metric: Metric,
    pub node: Id<Node>,
    pub lock: Option<Id<Lock>>,
    pub acquired: Option<Id<Node>>,
}

#[derive(Default)]
pub struct Tallies {
    accounts: FxHashMap<Id<Lock>, Entry<'static, Account>>,
    by_key: FxHashMap<TallyKey, Entry<'static, Tally>>,
}

impl Tallies {
    pub fn clear(&mut self) {
        self.accounts.clear();
        self.by_key.clear();
    }
}

/// Where an unwound event is counted.
#[derive(Clone, Copy)]
pub struct Sample {
    pub account: Entry<'static, Account>,
    /// `None` if there was no room for its context. The weight is then one of the account's.
    pub tally: Option<Entry<'static, Tally>>,
    pub weight: &'static Word,
}

/// `HashMap::entry`, but survives a lack of memory.
pub fn find_or<K: Hash + Eq, V: Copy>(
    map: &mut FxHashMap<K, V>,
    key: K,
    create: impl FnOnce() -> Option<V>,
) -> Option<V> {
    if let Some(&found) = map.get(&key) {
        return Some(found);
    }
    map.try_reserve(1).ok()?;
    Some(*map.entry(key).or_insert(create()?))
}

impl Recorder {
    pub(super) fn account(&mut self, lock: Id<Lock>) -> Option<Entry<'static, Account>> {
        find_or(&mut self.tallies.accounts, lock, || {
            self.log.push(|new: &Account| {
                new.thread.set_id(self.thread.id);
                new.lock.set_id(lock);
            })
        })
    }

    pub(super) fn tally(&mut self, key: TallyKey) -> Option<Entry<'static, Tally>> {
        find_or(&mut self.tallies.by_key, key, || {
            self.log.push(|new: &Tally| {
                new.thread.set_id(key.thread);
                key.metric.store(&new.metric);
                new.node.set_id(key.node);
                new.lock.set_id(key.lock);
                new.acquired.set_id(key.acquired);
            })
        })
    }

    /// The account for `lock`, if it has been `charged` before. A first charge is always unwound,
    /// so that no total is left without a context.
    pub(super) fn known_account(
        &self,
        lock: Option<Id<Lock>>,
        charged: impl Fn(&Account) -> bool,
    ) -> Option<Entry<'static, Account>> {
        self.tallies.accounts.get(&lock?).copied().filter(|account| charged(account))
    }

    /// Unwinds, and finds where to count the event. `lock` is the record to charge. `None` means
    /// whichever lock is at the site's address now.
    #[inline(never)]
    pub(super) fn sample(
        &mut self,
        site: Site,
        metric: Metric,
        lock: Option<Id<Lock>>,
        taken_at: Option<u64>,
    ) -> Option<Sample> {
        let placed = self.with_room(site.caller, |recorder| {
            let node = recorder.context(Origin::Call(site.caller.registers()))?;
            let lock = lock.or_else(|| recorder.identify(site, node))?;
            let acquired = taken_at.and_then(|at| recorder.parentless_node(at));
            let (account, thread) = (recorder.account(lock)?, recorder.thread.id);
            let tally =
                recorder.tally(TallyKey { thread, metric, node, lock: Some(lock), acquired })?;
            if metric != Metric::Acquire && tally.weight.get() == 0 {
                recorder.thread.read_name();
            }
            Some(Sample { account, tally: Some(tally), weight: &tally.fields.weight })
        });
        placed.or_else(|| {
            let account =
                self.known_account(lock.or_else(|| LOCK_INDEX.find(site.lock)), |_| true)?;
            let weight = match metric {
                Metric::Wait => &account.fields.dropped_wait,
                Metric::Blame => &account.fields.dropped_blame,
                _ => return None,
            };
            Some(Sample { account, tally: None, weight })
        })
    }
}
