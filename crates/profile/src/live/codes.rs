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
        /// `flock`, `lockf` or a lock of `fcntl`.
        File,
        SystemV,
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
        /// The blame for a futex again, shared along the agent's wake chain among all the holders
        /// that came before the waiter. That assumes the futex is one thread's place in the queue
        /// of a lock. The tally may be for any thread, and it leaves out the hand-off along the
        /// queue.
        Relayed,
        /// Time for which a section slept, at its release.
        Blocked,
        /// This and the next three mark what a section was seen to do: signal, await a signal, take
        /// another lock, and do I/O or sleep. The context is the call that did it, or else the
        /// release.
        Signals,
        Awaits,
        Nests,
        Transfers,
        /// The blame for short waits that entered the ledger, counted again. The blame for those
        /// that stayed out is shared in proportion to it.
        BriefBlame,
        /// A sample of time in the kernel, for a thread whose perf event does not see that.
        Kernel,
        /// The part of `Work` and `Kernel` that was in the calls of the tally's lock, which is contended.
        Overhead,
        /// The blame for a condition or semaphore again, as it would be if that were a lock: each
        /// signal takes all the waiting since the last change of hands.
        HolderBlame,
        /// Time for which a call of `sched_yield` gave up the processor.
        Yield,
        /// Like `Transfers`, for a call of the allocator, and for one that starts or joins a thread.
        Allocates,
        Threads,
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
        /// A thread that got a real `SIGURG`, the sampling signal, while it had that blocked.
        SignalBlocked,
        /// A library that defines a POSIX lock function itself.
        OwnLockFunction,
        /// A thread whose thread-local storage is under a protection key.
        KeyedThreadStorage,
        /// A process that the observer is not allowed to read.
        ObserverRefused,
        /// A process in another namespace for process ids, which the observer cannot find.
        OtherNamespace,
        /// A process in which the observer could set no watchpoint.
        NoWatchpoints,
        /// A program without an agent, much of whose work was in threads that ended before they were found.
        ShortThreads,
    }

    /// How the code of a polling loop goes on to take what it waits for.
    #[non_exhaustive]
    LoopShape {
        /// Nothing shows that it takes anything.
        Reads,
        /// By an atomic instruction on the word, as a test-and-set lock or a futex lock does.
        Takes,
        /// It has drawn a ticket or joined a queue beforehand.
        Queues,
        /// The last thread to arrive lets the others go.
        Barrier,
    }

    /// What a watchpoint found had been going on at the moment of a sample.
    #[non_exhaustive]
    Finding {
        /// A thread held the lock, and later released it.
        Held,
        /// The same, but the lock was changing hands about as fast as a watchpoint traps.
        HeldBriefly,
        Free,
        Unknown,
        /// No release came, but the lock names its holder. The context is where that thread was last seen.
        StillHeld,
    }

    /// What a [`super::Span`] is.
    #[non_exhaustive]
    SpanKind {
        /// A wait in the context of a [`super::Tally`], which ended without the lock or with it.
        Wait,
        WaitAndTake,
        /// A hold that kept others waiting, released in the context of a [`super::Tally`]. It may have begun
        /// later than `from`. The weight is a pair: how long each waiter waited, and their number.
        Hold,
        /// A sample of processor time, in the context of a [`super::Tally`].
        Work,
        /// A sample of a [`super::Sleep`]. The thread then stayed asleep at least until `to`.
        Sleep,
        /// From a sample of a [`super::Watched`] waiter until the release.
        Watched,
    }

    /// What a sleeping thread's system call waits for.
    #[non_exhaustive]
    SleepKind {
        Io,
        /// A time or a signal.
        Sleep,
        /// A futex, a System V semaphore, a file lock or a lock of the kernel's.
        MayBeLock,
        Other,
    }
}

impl Metric {
    /// Whether its tallies say only that something happened.
    pub fn is_risk(self) -> bool {
        matches!(
            self,
            Self::Signals
                | Self::Awaits
                | Self::Nests
                | Self::Transfers
                | Self::Allocates
                | Self::Threads
        )
    }
}
