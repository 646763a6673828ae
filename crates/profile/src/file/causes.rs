//! Who waited for whom, and what a fix would be worth.

use prost::Message;

use super::Profile;

/// An estimate of how long one context waited for a lock that another released. Only the proportions count.
#[derive(Clone, Copy, PartialEq, Message)]
#[non_exhaustive]
pub struct Pair {
    #[prost(uint32, tag = "1")]
    pub lock: u32,
    #[prost(uint32, tag = "2")]
    pub holder: u32,
    #[prost(uint32, tag = "3")]
    pub waiter: u32,
    #[prost(uint64, tag = "4")]
    pub weight: u64,
}

/// Waiting for a lock whose holder was itself waiting for another.
#[derive(Clone, PartialEq, Message)]
#[non_exhaustive]
pub struct Chain {
    /// At least two. The first has the lock that was waited for.
    #[prost(message, repeated, tag = "1")]
    pub links: Vec<Link>,
    #[prost(uint64, tag = "2")]
    pub wait_ns: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Message)]
#[non_exhaustive]
pub struct Link {
    #[prost(uint32, tag = "1")]
    pub lock: u32,
    /// Where the lock's holder waited for the next lock. In the last link, where it mostly was.
    #[prost(uint32, tag = "2")]
    pub context: u32,
}

/// How much sooner a run would have ended if a lock had never been contended.
#[derive(Clone, Copy, PartialEq, Message)]
#[non_exhaustive]
pub struct Prediction {
    #[prost(uint32, tag = "1")]
    pub run: u32,
    /// Absent if it is for all locks.
    #[prost(uint32, optional, tag = "2")]
    pub lock: Option<u32>,
    /// The likeliest saving, and its range.
    #[prost(uint64, tag = "3")]
    pub saved_ns: u64,
    #[prost(uint64, tag = "4")]
    pub least_ns: u64,
    #[prost(uint64, tag = "5")]
    pub most_ns: u64,
    /// What would then keep the run from being shorter.
    #[prost(enumeration = "Limit", tag = "6")]
    pub limit: i32,
    #[prost(uint32, optional, tag = "7")]
    pub limiting_lock: Option<u32>,
}

/// How much sooner a run would have ended if a share of the entries to one section had been skipped.
#[derive(Clone, Copy, PartialEq, Message)]
#[non_exhaustive]
pub struct Skip {
    #[prost(uint32, tag = "1")]
    pub lock: u32,
    /// Where the section takes its lock.
    #[prost(uint32, tag = "2")]
    pub frame: u32,
    #[prost(uint32, tag = "3")]
    pub percent: u32,
    #[prost(uint64, tag = "4")]
    pub saved_ns: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
#[repr(i32)]
#[non_exhaustive]
pub enum Limit {
    /// The time that its busiest threads need anyway.
    Threads = 0,
    Cores = 1,
    Lock = 2,
    /// It mostly waits for input. Nothing is predicted.
    Load = 3,
    /// Most of its waiting never ended. Nothing is predicted.
    Hang = 4,
}

impl Pair {
    pub fn new(lock: u32, holder: u32, waiter: u32, weight: u64) -> Self {
        Self { lock, holder, waiter, weight }
    }
}

impl Skip {
    pub fn new(lock: u32, frame: u32, percent: u32, saved_ns: u64) -> Self {
        Self { lock, frame, percent, saved_ns }
    }
}

impl Chain {
    /// Each link is a lock and a context.
    pub fn new(links: impl IntoIterator<Item = (u32, u32)>, wait_ns: u64) -> Self {
        let links = links.into_iter().map(|(lock, context)| Link { lock, context });
        Self { links: links.collect(), wait_ns }
    }
}

impl Profile {
    pub(super) fn check_causes(&self) -> Result<(), &'static str> {
        let has_lock = |lock: u32| (lock as usize) < self.locks.len();
        let has_context = |context: u32| (context as usize) < self.contexts.len();
        let is_pair =
            |one: &Pair| has_lock(one.lock) && has_context(one.holder) && has_context(one.waiter);
        let is_link = |one: &Link| has_lock(one.lock) && has_context(one.context);
        let is_chain = |one: &Chain| one.links.len() >= 2 && one.links.iter().all(is_link);
        let is_prediction = |one: &Prediction| {
            (one.run as usize) < self.runs.len()
                && [one.lock, one.limiting_lock].into_iter().flatten().all(has_lock)
        };
        let is_skip = |one: &Skip| has_lock(one.lock) && (one.frame as usize) < self.frames.len();
        match () {
            () if !self.skips.iter().all(is_skip) => Err("a skip lacks its lock or frame"),
            () if !self.pairs.iter().all(is_pair) => Err("a pair lacks its lock or a context"),
            () if !self.chains.iter().all(is_chain) => Err("a chain lacks a link"),
            () if !self.predictions.iter().all(is_prediction) => {
                Err("a prediction lacks its run or lock")
            }
            () => Ok(()),
        }
    }
}
