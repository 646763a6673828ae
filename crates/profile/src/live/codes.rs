//! The enumerations in the live tables.

use super::Word;

/// Defines an enumeration that is stored in a [`Word`].
macro_rules! codes {
    ($($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident,)* })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub enum $name { $($(#[$variant_doc])* $variant,)* }

        impl $name {
            pub fn load(word: &Word) -> Option<Self> {
                Self::from_code(word.get())
            }

            pub fn from_code(code: u64) -> Option<Self> {
                [$(Self::$variant),*].get(code as usize).copied()
            }

            pub fn store(self, word: &Word) {
                word.set(self as u64);
            }
        }
    )*};
}

codes! {
    /// What interrupts a thread to sample it.
    Sampler {
        None,
        Perf,
        Timer,
    }

    NodeKind {
        /// The address is the one after a call.
        Return,
        /// The address is that of an interrupted instruction.
        Instruction,
        /// The root of stacks that could not be followed to their thread's start.
        Truncated,
    }

    LockKind {
        Mutex,
        Spin,
        ReadWrite,
        OmpCritical,
        OmpLock,
        /// One of the program's own, which it marks.
        Marked,
        Condition,
        Barrier,
        Semaphore,
        OmpBarrier,
        /// Only its waiters' stacks can tell what it is for.
        Futex,
    }

    Metric {
        Work,
        Wait,
        Blame,
        /// Weighted in acquisitions, not nanoseconds.
        Acquire,
        /// Work inside a section, for the innermost lock.
        Held,
        /// The same work again, for each lock further out.
        HeldOuter,
        /// A share of the waiting for a lock that was going on during a sample.
        Suspect,
        /// The blame for a futex again, on the assumption that it is one thread's place in the
        /// queue of a lock. It may be any thread's, and leaves out the hand-off along the queue.
        Relayed,
        /// Time for which a section slept, at its release.
        Blocked,
        /// What a section was seen to do, at the call that did it or else at its release.
        Signals,
        Awaits,
        Nests,
        Transfers,
        /// The blame for brief waits again, by which that for those outside the ledger is shared.
        BriefBlame,
    }

    /// Why the agent cannot be loaded into a program.
    Obstacle {
        Static,
        /// Setuid, setgid or given capabilities.
        Privileged,
        Bits32,
        OtherProcessor,
        Musl,
        /// It could not open the live tables.
        OutOfReach,
        /// Static, and linked with the agent of another release.
        OtherAgent,
    }

    /// What the agent has left alone, because recording it could have harmed the program.
    #[non_exhaustive]
    GapKind {
        /// A process whose glibc lacks what the agent needs.
        OldGlibc,
        /// A process whose program uses the loader but no library.
        NoLibc,
        /// A thread whose thread pointer is not glibc's, or is another thread's too.
        ForeignThreadPointer,
        /// A thread that got a real signal of the sampling kind while it had that blocked.
        SignalBlocked,
        /// A library that defines a POSIX lock function itself.
        OwnLockFunction,
    }
}

impl Metric {
    /// Whether its tallies say only that something happened.
    pub fn is_risk(self) -> bool {
        matches!(self, Self::Signals | Self::Awaits | Self::Nests | Self::Transfers)
    }
}
