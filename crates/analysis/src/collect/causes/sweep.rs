//! Replaying the log in order of time. At each tick, every waiter is followed to the end of its chain.

use std::collections::BTreeMap;

use lockprof_profile::file::{Class, Profile};
use lockprof_profile::live::Header;
use rustc_hash::FxHashMap;

use super::spans::{Hold, Span, Spans, Wait, What, Word};
use crate::collect::kinds::{Kind, Mechanism};
use crate::roles::Roles;

/// A chain is cut after this many locks.
const MAX_LINKS: usize = 32;
/// If following every waiter takes more steps than this, some ticks are left out and the rest stand for them.
const STEPS_PER_TICK: usize = 64;

/// A lock, and the frame at which the program releases it. There is no frame for the holds that never ended.
pub type Section = (u32, Option<u32>);

/// A thread and a context.
pub type Activity = (u32, u32);

/// What the holder at the end of a chain was doing.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum End {
    /// Something that only samples of this section can tell.
    Within(Section),
    /// A long sleep, or a wait on a condition.
    Asleep(Section, Activity),
    /// There was no holder of this lock, or none was seen.
    Free(u32),
    Deadlock(u32),
}

/// How some waiting came about.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Route {
    pub first: Section,
    /// Each lock whose holder was waiting for the next, and where.
    pub links: Vec<(u32, u32)>,
    pub end: End,
}

/// The samples that fell in a section, weighted by the number of threads that it was holding up.
#[derive(Default)]
pub struct Samples {
    /// Those of processor time, then those of sleep.
    pub weights: [BTreeMap<Activity, f64>; 2],
    /// The sum of the squares of each kind's weights, which estimates the variance of its total.
    pub variances: [f64; 2],
    pub count: u64,
    /// The sum, over samples, of the threads held up.
    pub dependents: f64,
}

#[derive(Default)]
pub struct Findings {
    pub routes: FxHashMap<Route, f64>,
    /// By lock, the holder's context and the waiter's.
    pub pairs: FxHashMap<(u32, u32, u32), f64>,
    pub samples: FxHashMap<Section, Samples>,
}

/// The spans that a thread is in, by their indexes.
#[derive(Default)]
struct ThreadState {
    wait: Option<Wait>,
    asleep: Option<u32>,
    holds: Vec<usize>,
}

/// What is being followed: the waiters in one context, and how long they wait.
#[derive(Clone, Copy)]
struct Waiters {
    wait: Wait,
    count: f64,
    ns: f64,
}

struct Sweep<'a> {
    spans: &'a [Span],
    profile: &'a Profile,
    kinds: &'a [Kind],
    /// For each span that is a hold.
    sections: Vec<Section>,
    waiters: FxHashMap<Wait, u32>,
    holders: Vec<Vec<usize>>,
    threads: FxHashMap<u32, ThreadState>,
    /// For each hold, how many threads it was holding up at the latest tick that found any, and that tick's number.
    loads: Vec<(f64, u64)>,
    tick: u64,
    steps: usize,
    findings: Findings,
}

pub fn run(
    spans: &Spans,
    header: &Header,
    profile: &Profile,
    kinds: &[Kind],
    roles: &Roles,
) -> Findings {
    let section = |span: &Span| match span.what {
        What::Hold(Hold { lock, release, .. }) => super::section(profile, roles, lock, release),
        _ => (0, None),
    };
    let mut sweep = Sweep {
        spans: &spans.all,
        profile,
        kinds,
        sections: spans.all.iter().map(section).collect(),
        waiters: FxHashMap::default(),
        holders: vec![Vec::new(); spans.word_count()],
        threads: FxHashMap::default(),
        loads: vec![(0.0, 0); spans.all.len()],
        tick: 0,
        steps: 0,
        findings: Findings::default(),
    };
    // At one instant, ends come before starts.
    let starts = spans.all.iter().enumerate().map(|(index, span)| (span.from, true, index));
    let ends = spans.all.iter().enumerate().filter(|(_, span)| span.from < span.to);
    let mut edges = Vec::from_iter(starts.chain(ends.map(|(index, span)| (span.to, false, index))));
    edges.sort_unstable();
    let (mut last, mut skipped_ns, mut to_skip) = (0, 0u64, 0);
    for (at, is_start, index) in edges {
        let ns = if sweep.waiters.is_empty() { 0 } else { header.time_of_ticks(last, at) };
        // Only the time between edges that are close together is carried over to a later state.
        if ns > 0 && to_skip > 0 && ns <= 2 * skipped_ns.max(1 << 20) {
            (skipped_ns, to_skip) = (skipped_ns.saturating_add(ns), to_skip - 1);
        } else if ns > 0 {
            sweep.follow_all(ns.saturating_add(std::mem::take(&mut skipped_ns)) as f64);
            to_skip = std::mem::take(&mut sweep.steps) / STEPS_PER_TICK;
        }
        last = at;
        sweep.pass(index, is_start);
    }
    sweep.findings
}

impl Sweep<'_> {
    fn pass(&mut self, index: usize, is_start: bool) {
        let Span { thread, from, what, .. } = self.spans[index];
        let state = self.threads.entry(thread).or_default();
        match what {
            What::Wait(wait) => {
                state.wait = is_start.then_some(wait);
                let count = self.waiters.entry(wait).or_default();
                *count = if is_start { *count + 1 } else { *count - 1 };
                if *count == 0 {
                    self.waiters.remove(&wait);
                }
            }
            What::Hold(hold) if is_start => {
                state.holds.push(index);
                self.holders[hold.word].push(index);
            }
            What::Hold(hold) => {
                state.holds.retain(|&one| one != index);
                self.holders[hold.word].retain(|&one| one != index);
            }
            What::Asleep { context } => state.asleep = is_start.then_some(context),
            What::Sample { context, weight, is_asleep } => {
                for &index in &state.holds {
                    let Span { to, what: What::Hold(hold), .. } = self.spans[index] else {
                        continue;
                    };
                    // The waiters for a short hold are seldom in the log.
                    let dependents = match self.loads[index] {
                        (_, 0) if to - from <= hold.each_ns => hold.waiters as f64,
                        (_, 0) => continue,
                        (load, _) => load,
                    };
                    let (kind, weight) = (usize::from(is_asleep), weight as f64 * dependents);
                    let samples = self.findings.samples.entry(self.sections[index]).or_default();
                    *samples.weights[kind].entry((thread, context)).or_default() += weight;
                    samples.variances[kind] += weight * weight;
                    samples.count += 1;
                    samples.dependents += dependents;
                }
            }
        }
    }

    fn follow_all(&mut self, ns: f64) {
        self.tick += 1;
        for (wait, count) in
            Vec::from_iter(self.waiters.iter().map(|(&wait, &count)| (wait, count)))
        {
            self.follow(Waiters { wait, count: count.into(), ns }, wait.word, &mut Vec::new());
        }
    }

    /// `path` has the holds so far, each with the wait that its thread is in.
    fn follow(&mut self, waiters: Waiters, word: Word, path: &mut Vec<(usize, Wait)>) {
        let share =
            Waiters { count: waiters.count / self.holders[word].len().max(1) as f64, ..waiters };
        self.steps += 1;
        if let Some(&(_, wait)) = path.last().filter(|_| self.holders[word].is_empty()) {
            self.conclude(waiters, path, None, End::Free(wait.lock));
        }
        for hold in self.holders[word].clone() {
            let (thread, section) = (self.spans[hold].thread, self.sections[hold]);
            let ThreadState { wait, asleep, .. } = self.threads[&thread];
            let is_for_lock =
                |lock: u32| self.profile.locks[lock as usize].class() != Class::Condition;
            let end = match (wait, asleep) {
                _ if path.iter().any(|&(earlier, _)| self.spans[earlier].thread == thread) => {
                    End::Deadlock(section.0)
                }
                (Some(wait), _)
                    if is_for_lock(wait.lock) && is_for_lock(section.0) && self.may_go_on(path) =>
                {
                    path.push((hold, wait));
                    self.follow(share, wait.word, path);
                    path.pop();
                    continue;
                }
                (Some(Wait { context, .. }), _) | (None, Some(context)) => {
                    End::Asleep(section, (thread, context))
                }
                (None, None) => End::Within(section),
            };
            self.conclude(share, path, Some(hold), end);
        }
    }

    /// Readers can make the number of chains grow exponentially with their length.
    fn may_go_on(&self, path: &[(usize, Wait)]) -> bool {
        path.len() < MAX_LINKS && (path.len() < 2 || self.steps < STEPS_PER_TICK << 8)
    }

    fn conclude(
        &mut self,
        waiters: Waiters,
        path: &[(usize, Wait)],
        last: Option<usize>,
        end: End,
    ) {
        self.steps += 1;
        if let Some(load) = last.map(|hold| &mut self.loads[hold]) {
            *load = (waiters.count + if load.1 == self.tick { load.0 } else { 0.0 }, self.tick);
        }
        // Where each waiter has a word of its own, its waker may have been ahead of it in the queue of the same lock.
        let is_in_queue = |&&(hold, wait): &&(usize, Wait)| {
            let kind = self.kinds[wait.lock as usize];
            self.sections[hold].0 == wait.lock
                && (kind.uses_wake_chain() || kind.mechanism == Mechanism::Signal)
        };
        let mut path = path.iter().filter(|link| !is_in_queue(link)).peekable();
        let Some(first) = path.peek().map(|&&(hold, _)| hold).or(last) else { return };
        let ns = waiters.count * waiters.ns;
        if let What::Hold(Hold { release: Some(release), lock, .. }) = self.spans[first].what {
            *self.findings.pairs.entry((lock, release, waiters.wait.context)).or_default() += ns;
        }
        let links = path.map(|&(hold, wait)| (self.sections[hold].0, wait.context)).collect();
        *self
            .findings
            .routes
            .entry(Route { first: self.sections[first], links, end })
            .or_default() += ns;
    }
}

impl End {
    /// The last lock of the chain.
    pub fn lock(self) -> u32 {
        let (Self::Within((lock, _))
        | Self::Asleep((lock, _), _)
        | Self::Free(lock)
        | Self::Deadlock(lock)) = self;
        lock
    }

    /// The frame that released it.
    pub fn release(self) -> Option<u32> {
        let (Self::Within((_, release)) | Self::Asleep((_, release), _)) = self else {
            return None;
        };
        release
    }
}
