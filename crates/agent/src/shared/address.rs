//! How the agent tells one lock from another.

use lockprof_profile::live::LockKind;

use crate::arch::ADDRESS_BITS;

/// The kind is stored in the bits above the address. The top bit is left for the users of
/// [`LockAddress::bits`].
const KIND_BITS: u32 = 63 - ADDRESS_BITS;
const _: () = assert!(1 << KIND_BITS >= 128);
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

    pub fn from_bits(bits: u64) -> Option<Self> {
        (bits != 0).then_some(Self(bits))
    }

    #[inline(always)]
    pub fn bits(self) -> u64 {
        self.0
    }

    pub fn address(self) -> u64 {
        self.0 % (1 << ADDRESS_BITS)
    }

    pub fn kind(self) -> LockKind {
        LockKind::from_code(self.0 >> ADDRESS_BITS).unwrap_or(LockKind::Marked)
    }

    /// Whether a wait for this lock is ended by a signal of some sort, and not by a holder.
    pub fn is_signalled(self) -> bool {
        use LockKind::{Barrier, Condition, OmpBarrier, Semaphore};
        matches!(self.kind(), Condition | Barrier | Semaphore | OmpBarrier)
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
