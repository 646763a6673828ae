//! What has happened to a watched word, and so who held it at the moment of each sample.
//!
//! A sample of a waiter belongs to the first release after it. If that comes from a thread which was itself still
//! trying for the lock at the time, the lock was free.
//!
//! The next release again shows whether the word is a lock's. If it is, that release comes from a thread which has
//! tried for it.

use lockprof_profile::live::{Id, Node, Thread};
use rustc_hash::FxHashMap;

use super::meaning::Meaning;

/// A trap's time is read some microseconds after its instruction, so closer traps may be out of order.
const JITTER_NS: u64 = 5_000;

/// A thread that was found waiting.
#[derive(Clone, Copy)]
pub struct Waiter {
    pub tid: u32,
    pub node: Id<Node>,
    pub at: u64,
    pub weight: u64,
    /// If it was asleep, how long it took to read its stack.
    pub read_ns: Option<u64>,
}

#[derive(Clone, Copy)]
pub struct Release {
    pub tid: u32,
    pub at: u64,
    /// For how long the thread had run in this round before it touched the word.
    pub ran_ns: u64,
    /// `None` if the write was not understood.
    pub context: Option<(Id<Thread>, Id<Node>)>,
}

/// A sample with its release, and whether the releasing thread held the lock at the time of the sample.
pub type Resolved = (Waiter, Release, bool);

/// Which of the threads that may hold the lock are being watched.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Coverage {
    #[default]
    All,
    Some,
    /// Only the one that held it when the round began. It answers for all the round's samples.
    Owner,
}

#[derive(Default)]
pub struct History {
    pub coverage: Coverage,
    pending: Vec<Waiter>,
    pub resolved: Vec<Resolved>,
    /// The threads that have tried for the lock since their last release, and when each last found it not theirs.
    trying: FxHashMap<u32, u64>,
    /// The first release since the watchpoints were set.
    first_release: Option<(Release, u64)>,
    pub last_release: u64,
    /// Whether the next release is to be judged, and how the earlier ones were.
    pub is_following: bool,
    pub verdicts: Vec<bool>,
}

impl History {
    pub fn is_settled(&self) -> bool {
        self.pending.is_empty() && !self.is_following
    }

    /// Whether the next release needs its stack.
    pub fn wants_release(&self) -> bool {
        !self.is_settled() || self.first_release.is_none()
    }

    pub fn has_waiters(&self) -> bool {
        !self.pending.is_empty()
    }

    /// Call once all traps have been read.
    pub fn begin_round(&mut self) {
        self.first_release = None;
        // A long hold adds to the same few samples.
        self.pending.sort_by_key(|one| (one.tid, one.node.bits(), one.at));
        self.pending.dedup_by(|later, first| {
            let is_same = (later.tid, later.node) == (first.tid, first.node);
            first.weight += if is_same { later.weight } else { 0 };
            is_same
        });
    }

    pub fn add_sleeper(&mut self, waiter: Waiter, is_queue: bool) {
        if is_queue {
            self.trying.entry(waiter.tid).or_default();
        }
        self.pending.push(waiter);
    }

    /// The thread was spinning when the watchpoints were set, although it may have trapped only after the release.
    pub fn add_spinner(&mut self, waiter: Waiter) {
        match self.first_release {
            Some((release, _)) if release.tid == waiter.tid => {}
            Some((release, tried_at)) => {
                self.resolved.push((waiter, release, tried_at < waiter.at))
            }
            None => self.add_sleeper(waiter, false),
        }
    }

    pub fn add_attempt(&mut self, tid: u32, meaning: Meaning, at: u64) {
        let tried_at = self.trying.entry(tid).or_default();
        if meaning != Meaning::Attempt {
            *tried_at = at;
        }
    }

    /// `follows` says whether to judge the release after this one.
    pub fn add_release(&mut self, release: Release, follows: bool) {
        let tried_at = self.trying.remove(&release.tid);
        if std::mem::take(&mut self.is_following) {
            self.verdicts.extend(release.context.map(|_| tried_at.is_some()));
        }
        let (tried_at, resolved_before) = (tried_at.unwrap_or(0), self.resolved.len());
        let is_owner = self.coverage == Coverage::Owner;
        for waiter in
            self.pending.extract_if(.., |waiter| is_owner || waiter.at <= release.at + JITTER_NS)
        {
            // A thread that polls once and gets the lock was not waiting.
            if waiter.read_ns.is_some() || waiter.tid != release.tid {
                self.resolved.push((
                    waiter,
                    release,
                    is_owner || waiter.tid != release.tid && tried_at < waiter.at,
                ));
            }
        }
        self.is_following = follows && !is_owner && self.resolved.len() > resolved_before;
        self.first_release.get_or_insert((release, tried_at));
        self.last_release = release.at;
    }

    pub fn abandoned(&mut self) -> Vec<Waiter> {
        std::mem::take(&mut self.pending)
    }
}

#[test]
fn a_sample_goes_to_whoever_held_the_lock_at_the_time() {
    let node = Id::from_bits(1).unwrap();
    let waiter = |at| Waiter { tid: 1, node, at, weight: 1, read_ns: Some(0) };
    let release =
        |tid, at| Release { tid, at, ran_ns: at, context: Some((Id::from_bits(1).unwrap(), node)) };
    let mut history = History::default();
    history.add_sleeper(waiter(100_000), false);
    history.add_release(release(2, 200_000), true);
    history.add_sleeper(waiter(210_000), false);
    history.add_attempt(3, Meaning::Acquire, 220_000);
    history.add_release(release(3, 300_000), true);
    history.add_release(release(4, 400_000), true);
    let found =
        Vec::from_iter(history.resolved.iter().map(|(_, release, held)| (release.tid, *held)));
    assert_eq!((found, history.verdicts), (vec![(2, true), (3, false)], vec![true, false]));
}
