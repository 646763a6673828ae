//! How the agent tells one lock from another.

use lockprof_profile::live::{Lock, LockKind};

use crate::arch::ADDRESS_BITS;
use crate::os::{session, shared_mappings};

/// The kind is stored in the bits above the address, below [`Lock::SHARED`]. The top bit is left for
/// the users of [`LockAddress::bits`].
const KIND_BITS: u32 = Lock::SHARED.ilog2() - ADDRESS_BITS;
const _: () = assert!(1 << KIND_BITS >= 64);
/// The size of the key of a shared lock. The ledger keeps all of these bits.
const KEY_BITS: u32 = 52;
pub const HASH_MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;

/// The address of a lock, and its kind: memory that held a mutex may hold a condition next.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
#[repr(transparent)]
pub struct LockAddress(u64);

impl LockAddress {
    #[inline(always)]
    pub fn new<T>(kind: LockKind, lock: *const T) -> Self {
        Self(lock as u64 | (kind as u64) << ADDRESS_BITS)
    }

    /// For a lock that other processes may use. `object` names its file or the like in all of them, and
    /// `offset` is its place in that.
    pub fn in_object(kind: LockKind, object: u64, offset: u64) -> Self {
        let key = (object ^ offset ^ (kind as u64) << 48).wrapping_mul(HASH_MULTIPLIER)
            >> (64 - KEY_BITS);
        let has_room = session::current().is_some_and(|all| !all.arena.common().is_empty());
        Self(Self::new(kind, key as *const u8).0 | if has_room { Lock::SHARED } else { 0 })
    }

    /// As [`Self::new`], for a lock that may have been made to be shared between processes.
    #[inline(always)]
    pub fn of<T>(kind: LockKind, lock: *const T, may_be_shared: bool) -> Self {
        #[cold]
        #[inline(never)]
        fn look_up(kind: LockKind, address: u64) -> LockAddress {
            let place = session::current().and_then(|_| shared_mappings::locate(address));
            let shared = place.map(|(object, offset)| LockAddress::in_object(kind, object, offset));
            shared.unwrap_or(LockAddress::new(kind, address as *const u8))
        }
        if may_be_shared { look_up(kind, lock as u64) } else { Self::new(kind, lock) }
    }

    /// Whether the lock is tracked in the memory that all processes have in common.
    #[inline(always)]
    pub fn is_shared(self) -> bool {
        self.0 & Lock::SHARED != 0
    }

    pub fn from_bits(bits: u64) -> Option<Self> {
        (bits != 0).then_some(Self(bits))
    }

    #[inline(always)]
    pub fn bits(self) -> u64 {
        self.0
    }

    /// For a shared lock, its key.
    pub fn address(self) -> u64 {
        self.0 & (Lock::SHARED | ((1 << ADDRESS_BITS) - 1))
    }

    pub fn kind(self) -> LockKind {
        LockKind::from_code((self.0 >> ADDRESS_BITS) % (1 << KIND_BITS)).unwrap_or(LockKind::Marked)
    }

    /// Whether a wait for this lock is ended by a signal of some sort, and not by a holder.
    pub fn is_signalled(self) -> bool {
        use LockKind::{Barrier, Condition, OmpBarrier, Semaphore, SystemV};
        matches!(self.kind(), Condition | Barrier | Semaphore | OmpBarrier | SystemV)
    }

    /// Whether the lock is of a kind that the agent can take without calling glibc.
    pub fn may_be_inlined(self) -> bool {
        matches!(self.kind(), LockKind::Mutex | LockKind::Spin)
    }

    /// A number below `1 << bits`.
    #[inline(always)]
    pub fn hash(self, bits: u32) -> usize {
        (self.0.wrapping_mul(HASH_MULTIPLIER) >> (64 - bits)) as usize
    }
}
