//! Which [`Lock`] record an address stands for.
//!
//! This is a set-associative cache of fixed size, which holds only locks that were contended or
//! sampled. A lock that is evicted is identified afresh. An entry is one word: a tag for the
//! address, whether the lock was ever contended, and the record's id.
//!
//! The entries of locks that processes share are in [`common`] memory, so all use the same record.
//!
//! Orderings are `Relaxed`: an id is only copied into other records, never followed.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU64};

use lockprof_profile::live::{self, Id, Lock};

use super::address::{HASH_MULTIPLIER, LockAddress};
use super::common;
use crate::os::ClearedAtFork;

const SET_BITS: u32 = 14;
const SHARED_SETS: usize = 512;
const WAYS: usize = 8;
const ID_BITS: u32 = (live::MAX_BYTES / 8).ilog2();
const CONTENDED: u64 = 1 << ID_BITS;
const TAG: u64 = u64::MAX << (ID_BITS + 1);
/// How many bits of an address the set and the tag keep as they are.
const EXACT_BITS: u32 = SET_BITS + TAG.count_ones();

pub static LOCK_INDEX: ClearedAtFork<LockIndex> = ClearedAtFork(LockIndex::new());

#[repr(C)]
pub struct LockIndex {
    sets: [[AtomicU64; WAYS]; 1 << SET_BITS],
    /// How many entries each of those sets has. Creating or destroying a lock mostly reads no more than this,
    /// which fits a processor's L1 cache.
    sizes: [AtomicU8; 1 << SET_BITS],
}

fn shared_sets() -> Option<&'static [[AtomicU64; WAYS]; SHARED_SETS]> {
    // SAFETY: these are atomics, and nothing else uses this part.
    unsafe { common::table::<_, { common::LOCK_INDEX }>() }
}

fn id_in(entry: u64) -> Option<Id<Lock>> {
    Id::from_bits(entry & (CONTENDED - 1))
}

#[inline(always)]
fn set_of(lock: LockAddress) -> usize {
    (lock.bits() ^ (lock.bits() >> SET_BITS).wrapping_mul(0x9e37_79b9)) as usize % (1 << SET_BITS)
}

impl LockIndex {
    const fn new() -> Self {
        Self {
            sets: [const { [const { AtomicU64::new(0) }; WAYS] }; _],
            sizes: [const { AtomicU8::new(0) }; _],
        }
    }

    /// The set for `lock` and its tag. The kind and the highest bits of the address are hashed into
    /// the tag, so two locks that differ in those are confused with a probability below 2 to the
    /// -37.
    #[inline]
    fn place(&self, lock: LockAddress) -> (&[AtomicU64; WAYS], u64) {
        if let Some(sets) = lock.is_shared().then(shared_sets).flatten() {
            return (
                &sets[lock.bits() as usize % SHARED_SETS],
                lock.bits().wrapping_mul(HASH_MULTIPLIER) & TAG,
            );
        }
        let rest = (lock.bits() >> EXACT_BITS).wrapping_mul(HASH_MULTIPLIER) & TAG;
        (&self.sets[set_of(lock)], (lock.bits() >> SET_BITS << (ID_BITS + 1)) ^ rest)
    }

    #[inline]
    fn entries(&self, lock: LockAddress) -> impl Iterator<Item = (&AtomicU64, u64)> {
        let (set, tag) = self.place(lock);
        set.iter().map(|way| (way, way.load(Relaxed))).filter(move |(_, entry)| entry & TAG == tag)
    }

    pub fn find(&self, lock: LockAddress) -> Option<Id<Lock>> {
        id_in(self.entries(lock).next()?.1)
    }

    /// Maps `lock` to `id`, unless another thread has just inserted it. Returns the id that it now
    /// maps to.
    pub fn insert(&self, lock: LockAddress, id: Id<Lock>) -> Id<Lock> {
        let (set, tag) = self.place(lock);
        loop {
            let entries = set.each_ref().map(|way| way.load(Relaxed));
            if let Some(&entry) = entries.iter().find(|&&entry| entry & TAG == tag) {
                return id_in(entry).unwrap_or(id);
            }
            // Racing threads choose the same victim, so one of them fails and looks again.
            let ways = (0..WAYS).map(|step| (lock.hash(SET_BITS) + step) % WAYS);
            let victim = ways.min_by_key(|&way| (entries[way] != 0, entries[way] & CONTENDED));
            let way = victim.unwrap_or(0);
            if set[way].compare_exchange(entries[way], tag | id.bits(), Relaxed, Relaxed).is_ok() {
                self.sizes[set_of(lock)]
                    .fetch_add((entries[way] == 0 && !lock.is_shared()).into(), Relaxed);
                return id;
            }
        }
    }

    /// Makes eviction prefer the locks that were only sampled to `lock`.
    pub fn mark_contended(&self, lock: LockAddress) {
        for (way, entry) in self.entries(lock).filter(|(_, entry)| entry & CONTENDED == 0) {
            let _ = way.compare_exchange(entry, entry | CONTENDED, Relaxed, Relaxed);
        }
    }

    pub fn is_contended(&self, lock: LockAddress) -> bool {
        self.entries(lock).any(|(_, entry)| entry & CONTENDED != 0)
    }

    /// False means that `lock` is not here.
    #[inline(always)]
    pub fn may_have(&self, lock: LockAddress) -> bool {
        lock.is_shared() || self.sizes[set_of(lock)].load(Relaxed) != 0
    }

    /// Removes `lock`, so that the next lock at this address is identified afresh.
    pub fn forget(&self, lock: LockAddress) {
        for (way, _) in self.entries(lock) {
            self.sizes[set_of(lock)]
                .fetch_sub((way.swap(0, Relaxed) != 0 && !lock.is_shared()).into(), Relaxed);
        }
    }
}

#[test]
fn a_flood_of_sampled_locks_neither_evicts_nor_impersonates_a_contended_one() {
    static LOCK_INDEX: LockIndex = LockIndex::new();
    let id = |bits| Id::from_bits(bits).unwrap();
    let address = |index: u64| {
        LockAddress::new(live::LockKind::Futex, (0x7ffe_0000_0000 + index * 40) as *const u8)
    };
    LOCK_INDEX.insert(address(0), id(1));
    LOCK_INDEX.mark_contended(address(0));
    for index in 1..300_000 {
        assert!(LOCK_INDEX.find(address(index)).is_none());
        assert!(LOCK_INDEX.insert(address(index), id(index + 1)) == id(index + 1));
    }
    assert!(LOCK_INDEX.insert(address(0), id(9)) == id(1));
    LOCK_INDEX.forget(address(0));
    assert!(LOCK_INDEX.find(address(0)).is_none());
    assert!(
        (0..300_000)
            .map(address)
            .all(|one| LOCK_INDEX.may_have(one) || LOCK_INDEX.find(one).is_none())
    );
    (0..300_000).for_each(|index| LOCK_INDEX.forget(address(index)));
    assert!(!(0..300_000).any(|index| LOCK_INDEX.may_have(address(index))));
}
