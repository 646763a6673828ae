//! One section's figures, and the policy that they suggest.

use std::collections::BTreeSet;

use lockprof_profile::file::{Metric, Profile, Sample};
use rustc_hash::FxHashMap;

use super::risks::{self, Risk};
use super::{Objection, RATES};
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

/// What one thread did in a section.
#[derive(Clone, Copy, Default)]
pub(crate) struct Part {
    /// Samples of its work, other than the lock's overhead, and its sleep.
    pub held: u64,
    pub blocked: u64,
    pub blame: u64,
    pub waited: u64,
    pub acquisitions: u64,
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
    /// Four of its possible risks. [`Self::objections`] has them all.
    pub risks: BTreeSet<Risk>,
    /// Every reason not to recommend it.
    pub objections: BTreeSet<Objection>,
    /// How many times faster the program would be at each of [`RATES`], if that was predicted.
    pub speedups: Option<[f64; RATES.len()]>,
    /// False if the lock's holds are not seen. The time inside the section is then unknown, and so
    /// are most of its risks.
    pub is_seen_whole: bool,
    /// The context of each of its samples.
    pub contexts: Vec<u32>,
    /// Its rows of the lock table.
    pub(crate) locks: Vec<u32>,
    pub(crate) threads: FxHashMap<u32, Part>,
    /// Its shares of the blame for its lock, and of the waiting for it.
    pub(crate) blame_share: f64,
    pub(crate) wait_share: f64,
    /// The waiting that passed through it to another lock.
    pub(super) passed: u64,
    /// Whether the program only calls the library function that has the section.
    pub(super) is_inside_library: bool,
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

    /// The predicted speed-up of skipping it every time.
    pub fn best_speedup(&self) -> Option<f64> {
        self.speedups?.last().copied()
    }

    /// Whether there is no objection to it.
    pub fn is_recommended(&self) -> bool {
        self.objections.is_empty()
    }

    /// Those of its objections that are risks.
    pub fn all_risks(&self) -> impl Iterator<Item = Objection> {
        self.objections.iter().copied().filter(|objection| objection.is_risk())
    }

    /// The time inside it, as far as that is known.
    pub(super) fn inside(&self) -> u64 {
        let unseen = || self.threads.values().map(|part| part.held + part.blocked).sum();
        if self.is_seen_whole { self.work + self.blocked } else { unseen() }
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
        let weights = [self.waits.1, other.waits.1].map(|ns| ns as f64 + 1.0);
        let mean = |own: f64, more: f64| {
            (own * weights[0] + more * weights[1]) / (weights[0] + weights[1])
        };
        self.blame_share = mean(self.blame_share, other.blame_share);
        self.wait_share = mean(self.wait_share, other.wait_share);
        self.lock_rows += other.lock_rows;
        self.locks.extend(other.locks);
        self.passed += other.passed;
        self.waited += other.waited;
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
        self.objections.extend(other.objections);
        for (thread, more) in other.threads {
            let own = self.threads.entry(thread).or_default();
            own.held += more.held;
            own.blocked += more.blocked;
            own.blame += more.blame;
            own.waited += more.waited;
            own.acquisitions += more.acquisitions;
        }
        self.contexts.extend(other.contexts);
    }

    /// `context` is that of a sample of work inside it.
    pub(super) fn add_risks_of_work(&mut self, selection: &Selection, context: u32) {
        self.risks.extend(risks::is_in_io(selection, context).then_some(Risk::Blocks));
        self.objections
            .extend(risks::is_in_allocator(selection, context).then_some(Objection::Allocates));
    }

    pub(super) fn add(
        &mut self,
        selection: &Selection,
        sample: &Sample,
        site: u32,
        is_overhead: bool,
    ) {
        self.contexts.push(sample.context);
        let (context, value) = (sample.context, sample.value);
        let part = self.threads.entry(sample.thread.unwrap_or(u32::MAX)).or_default();
        let add = |sums: [&mut u64; 2]| sums.into_iter().for_each(|sum| *sum += value);
        match sample.metric() {
            Metric::Blame => add([&mut self.blame, &mut part.blame]),
            Metric::Blocked => add([&mut self.blocked, &mut part.blocked]),
            Metric::Wait => add([&mut self.waited, &mut part.waited]),
            Metric::Acquire => add([&mut self.acquisitions, &mut part.acquisitions]),
            Metric::Held | Metric::HeldOuter => {
                self.held += value;
                part.held += if is_overhead { 0 } else { value };
                self.add_risks_of_work(selection, context);
            }
            Metric::Allocates if risks::allocates_for_program(selection, context) => {
                self.objections.insert(Objection::Allocates);
            }
            Metric::Threads => _ = self.objections.insert(Objection::Threads),
            metric => self.risks.extend(Risk::of(metric)),
        }
        if matches!(sample.metric(), Metric::Blame | Metric::Blocked) {
            *self.ends.entry(site).or_default() += sample.value;
        }
    }
}
