//! When the waiting happened. Instants count from the start of the run.

use prost::{Enumeration, Message};

use super::Profile;

/// The most buckets in a [`Series`].
pub const MAX_BUCKETS: usize = 256;
/// No instant or length is beyond this, which is 9 years.
const MAX_TIME: u64 = 1 << 58;

/// One lock's waiting over time. It adds up to the lock's `Wait`.
#[derive(Clone, PartialEq, Message)]
#[non_exhaustive]
pub struct Series {
    #[prost(uint32, tag = "1")]
    pub lock: u32,
    /// When the first bucket begins, and how long each is. Any two lengths differ by a power of two.
    #[prost(uint64, tag = "2")]
    pub start_ns: u64,
    #[prost(uint64, tag = "3")]
    pub bucket_ns: u64,
    /// The waiting in each bucket, summed over threads.
    #[prost(uint64, repeated, tag = "4")]
    pub wait_ns: Vec<u64>,
}

/// A time for which a lock kept threads waiting far longer than it usually does.
#[derive(Clone, Copy, PartialEq, Message)]
#[non_exhaustive]
pub struct Stall {
    #[prost(uint32, tag = "1")]
    pub run: u32,
    #[prost(uint32, tag = "2")]
    pub lock: u32,
    #[prost(uint64, tag = "3")]
    pub from_ns: u64,
    #[prost(uint64, tag = "4")]
    pub length_ns: u64,
    /// How many threads waited, and for how long in all.
    #[prost(uint64, tag = "5")]
    pub waiters: u64,
    #[prost(uint64, tag = "6")]
    pub wait_ns: u64,
    /// The context of the longest of those waits.
    #[prost(uint32, tag = "7")]
    pub waiter: u32,
    /// If the holder is known: its thread, the context of its release, and the frame that took the lock.
    #[prost(uint32, optional, tag = "8")]
    pub holder: Option<u32>,
    #[prost(uint32, optional, tag = "9")]
    pub release: Option<u32>,
    #[prost(uint32, optional, tag = "10")]
    pub acquired: Option<u32>,
    /// How many stalls the lock had in the run. Only the longest few are listed.
    #[prost(uint64, tag = "11")]
    pub count: u64,
    /// Whether its times come from samples.
    #[prost(bool, tag = "12")]
    pub is_sampled: bool,
}

/// What `record --timeline` keeps. A sum of runs has none.
#[derive(Clone, PartialEq, Message)]
#[non_exhaustive]
pub struct Timeline {
    /// In the order of their starts.
    #[prost(message, repeated, tag = "1")]
    pub events: Vec<Event>,
    /// Waits and holds that are shorter than this may have been dropped for lack of room.
    #[prost(uint64, tag = "2")]
    pub floor_ns: u64,
}

/// One wait, one hold, or one sample of work.
#[derive(Clone, Copy, PartialEq, Message)]
#[non_exhaustive]
pub struct Event {
    #[prost(enumeration = "EventKind", tag = "1")]
    pub kind: i32,
    #[prost(uint32, tag = "2")]
    pub thread: u32,
    /// Absent for work.
    #[prost(uint32, optional, tag = "3")]
    pub lock: Option<u32>,
    /// Tells apart the locks that share an entry in the list of locks. The numbers mean nothing else.
    #[prost(uint32, tag = "4")]
    pub instance: u32,
    /// For a hold, the context of its release, and the frame that took the lock.
    #[prost(uint32, tag = "5")]
    pub context: u32,
    #[prost(uint32, optional, tag = "6")]
    pub acquired: Option<u32>,
    #[prost(uint64, tag = "7")]
    pub from_ns: u64,
    #[prost(uint64, tag = "8")]
    pub length_ns: u64,
    /// What it adds to `Wait`, `Blame` or `Work`.
    #[prost(uint64, tag = "9")]
    pub value_ns: u64,
    /// Whether its times come from samples.
    #[prost(bool, tag = "10")]
    pub is_sampled: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Enumeration)]
#[repr(i32)]
#[non_exhaustive]
pub enum EventKind {
    /// What a value from a later release reads as.
    Unknown = 0,
    /// A wait that ended with the lock or a wake.
    Wait = 1,
    /// A wait that timed out or was cancelled.
    FailedWait = 2,
    /// A wait that had not ended when its process did.
    OpenWait = 3,
    /// The part of a hold for which others were waiting. It ends at the release.
    Hold = 4,
    Work = 5,
}

impl Series {
    pub fn total(&self) -> u64 {
        self.wait_ns.iter().sum()
    }
}

impl Stall {
    pub fn to_ns(&self) -> u64 {
        self.from_ns + self.length_ns
    }
}

impl Event {
    pub fn to_ns(&self) -> u64 {
        self.from_ns + self.length_ns
    }

    pub fn is_wait(&self) -> bool {
        matches!(self.kind(), EventKind::Wait | EventKind::FailedWait | EventKind::OpenWait)
    }
}

impl Profile {
    /// The events of the timeline, if there is one.
    pub fn events(&self) -> &[Event] {
        self.timeline.as_ref().map_or(&[], |timeline| &timeline.events)
    }

    pub(super) fn check_timeline(&self) -> Result<(), &'static str> {
        fn within<T>(index: impl Into<Option<u32>>, list: &[T]) -> bool {
            index.into().is_none_or(|index| (index as usize) < list.len())
        }
        let is_series = |one: &Series| {
            within(one.lock, &self.locks)
                && one.wait_ns.len() <= MAX_BUCKETS
                && one.start_ns <= MAX_TIME
                && (1..=MAX_TIME / MAX_BUCKETS as u64).contains(&one.bucket_ns)
        };
        let is_stall = |one: &Stall| {
            within(one.run, &self.runs)
                && within(one.lock, &self.locks)
                && within(one.holder, &self.threads)
                && within(one.waiter, &self.contexts)
                && within(one.release, &self.contexts)
                && within(one.acquired, &self.frames)
                && one.from_ns.max(one.length_ns) <= MAX_TIME
        };
        let is_event = |one: &Event| {
            within(one.thread, &self.threads)
                && within(one.lock, &self.locks)
                && within(one.context, &self.contexts)
                && within(one.acquired, &self.frames)
                && one.from_ns.max(one.length_ns) <= MAX_TIME
        };
        match () {
            () if !self.series.iter().all(is_series) => Err("a series lacks its lock or its times"),
            () if !self.stalls.iter().all(is_stall) => Err("a stall lacks its lock or a context"),
            () if !self.events().iter().all(is_event) => {
                Err("an event lacks its thread, lock or context")
            }
            () => Ok(()),
        }
    }

    /// The values that the checks on totals must cover.
    pub(super) fn timeline_values(&self) -> impl Iterator<Item = u64> {
        let buckets = self.series.iter().flat_map(|one| one.wait_ns.iter().copied());
        let events = self.events().iter().flat_map(|one| [one.length_ns, one.value_ns]);
        buckets.chain(events).chain(self.stalls.iter().map(|one| one.count))
    }
}
