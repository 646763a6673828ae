//! Choosing the record that stands for a lock.

use std::hash::BuildHasher;

use lockprof_profile::live::{Entry, Id, Lock, LockKind, Metric, Module, Node};
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::{Recorder, Site};
use crate::shared::address::LockAddress;
use crate::shared::ledger::{LEDGER, Queue};
use crate::shared::lock_index::LOCK_INDEX;
use crate::unwind;

/// After this many heap locks first seen in one context, the rest share one record.
const DISTINCT_HEAP_LOCKS: u64 = 8;
const LONGEST_NAME: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum LockKey {
    Static(Id<Module>, u64),
    Heap(Id<Node>),
    /// By a hash of the name.
    Named(u64),
}

#[derive(Default)]
pub struct LockRecords {
    /// The latest record for each key, and how many there have been.
    latest: FxHashMap<(LockKey, LockKind), (Entry<'static, Lock>, u64)>,
    /// The record of each futex on the heap, by its waiter's context and its address.
    futexes: FxHashMap<(Id<Node>, LockAddress), Id<Lock>>,
}

impl Recorder {
    /// The record for the lock at `site`, which is being used in `context`.
    pub(super) fn identify(&mut self, site: Site, context: Id<Node>) -> Option<Id<Lock>> {
        let place = (!site.lock.is_shared())
            .then(|| unwind::locate(site.lock.address(), &mut self.log))
            .flatten();
        let name = &site.name[..site.name.len().min(LONGEST_NAME)];
        // Nothing says when a futex passes to another use, so its first waiter's stack decides.
        let starts_afresh = site.expected.is_some() && LEDGER.waiters(Queue::first(site.lock)) == 0;
        if let Some(known) = LOCK_INDEX.find(site.lock) {
            // `dlclose` ends a static lock with no call of `destroy`, and a marked lock has no such
            // call at all.
            let record = self.session.arena.get(known)?;
            let arena = self.session.arena;
            let is_same = match name {
                [] if !arena.has_bytes(record, &[]) => true,
                [] => record.module.id() == place.map(|(module, _)| module),
                name => arena.has_bytes(record, name),
            };
            if is_same && !starts_afresh {
                return Some(known);
            }
            LOCK_INDEX.forget(site.lock);
        }
        if let Some(&known) = self.locks.futexes.get(&(context, site.lock)) {
            return Some(LOCK_INDEX.insert(site.lock, known));
        }
        let key = match place {
            _ if !name.is_empty() => LockKey::Named(FxBuildHasher.hash_one(name)),
            Some((module, address)) => LockKey::Static(module, address),
            None => LockKey::Heap(context),
        };
        let lock = self.record_for(key, Site { name, ..site }, context)?;
        let id = LOCK_INDEX.insert(site.lock, lock.id);
        lock.instances.add(u64::from(id == lock.id));
        Some(id)
    }

    /// Makes a record for a lock that threads are about to wait for.
    pub fn introduce(&mut self, site: Site) {
        self.sample(site, Metric::Wait, None, None);
    }

    fn record_for(
        &mut self,
        key: LockKey,
        site: Site,
        context: Id<Node>,
    ) -> Option<Entry<'static, Lock>> {
        let kind = site.lock.kind();
        let distinct = if matches!(key, LockKey::Heap(_)) { DISTINCT_HEAP_LOCKS } else { 1 };
        let made = match self.locks.latest.get(&(key, kind)).copied() {
            Some((lock, made)) if made >= distinct => return Some(lock),
            earlier => earlier.map_or(0, |(_, made)| made),
        };
        self.locks.latest.try_reserve(1).ok()?;
        self.locks.futexes.try_reserve(1).ok()?;
        let lock = self.log.push_with(&[site.name], |new: &Lock| {
            kind.store(&new.kind);
            new.first_seen.set_id(context);
            new.address.set(site.lock.address());
            new.expected.set(site.expected.map_or(u64::MAX, u64::from));
            if let LockKey::Static(module, address) = key {
                new.module.set_id(module);
                new.address.set(address);
            }
        })?;
        self.locks.latest.insert((key, kind), (lock, made + 1));
        if site.expected.is_some() && matches!(key, LockKey::Heap(_)) {
            self.locks.futexes.insert((context, site.lock), lock.id);
        }
        Some(lock)
    }
}
