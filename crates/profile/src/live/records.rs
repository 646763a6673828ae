//! The kinds of record in the live tables. Times are nanoseconds; instants are `CLOCK_MONOTONIC`.

use super::{Record, Word};
use crate::WAIT_CLASSES;

macro_rules! records {
    ($($(#[$doc:meta])* $name:ident = $tag:literal {
        $($(#[$field_doc:meta])* $field:ident: $type:ty,)*
    })*) => {$(
        $(#[$doc])*
        #[repr(C)]
        pub struct $name { $($(#[$field_doc])* pub $field: $type,)* }

        // SAFETY: `repr(C)`, and every field below is made of words.
        unsafe impl Record for $name { const TAG: u16 = $tag; }
    )*};
}

records! {
    /// Page 0: the recorder process's settings and the few counters that all threads share.
    Header = 1 {
        magic: Word,
        /// Processor time between two samples of a thread.
        period: Word,
        /// The [`super::Sampler`] to try first.
        sampler: Word,
        /// Whether a thread that leaves the processor often may trade its perf event for a timer.
        may_change_sampler: Word,
        /// May exceed the number of pages that exist.
        pages_claimed: Word,
        /// Records for which there was no page.
        dropped_records: Word,
        /// Waits for which the ledger had no room. They are timed, but their blame is not shifted
        /// to a holder.
        unshifted_waits: Word,
        /// Waiting for locks for which there was not even an account.
        dropped_wait: Word,
        /// The id of the recorder process. `started` is when it started the program, and `date` is
        /// the same moment as time since the epoch.
        recorder: Word,
        started: Word,
        date: Word,
        /// When the part to be kept began, if not at the start, and when it ended, if it has.
        window_start: Word,
        window_end: Word,
        /// The inode of the recorder's namespace for process ids.
        pid_namespace: Word,
        /// Whether the recording is to log [`Turn`]s. `turn_limit` is how many it may log.
        /// `turns_taken` counts those that threads have reserved.
        logs_order: Word,
        turn_limit: Word,
        turns_taken: Word,
        /// When that log ended, if it has, and whether for lack of room.
        turns_ended: Word,
        turns_ran_out: Word,
        /// How many times a process in the recorder's namespace has started or met a new module.
        /// `newborn` is a ring buffer of the latest such processes' ids.
        births: Word,
        newborn: [Word; 256],
        /// Whether the observer is running.
        is_observed: Word,
        /// Whether a thread that has a perf event may also have a timer, which samples its time in the kernel.
        samples_kernel: Word,
        /// The heads of the agent's lists of [`Process`] and [`Thread`] records, for the observer.
        latest_process: Word,
        latest_thread: Word,
        /// If it is not zero, the records end at this page, and the rest is [`super::Arena::common`].
        common_page: Word,
        /// How many processors the observer has found that busy threads may run on.
        processors: Word,
        /// Whether no agent takes part, so that the observer writes every record.
        is_agentless: Word,
        /// Whether individual waits and holds are to be kept.
        keeps_timeline: Word,
        /// How many [`Event`]s double a floor. The first event sets it, since a copy of the tables has another size.
        event_batch: Word,
        /// When each doubling of the time between ticks took effect. See [`Header::has_tick`]. The recorder clears the
        /// header from here on when `--delay` ends.
        ticks_thinned_at: [Word; super::spans::LEVELS],
        /// How many [`Span`]s or [`Event`]s each [`super::Stream`] has had.
        spans: [Word; 7],
    }

    /// One program image: `fork` and `exec` each start a new one. The bytes are its name.
    Process = 2 {
        pid: Word,
        started: Word,
        /// Zero unless it called `exit`.
        ended: Word,
        /// Whether `pid` is from another namespace than the recorder's.
        is_foreign: Word,
        /// The one before it in the agent's list.
        previous: Word,
        /// Grows with each `dlclose`.
        unloads: Word,
        /// The address of the agent's `sched_yield`, once that has been called.
        yield_hook: Word,
    }

    /// An executable or library. The bytes are its build id, then its path.
    Module = 3 {
        build_id_length: Word,
        /// Its file's size and modification time. See also [`ModuleFile`].
        size: Word,
        modified: Word,
        /// Whether the observer wrote it. The agent's record of the same file has the loader's name for it.
        by_observer: Word,
        /// In the agent's record, what to add to an address of the file to get that in the process.
        bias: Word,
    }

    /// A thread. Once a process has had thousands of threads, the later ones that use the same
    /// thread slot of the agent share one record.
    Thread = 4 {
        process: Word,
        /// The kernel's id of the latest thread.
        tid: Word,
        /// How many threads this record stands for.
        count: Word,
        name: [Word; 2],
        /// The [`super::Sampler`] in use.
        sampler: Word,
        /// Processor time, user and kernel, as last read.
        cpu: Word,
        /// What to add to the thread's clock to get `cpu`.
        cpu_offset: Word,
        /// The part of `cpu` that was recorded as work.
        work: Word,
        /// The part of `cpu` that went on waiting or on the agent, and so is not work.
        not_work: Word,
        /// The part of `work` for whose contexts there was no room.
        dropped_work: Word,
        /// The wait in progress: when it began (or zero), its [`Account`] and its [`Tally`].
        waiting_since: Word,
        waiting_account: Word,
        waiting_tally: Word,
        /// The address of its lock or its [`Lock::SHARED`] key, and the kernel's id of the thread that held it then, if known.
        waiting_address: Word,
        waiting_holder: Word,
        /// The addresses of the innermost locks that this thread holds meanwhile.
        waiting_with: [Word; 4],
        /// For a condition wait: the [`Account`] of its mutex, and when it was signalled and so
        /// began to wait only for the mutex. The signaller writes the second.
        waiting_retake: Word,
        waiting_signalled: Word,
        /// The address of the lock that this thread is in a short hold of, or zero. A short hold
        /// takes a lock that has waiters without updating the ledger, so nothing else records the
        /// holder.
        glancing_at: Word,
        /// The one before it in the agent's list.
        previous: Word,
        /// Whether later threads will use the record too.
        is_pooled: Word,
        /// When its present thread started, or zero, and the lifetimes of those that have ended.
        started: Word,
        lifetime: Word,
        /// When its first thread started, and when its latest one ended.
        first_started: Word,
        last_ended: Word,
        /// The time of its latest sample in the log of [`Span`]s. The observer writes this too.
        logged_at: Word,
        /// How often its latest thread had left the processor, and how often that was to sleep.
        switches: Word,
        sleeps: Word,
        /// The [`Node`] of its latest sample, in which the observer looks for a polling loop.
        sampled: Word,
        /// The observer writes the rest. This is how much of the lifetime its samples cover.
        observed: Word,
        /// The scheduler's totals: time spent waiting for a processor, and how often it got one.
        runnable: Word,
        turns: Word,
        /// An estimate of the time in the agent's waits for which it was running or runnable.
        running_in_wait: Word,
        /// The part of `runnable` that is more than waking on an idle processor takes.
        queued: Word,
        /// How many different sleeps its samples have found, outside the agent's waits.
        sleeps_seen: Word,
        /// Without an agent, the part of `cpu` that was in the kernel, if samples do not see that.
        in_kernel: Word,
        /// Without an agent, how many of its pre-emptions were timed, and how long those lasted.
        timed_preemptions: Word,
        timed_preempted: Word,
    }

    /// A node of a calling-context tree. The parent is the caller, or zero at a root.
    Node = 5 {
        parent: Word,
        /// A [`super::NodeKind`].
        kind: Word,
        /// Zero for code outside every module, such as a just-in-time compiler's.
        module: Word,
        /// The address as the module's file gives it.
        address: Word,
    }

    /// One static lock, or some heap locks that were first seen in the same context. Whatever a
    /// thread can wait for counts as a lock here. The bytes are the name that the program gave it.
    Lock = 6 {
        /// A [`super::LockKind`].
        kind: Word,
        /// Where a static lock lives. A heap lock has no module, and the address of the first.
        module: Word,
        address: Word,
        /// The context in which a heap lock was first seen.
        first_seen: Word,
        instances: Word,
        /// For a futex, the value that its first waiter expected.
        expected: Word,
    }

    /// One thread's totals for one lock. Times are exact.
    Account = 7 {
        thread: Word,
        lock: Word,
        wait: Word,
        /// Others' waiting while this thread held the lock.
        blame: Word,
        /// Waiting that this thread, on taking the lock, found had passed with the lock free.
        handoff: Word,
        /// The part of `wait` from short waits, which ended too soon to enter the ledger. No holder
        /// has been blamed for it.
        brief_wait: Word,
        /// The part of `blame` from short holds, which skipped the ledger. It is in some account's
        /// `handoff` too.
        brief_blame: Word,
        /// Acquisitions that had to wait.
        contended: Word,
        /// An estimate of all acquisitions.
        acquisitions: Word,
        /// The sum, over waits, of the waiters present when each began, itself included.
        waiters: Word,
        longest_wait: Word,
        /// Waits by [`crate::wait_class`], time-outs included.
        waits: [Word; WAIT_CLASSES],
        /// Estimates from the holds that were timed: their number and their length.
        holds: Word,
        hold: Word,
        /// How many of the timed holds in a row were short.
        short_holds: Word,
        /// Of the timed holds that left the processor: their length, and their processor time as
        /// sampled and at the most.
        switched_hold: Word,
        switched_cpu: Word,
        switched_cpu_bound: Word,
        /// A lower bound on the total length of the holds that kept others waiting.
        awaited_hold: Word,
        /// The weights of the waits and of the blame for whose contexts there was no room.
        dropped_wait: Word,
        dropped_blame: Word,
        /// The latest acquisition that left others waiting: of which lock, and when.
        taken_address: Word,
        taken_at: Word,
        /// When the latest release that left others waiting happened.
        released_at: Word,
        /// For a condition or semaphore, `blame` and `handoff` as they would be if it were a lock.
        holder_blame: Word,
        holder_handoff: Word,
        /// For those and for a futex, the weights of the evidence that it is used as a lock, and that it is not.
        like_lock: Word,
        unlike_lock: Word,
    }

    /// The sampled weight of one context.
    Tally = 8 {
        thread: Word,
        /// A [`super::Metric`].
        metric: Word,
        node: Word,
        /// Zero for work.
        lock: Word,
        /// For what happens in a section, a parentless [`Node`] for the call that took the lock, if
        /// known.
        acquired: Word,
        weight: Word,
    }

    /// A program that was started but that the agent cannot enter. The bytes are its path.
    Outsider = 9 {
        /// An [`super::Obstacle`].
        obstacle: Word,
    }

    /// The bytes are the words of the command, each followed by a zero.
    Command = 10 {}

    /// One acquisition, under `--order`. Its steps have stamps, which are zero until they happen.
    Turn = 11 {
        /// A pair: its [`Thread`] and its [`Lock`].
        owners: Word,
        /// The lock's address and kind, which tell the locks of a process apart. For a reader,
        /// [`Turn::SHARED`] is set too.
        address: Word,
        /// Pairs of stamps: its arrival and its queueing, then its entry and its release.
        before: Word,
        inside: Word,
        /// When it queued, and when it entered or gave up.
        since: Word,
        until: Word,
    }

    /// Something that the agent has left alone. The bytes are the name of the program, or the path
    /// of a library, a zero and the name of its function.
    Gap = 12 {
        /// A [`super::GapKind`].
        kind: Word,
    }

    /// The file that a [`Module`] was mapped from. There is none if that had been deleted.
    ModuleFile = 13 {
        module: Word,
        inode: Word,
        /// The part of its modification time that is less than a second.
        modified_ns: Word,
    }

    /// The observer's samples of one thread asleep in one context, outside the waits that the agent
    /// times. The bytes name the system call and its file.
    Sleep = 14 {
        thread: Word,
        node: Word,
        /// A [`super::SleepKind`].
        kind: Word,
        /// Where the futex word is, if it is a static variable.
        word_module: Word,
        word_address: Word,
        weight: Word,
    }

    /// A loop that polls a word of memory. The bytes are the addresses of its instructions, as pairs
    /// of 64-bit numbers for the start and the end of each range.
    Loop = 15 {
        module: Word,
        /// A [`super::LoopShape`].
        shape: Word,
    }

    /// A word that threads poll or sleep on. Past a limit, one record stands for all new words.
    Polled = 16 {
        /// Where it is, if it is a static variable.
        module: Word,
        address: Word,
        /// How many of its releases came from a thread that had taken it, and how many did not.
        like_lock: Word,
        unlike_lock: Word,
        /// Whether it is one thread's own word in a queue lock.
        is_queue_node: Word,
    }

    /// The samples of waiting for a [`Polled`] word in one context, for which a watchpoint had the same finding.
    Watched = 17 {
        word: Word,
        waiter: Word,
        /// A [`super::Finding`].
        finding: Word,
        /// The [`Thread`] that released the lock, and the [`Node`] at which it did.
        holder: Word,
        release: Word,
        weight: Word,
        samples: Word,
    }

    /// When something happened. [`super::SpanKind`] says what its fields mean.
    Span = 18 {
        /// A pair: the kind, and the record that has the thread and the context.
        subject: Word,
        from: Word,
        to: Word,
        /// The [`Lock`] of a wait or a hold, and its address or its [`Lock::SHARED`] key.
        lock: Word,
        address: Word,
        weight: Word,
    }

    /// One of the longest waits or holds. Its weight is the time that it adds to its account. For a sleep, `from` is an
    /// estimate of the start, and the weight is how long it is likely to have gone on after `to`.
    Event = 32 {
        span: Span,
    }
}

impl Lock {
    /// Set in the key that stands for the address of a lock which several processes use.
    pub const SHARED: u64 = 1 << 62;
}

impl Span {
    pub fn describe(&self, kind: super::SpanKind, record: u64, from: u64, to: u64) {
        self.subject.set_pair(kind as u32, record as u32);
        self.from.set(from);
        self.to.set(to);
    }
}

impl Turn {
    pub const SHARED: u64 = 1 << 63;
    /// The size of a record, with its head word.
    pub const BYTES: u64 = 8 * (1 + Self::WORDS as u64);

    pub fn arrived(&self) -> u32 {
        self.before.pair().0
    }

    pub fn queued(&self) -> u32 {
        self.before.pair().1
    }

    pub fn entered(&self) -> u32 {
        self.inside.pair().0
    }

    pub fn released(&self) -> u32 {
        self.inside.pair().1
    }
}

impl Thread {
    /// `name` is padded with zeros.
    pub fn set_name(&self, name: [u8; 16]) {
        let name = u128::from_le_bytes(name);
        self.name[0].set(name as u64);
        self.name[1].set((name >> 64) as u64);
    }

    /// The fields for wall time that only grow, besides `queued`.
    pub fn wall_sums(&self) -> [&Word; 5] {
        [&self.lifetime, &self.observed, &self.runnable, &self.turns, &self.running_in_wait]
    }

    /// The fields that only grow.
    pub fn sums(&self) -> [&Word; 4] {
        [&self.cpu, &self.work, &self.not_work, &self.dropped_work]
    }
}

impl Account {
    /// The fields that only grow.
    pub fn sums(&self) -> impl Iterator<Item = &Word> {
        let waiting = [
            &self.wait,
            &self.brief_wait,
            &self.brief_blame,
            &self.blame,
            &self.handoff,
            &self.dropped_wait,
            &self.dropped_blame,
            &self.holder_blame,
            &self.holder_handoff,
        ];
        let counts = [&self.contended, &self.acquisitions, &self.waiters, &self.holds];
        let holding = [
            &self.hold,
            &self.awaited_hold,
            &self.switched_hold,
            &self.switched_cpu,
            &self.switched_cpu_bound,
        ];
        waiting.into_iter().chain(counts).chain(holding).chain(&self.waits)
    }
}

impl Header {
    /// Change the last byte with any change to the records.
    pub const MAGIC: u64 = u64::from_le_bytes(*b"lplive\0\x09");
}
