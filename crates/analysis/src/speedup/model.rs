//! The model. With a lock's waiting and overhead taken away, the threads that used it need the longest of three times:
//!
//! - the time that the busiest of them need anyway;
//! - their processor time, divided by the cores;
//! - the time for which any other lock is taken.
//!
//! The parts of the run in which none of those threads is alive stay as they are.

use std::collections::BTreeMap;

use lockprof_profile::file::{Class, Limit, Prediction, Profile};
use rustc_hash::{FxHashMap, FxHashSet};

use super::phases::{self, Phase, most_at_once, overlap};
use super::skipping;
use super::threads::{self, Thread, Use};
use crate::{Filters, Selection, locks, time};

/// Only this many locks get a prediction. The others have less waiting and overhead, and are taken to be worth nothing.
const MAX_LOCKS: usize = 24;
/// A thread takes part in the contention if its loss, or its blame, is this share of the largest thread's.
const TAKING_PART: f64 = 0.02;

/// What would be left of a time is too small to measure beyond this ratio.
const MAX_SHRINKING: f64 = 1000.0;

/// How the things that a recording does not show are taken to turn out.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Outlook {
    /// Unequal threads stay unequal, a thread that lacked a processor still does, and the samples overstated the overhead.
    Poor,
    /// Threads that do the same job share it equally, and they wait for other locks as before.
    Likely,
    /// They wait for no other lock, the fix does away with the locking too, and the samples understated the overhead.
    Good,
}

pub(super) struct Usage {
    wait: f64,
    /// The time for which any thread was waiting for it.
    awaited: f64,
    /// The time for which one instance of it is not available.
    pub taken: f64,
}

pub(super) struct Model<'a> {
    profile: &'a Profile,
    pub threads: Vec<Thread>,
    pub locks: BTreeMap<u32, Usage>,
    pub duration: f64,
    cores: f64,
    uncontended_ns: f64,
}

/// The processor time and the sleep that each thread is spared, by its index.
pub(super) type Spared = FxHashMap<usize, (f64, f64)>;

/// What becomes of the phases in which the threads that take part are alive.
pub(super) struct Estimate {
    pub before: f64,
    pub after: f64,
    /// The difference, as far as the fix can account for it.
    pub saved: f64,
    limit: Limit,
    limiting_lock: Option<u32>,
}

pub(super) struct Fix {
    /// The locks that are no longer contended. `None` stands for all.
    locks: Option<FxHashSet<u32>>,
    pub spared: Spared,
    /// The share of each other lock's waiting that was passed on to this one.
    passed: FxHashMap<u32, f64>,
    takes_part: Vec<bool>,
    /// For each condition, the share of its waiting that no thread which takes part ended.
    foreign: FxHashMap<u32, f64>,
}

/// Replaces the predictions of a profile of one run.
pub fn predict(profile: &mut Profile) {
    (profile.predictions, profile.skips) = Default::default();
    if let [run] = &profile.runs[..]
        && run.cores > 0.0
        && time::is_recorded(profile)
    {
        let selection = Selection::even_if_unmatched(profile, &Filters::default());
        let model = Model::new(&selection);
        (profile.predictions, profile.skips) =
            (model.predictions(), skipping::predict(&model, &selection));
    }
}

impl<'a> Model<'a> {
    fn new(selection: &Selection<'a>) -> Self {
        let (profile, run) = (selection.profile, &selection.profile.runs[0]);
        let rows = locks::rows_without_sites(selection).into_iter();
        let locks = rows.filter(|row| row.lock.class() != Class::Condition).map(|row| {
            let waiters = row.mean_waiters().max(1.0);
            // Readers hold a lock together, so only the waiting shows how long it keeps others out.
            let taken = match row.has_holds() && row.lock.kind != "rwlock" {
                true => row.hold as f64 + row.handoff as f64 / waiters,
                false if row.has_wait_counts() && row.lock.instances > 0 => {
                    row.wait as f64 / waiters
                }
                false => 0.0,
            };
            let (wait, taken) = (row.wait as f64, taken / row.lock.instances.max(1) as f64);
            (row.index, Usage { wait, awaited: wait / waiters, taken })
        });
        Self {
            profile,
            threads: threads::read(profile, &selection.roles),
            locks: locks.collect(),
            duration: run.duration_ns as f64,
            cores: run.cores,
            uncontended_ns: run.uncontended_ns as f64,
        }
    }

    fn predictions(&self) -> Vec<Prediction> {
        let mut losses = BTreeMap::<u32, f64>::new();
        for (lock, one) in self.threads.iter().flat_map(|thread| &thread.locks) {
            lock.inspect(|&lock| *losses.entry(lock).or_default() += one.wait + one.overhead);
        }
        let mut losses = Vec::from_iter(losses.into_iter().filter(|&(_, ns)| ns > 0.0));
        losses.sort_by(|one, other| other.1.total_cmp(&one.1));
        let locks = [None]
            .into_iter()
            .chain(losses.into_iter().take(MAX_LOCKS).map(|(lock, _)| Some(lock)));
        let prediction = |lock: Option<u32>| {
            let fix = self.fix(lock.map(|lock| FxHashSet::from_iter([lock])), Spared::default());
            let [poor, likely, good] =
                [Outlook::Poor, Outlook::Likely, Outlook::Good].map(|one| self.estimate(&fix, one));
            let mut prediction = Prediction::default();
            (prediction.lock, prediction.limiting_lock) = (lock, likely.limiting_lock);
            prediction.saved_ns = likely.saved as u64;
            (prediction.least_ns, prediction.most_ns) =
                (poor.saved.min(likely.saved) as u64, good.saved.max(likely.saved) as u64);
            prediction.set_limit(match lock {
                None if self.has_hung() => Limit::Hang,
                None if self.is_idle(&fix) => Limit::Load,
                _ => likely.limit,
            });
            prediction
        };
        locks.map(prediction).collect()
    }

    pub fn fix(&self, locks: Option<FxHashSet<u32>>, spared: Spared) -> Fix {
        let is_fixed = |lock| locks.as_ref().is_some_and(|locks| locks.contains(&lock));
        let mut passed = FxHashMap::<_, f64>::default();
        for chain in &self.profile.chains {
            let first = chain.links[0].lock;
            if let Some(Usage { wait, .. }) =
                self.locks.get(&first).filter(|_| chain.links.iter().any(|one| is_fixed(one.lock)))
            {
                let share = passed.entry(first).or_default();
                *share = (*share + chain.wait_ns as f64 / wait.max(1.0)).min(1.0);
            }
        }
        let mut fix =
            Fix { locks, spared, passed, takes_part: Vec::new(), foreign: FxHashMap::default() };
        let stakes = Vec::from_iter(self.threads.iter().map(|thread| {
            let (work, sleep) = fix.spared_of(thread);
            (fix.sum(thread, |one| one.wait + one.overhead + one.blame) + work + sleep)
                / (thread.end.saturating_sub(thread.start)).max(1) as f64
        }));
        let largest = stakes.iter().copied().fold(0.0, f64::max).min(1.0);
        fix.takes_part = stakes.iter().map(|&stake| stake > TAKING_PART * largest).collect();

        // For each condition: all its waiting, and the part that threads which take part ended.
        let mut sums = FxHashMap::<u32, (f64, f64)>::default();
        for (thread, &takes_part) in self.threads.iter().zip(&fix.takes_part) {
            for (&condition, one) in &thread.conditions {
                let sum = sums.entry(condition).or_default();
                *sum = (sum.0 + one.wait, sum.1 + if takes_part { one.blame } else { 0.0 });
            }
        }
        fix.foreign = sums
            .into_iter()
            .map(|(one, (all, own))| (one, (1.0 - own / all.max(1.0)).max(0.0)))
            .collect();
        fix
    }

    /// The work of a run that hung is not done, so nothing can be said of how soon it would be.
    fn has_hung(&self) -> bool {
        let open =
            self.profile.open_waits.iter().filter(|wait| self.locks.contains_key(&wait.lock));
        let long = open.map(|wait| wait.wait_ns as f64).filter(|&ns| ns > self.duration / 4.0);
        let all = self.locks.values().map(|usage| usage.wait).sum::<f64>();
        // Without the agent no wait is known to be open. But a thread that waited throughout has done nothing.
        let waited = |thread: &Thread| thread.locks.values().map(|one| one.wait).sum::<f64>();
        let is_stuck = |thread: &&Thread| {
            waited(thread) > 0.9 * self.duration && thread.work < self.duration / 1000.0
        };
        let stuck =
            self.threads.iter().filter(is_stuck).filter(|_| self.profile.runs[0].is_agentless);
        long.chain(stuck.map(waited)).sum::<f64>() > all / 2.0
    }

    /// Whether the program mostly waits for input, and has processors to spare.
    fn is_idle(&self, fix: &Fix) -> bool {
        let has_none = !fix.takes_part.contains(&true);
        let chosen = || {
            let all = self.threads.iter().zip(&fix.takes_part);
            all.filter(|&(_, &takes_part)| takes_part || has_none).map(|(thread, _)| thread)
        };
        let idle = |thread: &Thread| {
            thread.input + thread.conditions.values().map(|one| one.wait).sum::<f64>()
        };
        let alive = phases::find(&self.threads, &fix.takes_part)
            .iter()
            .map(|&((start, end), _)| end.saturating_sub(start) as f64)
            .sum::<f64>();
        let life = chosen().map(|thread| thread.life - thread.joining).sum::<f64>();
        self.threads.iter().any(|thread| thread.input > self.duration / 2.0)
            && (chosen().map(idle).sum::<f64>() > life / 2.0 || alive < self.duration / 2.0)
            && self.threads.iter().map(|thread| thread.work).sum::<f64>()
                < self.duration * self.cores / 2.0
    }

    /// The overhead beyond what the same acquisitions cost without contention.
    pub fn excess(&self, one: &Use) -> f64 {
        (one.overhead - one.acquisitions * self.uncontended_ns).max(0.0)
    }

    /// The thread's processor time after the fix, and all the time that it then needs.
    fn needs(&self, thread: &Thread, fix: &Fix, outlook: Outlook) -> (f64, f64) {
        let (spared_work, spared_sleep) = fix.spared_of(thread);
        let (mut work, mut waiting) = (thread.work - spared_work, 0.0);
        for (&lock, one) in &thread.locks {
            if fix.covers(lock) {
                let excess = self.excess(one);
                let error = 2.0 * (one.overhead * self.profile.runs[0].period_ns as f64).sqrt();
                // A section's data moves between cores as often as its lock does, and is taken to cost no more.
                work -= match outlook {
                    Outlook::Poor => (excess - error).max(0.0),
                    Outlook::Likely => excess + one.shared_data.min(excess),
                    Outlook::Good => one.overhead + error + one.shared_data.min(excess),
                };
            } else if outlook != Outlook::Good {
                waiting += one.wait * (1.0 - fix.share(lock));
            }
        }
        let stays = |condition| if outlook == Outlook::Poor { 1.0 } else { fix.foreign[condition] };
        let idle = thread
            .conditions
            .iter()
            .map(|(condition, one)| one.wait * stays(condition))
            .sum::<f64>();
        waiting += (idle - thread.dormant).max(0.0);
        let work = work.max(thread.work / MAX_SHRINKING);
        // A thread that holds others up and seldom waits may be a periodic task, which runs only until they finish.
        let may_be_periodic =
            fix.sum(thread, |one| one.blame) > 10.0 * fix.sum(thread, |one| one.wait);
        (
            work,
            work + waiting
                + if outlook == Outlook::Good && may_be_periodic {
                    0.0
                } else {
                    (thread.asleep - spared_sleep).max(0.0)
                },
        )
    }

    /// Whatever else its threads do, a run can gain only at the times when the lock was costing one of them.
    fn most_saving(&self, fix: &Fix) -> f64 {
        let awaited = self
            .locks
            .iter()
            .map(|(&lock, usage)| fix.share(Some(lock)) * usage.awaited)
            .sum::<f64>();
        let longest = self
            .threads
            .iter()
            .map(|thread| fix.sum(thread, |one| one.wait))
            .fold(awaited, f64::max);
        longest
            + self
                .threads
                .iter()
                .map(|thread| fix.sum(thread, |one| one.overhead + one.shared_data))
                .sum::<f64>()
    }

    /// The lengths of `phases`: now, if only the threads limited them, and if the cores did too. Last
    /// comes the processor time of their threads.
    fn lengths(&self, phases: &[Phase], fix: &Fix, outlook: Outlook) -> (f64, f64, f64, f64) {
        let (mut window, mut by_threads, mut by_either, mut all_work) = (0.0, 0.0, 0.0, 0.0);
        for &((start, end), ref members) in phases {
            let (length, mut work) = (end.saturating_sub(start) as f64, 0.0);
            let mut jobs = BTreeMap::<_, (f64, Vec<(u64, i32)>)>::new();
            for (number, thread) in members.iter().enumerate() {
                let outside =
                    (start.saturating_sub(thread.start) + thread.end.saturating_sub(end)) as f64;
                let (own_work, mut need) = self.needs(thread, fix, outlook);
                let busy_share = own_work / (own_work + thread.asleep).max(1.0);
                work += (own_work - outside * busy_share).max(0.0);
                if outlook == Outlook::Poor && members.len() as f64 <= self.cores {
                    need += thread.runnable;
                }
                let job = jobs
                    .entry(if outlook == Outlook::Poor { number } else { thread.job })
                    .or_default();
                job.0 += (need - outside).max(0.0);
                job.1.extend([(thread.start, 1), (thread.end, -1)]);
            }
            let longest = jobs
                .into_values()
                .map(|(need, edges)| need / most_at_once(edges))
                .fold(0.0, f64::max);
            // Threads that sometimes sleep also sometimes want more cores than there are, and sometimes fewer.
            let either = match outlook {
                Outlook::Poor if members.len() as f64 > self.cores => {
                    longest.hypot(work / self.cores)
                }
                _ => longest.max(work / self.cores),
            };
            (window, all_work) = (window + length, all_work + work);
            (by_threads, by_either) =
                (by_threads + longest.min(length), by_either + either.min(length));
        }
        (window, by_threads, by_either, all_work)
    }

    pub fn estimate(&self, fix: &Fix, outlook: Outlook) -> Estimate {
        let phases = phases::find(&self.threads, &fix.takes_part);
        let (window, mut by_threads, by_either, mut all_work) = self.lengths(&phases, fix, outlook);
        // For each lock, how much it is used, and how much of that is in those phases.
        let mut uses = FxHashMap::<u32, (f64, f64)>::default();
        for (thread, &takes_part) in self.threads.iter().zip(&fix.takes_part) {
            let (life, inside) =
                (thread.end.saturating_sub(thread.start) as f64, overlap(thread, &phases));
            for (lock, one) in thread.locks.iter().filter_map(|(&lock, one)| Some((lock?, one))) {
                let (sum, amount) =
                    (uses.entry(lock).or_default(), one.wait + one.blame + one.hold);
                *sum = (sum.0 + amount, sum.1 + amount * inside / life.max(1.0));
            }
            // The other threads do what they can outside those phases. They sleep only to pass the time.
            if !takes_part {
                all_work += (thread.work - (life - inside)).max(0.0);
                by_threads = by_threads.max(thread.work + thread.io - (life - inside));
            }
        }
        let by_cores = all_work / self.cores;
        let others = self.locks.iter().map(|(&lock, usage)| {
            let inside = uses.get(&lock).map_or(0.0, |&(all, inside)| inside / all.max(1.0));
            (usage.taken * inside * (1.0 - fix.share(Some(lock))), lock)
        });
        let (by_lock, lock) =
            others.max_by(|one, other| one.0.total_cmp(&other.0)).unwrap_or_default();
        let after =
            by_either.max(by_threads).max(by_cores).max(by_lock).max(window / MAX_SHRINKING);
        let before = window.min(self.duration);
        let (limit, limiting_lock) = match () {
            () if by_lock > by_threads.max(by_cores) => (Limit::Lock, Some(lock)),
            () if by_cores > by_threads => (Limit::Cores, None),
            () => (Limit::Threads, None),
        };
        let saved = (before - after).clamp(0.0, self.most_saving(fix));
        Estimate { before, after, saved, limit, limiting_lock }
    }
}

impl Fix {
    fn covers(&self, lock: Option<u32>) -> bool {
        self.locks.as_ref().is_none_or(|locks| lock.is_some_and(|lock| locks.contains(&lock)))
    }

    fn spared_of(&self, thread: &Thread) -> (f64, f64) {
        self.spared.get(&thread.index).copied().unwrap_or_default()
    }

    /// The sum of `part` over the thread's locks, each weighted by its [`Self::share`].
    fn sum(&self, thread: &Thread, part: fn(&Use) -> f64) -> f64 {
        thread.locks.iter().map(|(&lock, one)| self.share(lock) * part(one)).sum()
    }

    /// The share of a lock's waiting that goes away.
    fn share(&self, lock: Option<u32>) -> f64 {
        match lock {
            _ if self.covers(lock) => 1.0,
            lock => lock.and_then(|lock| self.passed.get(&lock).copied()).unwrap_or(0.0),
        }
    }
}
