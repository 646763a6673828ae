//! One section's figures, and the policy that they suggest.

use std::collections::BTreeSet;

use lockprof_profile::file::{Metric, Profile, Sample};
use rustc_hash::FxHashMap;

use super::risks::{self, Risk};
use crate::Selection;

/// If waiting is less than 1 / `NOTABLE_WAITING` of a section's gain, its cost is the work inside
/// it.
const NOTABLE_WAITING: u64 = 4;
/// With this many waiters on average, the queue is long enough for the counting policy.
const LONG_QUEUE: f64 = 2.0;
/// A shorter wait is over before a time limit could end it.
const LONG_WAIT_NS: u64 = 2_000;

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Advice {
    /// The time is inside the section.
    RateForWork,
    RateForShortWaits,
    Counting,
    Timed,
}

#[derive(Default)]
pub struct Candidate {
    /// `lock` is the one of its locks with the most to gain. `lock_rows` is how many rows of the
    /// lock table it takes. The elements of a static array have a row each.
    pub lock: u32,
    pub lock_rows: usize,
    /// Where it takes the lock.
    pub frame: u32,
    /// Where it mostly releases it, if that was seen.
    pub end: Option<u32>,
    pub blame: u64,
    pub handoff: u64,
    /// The time inside the section: `work` is on the processor, and `blocked` is asleep.
    pub work: u64,
    pub blocked: u64,
    /// The gain, as a fraction of all effort plus all sleep in sections.
    pub gain: f64,
    /// The number of waits for its locks, their time, and the sum of the waiters that each found.
    pub(super) waits: (u64, u64, f64),
    pub other_sections: usize,
    pub risks: BTreeSet<Risk>,
    /// False if the lock's holds are not seen. The time inside the section is then unknown, and so
    /// are most of its risks.
    pub is_seen_whole: bool,
    /// The context of each of its samples.
    pub contexts: Vec<u32>,
    pub(super) held: u64,
    pub(super) waited: u64,
    pub(super) acquisitions: u64,
    pub(super) ends: FxHashMap<u32, u64>,
}

impl Candidate {
    /// The name of its lock or, if it takes several elements of an array of locks, of that array.
    pub fn lock_name<'a>(&self, profile: &'a Profile) -> &'a str {
        let name = &profile.locks[self.lock as usize].name;
        if self.lock_rows > 1 { super::variable(name) } else { name }
    }

    pub fn gain_ns(&self) -> u64 {
        self.blame + self.handoff + self.work + self.blocked
    }

    pub fn mean_wait(&self) -> u64 {
        self.waits.1 / self.waits.0.max(1)
    }

    pub fn mean_waiters(&self) -> f64 {
        self.waits.2 / self.waits.0.max(1) as f64
    }

    pub fn advice(&self) -> Advice {
        if (self.blame + self.handoff) * NOTABLE_WAITING <= self.gain_ns() {
            Advice::RateForWork
        } else if self.mean_waiters() >= LONG_QUEUE {
            Advice::Counting
        } else if self.mean_wait() >= LONG_WAIT_NS {
            Advice::Timed
        } else {
            Advice::RateForShortWaits
        }
    }

    /// Adds a candidate that has the same lines but another lock.
    pub(super) fn absorb(&mut self, other: Self) {
        self.lock_rows += other.lock_rows;
        self.end = self.end.or(other.end);
        self.blame += other.blame;
        self.handoff += other.handoff;
        self.work += other.work;
        self.blocked += other.blocked;
        self.acquisitions += other.acquisitions;
        let (own, more) = (self.waits, other.waits);
        self.waits = (own.0 + more.0, own.1 + more.1, own.2 + more.2);
        self.other_sections = self.other_sections.max(other.other_sections);
        self.risks.extend(other.risks);
        self.contexts.extend(other.contexts);
    }

    pub(super) fn add(&mut self, selection: &Selection, sample: &Sample, site: u32) {
        self.contexts.push(sample.context);
        match sample.metric() {
            Metric::Blame => self.blame += sample.value,
            Metric::Blocked => self.blocked += sample.value,
            Metric::Wait => self.waited += sample.value,
            Metric::Acquire => self.acquisitions += sample.value,
            Metric::Held | Metric::HeldOuter => {
                self.held += sample.value;
                self.risks
                    .extend(risks::is_in_io(selection, sample.context).then_some(Risk::Blocks));
            }
            metric => self.risks.extend(Risk::of(metric)),
        }
        if matches!(sample.metric(), Metric::Blame | Metric::Blocked) {
            *self.ends.entry(site).or_default() += sample.value;
        }
    }
}
