//! The messages of a profile. Tags are permanent: add fields and values, never reuse them.
//!
//! A plain `u32` that names another message is an index into that message's list in [`Profile`].
//! Times are nanoseconds.

use prost::{Enumeration, Message};

#[derive(Clone, PartialEq, Message)]
pub struct Profile {
    /// One for each recording that was added into this profile.
    #[prost(message, repeated, tag = "1")]
    pub runs: Vec<Run>,
    #[prost(message, repeated, tag = "2")]
    pub modules: Vec<Module>,
    /// Paths of source files.
    #[prost(string, repeated, tag = "3")]
    pub files: Vec<String>,
    #[prost(message, repeated, tag = "4")]
    pub functions: Vec<Function>,
    #[prost(message, repeated, tag = "5")]
    pub frames: Vec<Frame>,
    /// Callers come before their callees.
    #[prost(message, repeated, tag = "6")]
    pub contexts: Vec<Context>,
    #[prost(message, repeated, tag = "7")]
    pub threads: Vec<Thread>,
    #[prost(message, repeated, tag = "8")]
    pub locks: Vec<Lock>,
    #[prost(message, repeated, tag = "9")]
    pub accounts: Vec<Account>,
    #[prost(message, repeated, tag = "10")]
    pub samples: Vec<Sample>,
    #[prost(message, repeated, tag = "11")]
    pub open_waits: Vec<OpenWait>,
    #[prost(message, repeated, tag = "12")]
    pub sources: Vec<Source>,
    #[prost(message, repeated, tag = "13")]
    pub orders: Vec<Order>,
    #[prost(message, repeated, tag = "14")]
    pub loops: Vec<super::Loop>,
    #[prost(message, repeated, tag = "15")]
    pub pairs: Vec<super::Pair>,
    #[prost(message, repeated, tag = "16")]
    pub chains: Vec<super::Chain>,
    #[prost(message, repeated, tag = "17")]
    pub predictions: Vec<super::Prediction>,
    #[prost(message, repeated, tag = "18")]
    pub skips: Vec<super::Skip>,
    #[prost(message, repeated, tag = "19")]
    pub series: Vec<super::Series>,
    #[prost(message, repeated, tag = "20")]
    pub stalls: Vec<super::Stall>,
    #[prost(message, optional, tag = "21")]
    pub timeline: Option<super::Timeline>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Run {
    #[prost(string, repeated, tag = "1")]
    pub command: Vec<String>,
    /// As a shell gives it: 128 + N after signal N.
    #[prost(uint32, tag = "2")]
    pub exit_status: u32,
    #[prost(uint64, tag = "3")]
    pub duration_ns: u64,
    /// Since the Unix epoch.
    #[prost(uint64, tag = "4")]
    pub started_ns: u64,
    /// Processor time between two samples of a thread.
    #[prost(uint64, tag = "5")]
    pub period_ns: u64,
    /// What a reader must know about gaps in this recording, as sentences.
    #[prost(string, repeated, tag = "6")]
    pub warnings: Vec<String>,
    /// The release that recorded it.
    #[prost(string, tag = "7")]
    pub recorder: String,
    /// Whether waiting may be missing, as when the agent could not enter one of the programs.
    #[prost(bool, tag = "8")]
    pub incomplete: bool,
    /// Whether the agent looked for `Blocked` and the metrics after it.
    #[prost(bool, tag = "9")]
    pub sees_risks: bool,
    /// Empty if unknown.
    #[prost(string, tag = "10")]
    pub host: String,
    /// Its place in a parallel job, and the size of that job, which is zero if unknown.
    #[prost(uint32, optional, tag = "11")]
    pub rank: Option<u32>,
    #[prost(uint32, tag = "12")]
    pub ranks: u32,
    /// Whether it logged the order of acquisitions and, if the log filled, how long that took.
    #[prost(bool, tag = "13")]
    pub logs_order: bool,
    #[prost(uint64, optional, tag = "14")]
    pub order_cut_ns: Option<u64>,
    /// Whether it has `Cause` and `Overhead`, pairs, chains and loops.
    #[prost(bool, tag = "15")]
    pub has_causes: bool,
    /// How many processors the program could use, by its affinity and its CPU quota. Zero if unknown.
    #[prost(double, tag = "16")]
    pub cores: f64,
    /// What taking and releasing a lock costs on that machine when no other thread uses it.
    #[prost(uint64, tag = "17")]
    pub uncontended_ns: u64,
    /// Whether the agent looked for `Allocates` and `Threads`, and the run's predictions include skips.
    #[prost(bool, tag = "18")]
    pub has_skips: bool,
    /// Whether it was recorded from outside alone, so that all its figures come from samples.
    #[prost(bool, tag = "19")]
    pub is_agentless: bool,
}

/// A source file as it was when the recording ended.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Message)]
pub struct Source {
    #[prost(uint32, tag = "1")]
    pub file: u32,
    /// The CRC-32 of its lines in UTF-8, each trimmed and ended by `\n`, less blank ones at the end.
    #[prost(uint32, tag = "2")]
    pub checksum: u32,
    /// Whether it had been saved since its module was built.
    #[prost(bool, tag = "3")]
    pub is_newer_than_module: bool,
}

#[derive(Clone, PartialEq, Eq, Hash, Message)]
pub struct Module {
    #[prost(string, tag = "1")]
    pub path: String,
    #[prost(bytes = "vec", tag = "2")]
    pub build_id: Vec<u8>,
}

#[derive(Clone, PartialEq, Eq, Hash, Message)]
pub struct Function {
    /// Demangled, without parameters; `module+0xstart` if there is no symbol.
    #[prost(string, tag = "1")]
    pub name: String,
    /// Demangled in full. Empty if that is the same as `name`.
    #[prost(string, tag = "2")]
    pub signature: String,
    /// Absent for a marker such as `[hand-off]`.
    #[prost(uint32, optional, tag = "3")]
    pub module: Option<u32>,
}

/// A place in a function. One address yields several frames where calls were inlined.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Message)]
pub struct Frame {
    #[prost(uint32, tag = "1")]
    pub function: u32,
    #[prost(uint32, optional, tag = "2")]
    pub file: Option<u32>,
    /// Zero if unknown.
    #[prost(uint32, tag = "3")]
    pub line: u32,
    /// An address within the instruction, as the module's file gives it. Zero if unknown.
    #[prost(uint64, tag = "4")]
    pub address: u64,
    /// Whether this function was inlined into its caller.
    #[prost(bool, tag = "5")]
    pub inlined: bool,
}

/// A calling context: a frame, and the context that called it.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Message)]
pub struct Context {
    #[prost(uint32, optional, tag = "1")]
    pub parent: Option<u32>,
    #[prost(uint32, tag = "2")]
    pub frame: u32,
}

#[derive(Clone, PartialEq, Message)]
pub struct Thread {
    #[prost(uint32, tag = "1")]
    pub pid: u32,
    #[prost(uint32, tag = "2")]
    pub tid: u32,
    #[prost(string, tag = "3")]
    pub name: String,
    /// The name of the program.
    #[prost(string, tag = "4")]
    pub process: String,
    /// How many threads this stands for.
    #[prost(uint64, tag = "5")]
    pub count: u64,
    #[prost(enumeration = "Sampler", tag = "6")]
    pub sampler: i32,
    #[prost(uint32, tag = "7")]
    pub run: u32,
    /// From the start of the run. Both are zero if unknown.
    #[prost(uint64, tag = "8")]
    pub started_ns: u64,
    #[prost(uint64, tag = "9")]
    pub ended_ns: u64,
}

/// A static lock, or the heap locks that are used at the same places. Whatever a thread can wait
/// for counts as a lock here.
#[derive(Clone, PartialEq, Message)]
pub struct Lock {
    #[prost(string, tag = "1")]
    pub name: String,
    /// Such as `mutex`, `rwlock` or `condition`.
    #[prost(string, tag = "2")]
    pub kind: String,
    /// How many locks were seen. One that was neither contended nor sampled is not.
    #[prost(uint64, tag = "3")]
    pub instances: u64,
    /// Where a static lock lives.
    #[prost(uint32, optional, tag = "4")]
    pub module: Option<u32>,
    #[prost(uint64, tag = "5")]
    pub address: u64,
    #[prost(enumeration = "Class", tag = "6")]
    pub class: i32,
    /// Whether it shows only when threads sleep on it, so that its other uses are unknown.
    #[prost(bool, tag = "7")]
    pub only_waits_seen: bool,
    /// What shows it to be a lock, such as `name` or `behaviour`. Empty if that is its own hook.
    #[prost(string, tag = "8")]
    pub seen_by: String,
    /// Whether about 5% or more of its waiting, and the blame for that, are estimates from samples.
    #[prost(bool, tag = "9")]
    pub is_sampled: bool,
    /// If it is named by its field, its name by symbol and offset, such as `log+0x3c8`. Filters accept that too.
    #[prost(string, tag = "10")]
    pub alias: String,
}

/// One thread's counts for one lock. Its waiting and blame are in the samples.
#[derive(Clone, PartialEq, Message)]
pub struct Account {
    #[prost(uint32, tag = "1")]
    pub thread: u32,
    #[prost(uint32, tag = "2")]
    pub lock: u32,
    /// Acquisitions that had to wait.
    #[prost(uint64, tag = "3")]
    pub contended: u64,
    /// An estimate of the acquisitions that did not.
    #[prost(uint64, tag = "4")]
    pub uncontended: u64,
    /// The sum, over waits, of the waiters present when each began, itself included.
    #[prost(uint64, tag = "5")]
    pub waiters: u64,
    #[prost(uint64, tag = "6")]
    pub longest_wait_ns: u64,
    /// Waits by [`crate::wait_class`], including those that never got the lock.
    #[prost(uint64, repeated, tag = "7")]
    pub waits: Vec<u64>,
    /// Estimates of how long the thread held the lock, and of how much of that it was not running.
    #[prost(uint64, tag = "8")]
    pub hold_ns: u64,
    #[prost(uint64, tag = "9")]
    pub hold_off_cpu_ns: u64,
}

/// How one thread's logged acquisitions of one lock stood to those of the others.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Order {
    #[prost(uint32, tag = "1")]
    pub thread: u32,
    #[prost(uint32, tag = "2")]
    pub lock: u32,
    #[prost(uint64, tag = "3")]
    pub acquisitions: u64,
    /// How many of them broke each rule.
    #[prost(uint64, tag = "4")]
    pub exclusion_violations: u64,
    #[prost(uint64, tag = "5")]
    pub fcfs_violations: u64,
    #[prost(uint64, tag = "6")]
    pub lru_violations: u64,
    /// The sum, over them, of the threads that wanted the lock, this one included.
    #[prost(uint64, tag = "7")]
    pub contenders: u64,
    /// How many were not seen to arrive.
    #[prost(uint64, tag = "8")]
    pub unknown_arrivals: u64,
    /// Its longest wait and how many acquisitions passed it then, and the most that did in any wait.
    #[prost(uint64, tag = "9")]
    pub longest_wait_ns: u64,
    #[prost(uint64, tag = "10")]
    pub longest_wait_passed: u64,
    #[prost(uint64, tag = "11")]
    pub most_passed: u64,
    /// Its first and last entries, from the start of the run.
    #[prost(uint64, tag = "12")]
    pub first_ns: u64,
    #[prost(uint64, tag = "13")]
    pub last_ns: u64,
}

/// A wait that had not ended when its process did. Its time is in the samples too.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct OpenWait {
    #[prost(uint32, tag = "1")]
    pub thread: u32,
    #[prost(uint32, tag = "2")]
    pub lock: u32,
    #[prost(uint32, tag = "3")]
    pub context: u32,
    #[prost(uint64, tag = "4")]
    pub wait_ns: u64,
    /// The thread that held the lock, if known.
    #[prost(uint32, optional, tag = "5")]
    pub holder: Option<u32>,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct Sample {
    #[prost(enumeration = "Metric", tag = "1")]
    pub metric: i32,
    #[prost(uint32, tag = "2")]
    pub context: u32,
    /// Absent for waiting that no thread caused.
    #[prost(uint32, optional, tag = "3")]
    pub thread: Option<u32>,
    /// Absent for work.
    #[prost(uint32, optional, tag = "4")]
    pub lock: Option<u32>,
    #[prost(uint64, tag = "5")]
    pub value: u64,
    /// For what happens in a section, the frame that took the lock, if known.
    #[prost(uint32, optional, tag = "6")]
    pub acquired: Option<u32>,
}

/// For each lock, `Blame`, `HandOff` and `Unattributed` add up to `Wait`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Enumeration)]
#[repr(i32)]
pub enum Metric {
    /// What a value from a later release reads as.
    Unknown = 0,
    Work = 1,
    Wait = 2,
    Blame = 3,
    HandOff = 4,
    Unattributed = 5,
    /// Uncontended acquisitions: an estimated count, not a time.
    Acquire = 6,
    /// Work inside a section, for the innermost lock, if that is known.
    Held = 7,
    /// The same work again, for each lock further out.
    HeldOuter = 8,
    /// Waiting for the sample's lock, shared among the threads that were working meanwhile.
    Suspect = 9,
    /// Time for which a section of the sample's lock slept, at its release.
    Blocked = 10,
    /// A section of the sample's lock signalled a condition, waited on one, took another lock, or
    /// made a call for I/O or sleep. The value means nothing.
    Signals = 11,
    Awaits = 12,
    Nests = 13,
    Transfers = 14,
    /// Wall time, in classes that add up to each thread's lifetime. The first three divide `Work`: into
    /// useful work, spinning or yielding, and operating a contended lock.
    WallCompute = 15,
    WallSpin = 16,
    WallOverhead = 17,
    /// These two divide `Wait`.
    WallLock = 18,
    WallCondition = 19,
    WallIo = 20,
    WallSleep = 21,
    /// Waiting for a processor.
    WallRunnable = 22,
    /// Asleep on a futex, semaphore or file lock that the agent did not see.
    WallUnknownLock = 23,
    WallOther = 24,
    /// The part of the wall time in this context that is of threads which slept through the run.
    Dormant = 25,
    /// `Wait` again, at what the holder at the end of the chain was doing meanwhile.
    Cause = 26,
    /// The part of `Work` that went into operating the sample's lock, if that is known.
    Overhead = 27,
    /// The part of `HandOff` in which the woken thread was waiting for a processor.
    NoCore = 28,
    /// The part of `Work` that is in a section of the sample's lock, and at an access to memory other than the stack.
    SharedData = 29,
    /// Like `Transfers`, for a call of the allocator, and for one that starts or joins a thread.
    Allocates = 30,
    Threads = 31,
}

impl Metric {
    /// Whether its samples say only that something happened, at some time in the run.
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

/// What waiting for a lock means.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Enumeration)]
#[repr(i32)]
pub enum Class {
    /// Contention.
    Lock = 0,
    /// Waiting for something to happen: a condition, barrier or semaphore.
    Condition = 1,
    /// A futex whose waiters' stacks do not say which.
    Unknown = 2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Enumeration)]
#[repr(i32)]
pub enum Sampler {
    None = 0,
    Perf = 1,
    Timer = 2,
}
