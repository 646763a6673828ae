//! The threads' lifetimes, divided into classes.

use std::cmp::Reverse;
use std::ops::Index;

use lockprof_profile::file::{Metric, Profile, Sample};
use rustc_hash::FxHashMap;

use crate::{Measure, Selection};

/// The marker for time in which a thread could have run, and had no processor.
pub(crate) const RUNNABLE: &str = "[runnable]";
/// The marker for time in which a thread was not running, and that no sample stands for.
pub(crate) const UNOBSERVED: &str = "[unobserved]";
/// The marker above [`RUNNABLE`] for a thread that gave up its processor.
pub(crate) const YIELD: &str = "[sched_yield]";
/// The markers for waiting until another thread or process ends.
pub(crate) const JOINS: [&str; 3] = ["[join]", "[child]", "[vfork]"];

#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
#[non_exhaustive]
pub enum TimeClass {
    Compute,
    LockWait,
    LockOverhead,
    Condition,
    Io,
    Sleep,
    Runnable,
    Other,
}

impl TimeClass {
    pub const ALL: &[Self] = &[
        Self::Compute,
        Self::LockWait,
        Self::LockOverhead,
        Self::Condition,
        Self::Io,
        Self::Sleep,
        Self::Runnable,
        Self::Other,
    ];

    /// `None` for a metric that is no part of wall time.
    pub fn of(metric: Metric) -> Option<Self> {
        Some(match metric {
            Metric::WallCompute | Metric::WallSpin => Self::Compute,
            Metric::WallLock => Self::LockWait,
            Metric::WallOverhead => Self::LockOverhead,
            Metric::WallCondition => Self::Condition,
            Metric::WallIo => Self::Io,
            Metric::WallSleep => Self::Sleep,
            Metric::WallRunnable => Self::Runnable,
            Metric::WallUnknownLock | Metric::WallOther => Self::Other,
            _ => return None,
        })
    }

    /// As JSON has it.
    pub fn key(self) -> &'static str {
        ["compute", "lock_wait", "lock_overhead", "condition", "io", "sleep", "runnable", "other"]
            [self as usize]
    }

    pub fn name(self) -> &'static str {
        [
            "computing",
            "lock waits",
            "lock overhead",
            "conditions",
            "I/O",
            "sleep",
            "runnable",
            "other",
        ][self as usize]
    }
}

/// Nanoseconds in each class.
#[derive(Clone, Copy, Default)]
#[non_exhaustive]
pub struct Times([u64; TimeClass::ALL.len()]);

impl Index<TimeClass> for Times {
    type Output = u64;

    fn index(&self, class: TimeClass) -> &u64 {
        &self.0[class as usize]
    }
}

impl Times {
    pub fn total(&self) -> u64 {
        self.0.iter().sum()
    }

    pub fn share(&self, ns: u64) -> f64 {
        ns as f64 / self.total().max(1) as f64
    }

    /// Whether threads spent over a fifth of the time that they wanted a processor without one.
    pub fn lacks_processors(&self) -> bool {
        let (runnable, running) =
            (self[TimeClass::Runnable], self[TimeClass::Compute] + self[TimeClass::LockOverhead]);
        4 * runnable > running && runnable > (self.total() / 20).max(50_000_000)
    }

    fn add(&mut self, sample: &Sample) {
        if let Some(class) = TimeClass::of(sample.metric()) {
            self.0[class as usize] += sample.value;
        }
    }
}

/// Whether any run has wall time. Those of early releases, and those without the observer, have not.
pub fn is_recorded(profile: &Profile) -> bool {
    profile.samples.iter().any(|sample| TimeClass::of(sample.metric()).is_some())
}

/// The time that passes the filters.
pub fn times(selection: &Selection) -> Times {
    let mut times = Times::default();
    selection.samples_of(Measure::Wall).for_each(|sample| times.add(sample));
    times
}

/// The part of [`TimeClass::Other`] that was spent waiting for another thread or process to end.
pub fn joining(selection: &Selection) -> u64 {
    let is_join = |sample: &&Sample| {
        sample.metric() == Metric::WallOther
            && JOINS.contains(&&*selection.function(selection.frame_of(sample.context)).name)
    };
    selection.samples().filter(is_join).map(|sample| sample.value).sum()
}

/// Threads of the same program that have the same name, but for its numbers, and start in the same function.
#[non_exhaustive]
pub struct Group<'a> {
    pub process: &'a str,
    /// With `N` for each number in which they differ.
    pub name: String,
    /// The outermost frame of the program's own. A sum of profiles has none.
    pub start: Option<u32>,
    pub threads: u64,
    pub times: Times,
}

fn without_numbers(name: &str) -> String {
    let mut characters: Vec<_> =
        name.chars().map(|one| if one.is_ascii_digit() { None } else { Some(one) }).collect();
    characters.dedup_by(|next, last| next.is_none() && last.is_none());
    characters.into_iter().map(|one| one.unwrap_or('N')).collect()
}

/// The groups that pass the filters, with the most time first.
pub fn groups<'a>(selection: &Selection<'a>) -> Vec<Group<'a>> {
    let profile = selection.profile;
    // For each thread, its times and the start function of its largest sample.
    let mut threads = vec![(Times::default(), (0, None)); profile.threads.len()];
    for sample in selection.by_thread.unwrap_or(&profile.samples) {
        let Some(thread) =
            sample.thread.filter(|_| selection.measure_of(sample) == Some(Measure::Wall))
        else {
            continue;
        };
        let (times, largest) = &mut threads[thread as usize];
        times.add(sample);
        if selection.by_thread.is_none() && sample.value > largest.0 {
            let path = selection.path(sample.context);
            let mut whole = path.into_iter().take_while(|&frame| selection.module(frame).is_some());
            *largest = whole
                .find(|&frame| !selection.is_runtime(frame))
                .map_or(*largest, |start| (sample.value, Some(start)));
        }
    }
    let (mut groups, mut indexes) = (Vec::<Group>::new(), FxHashMap::default());
    for (thread, (times, (_, start))) in
        profile.threads.iter().zip(threads).filter(|(_, (times, _))| times.total() > 0)
    {
        let (process, pattern) = (&*thread.process, without_numbers(&thread.name));
        let key = (process, pattern.clone(), start.map(|frame| &selection.function(frame).name));
        let index = *indexes.entry(key).or_insert_with(|| {
            groups.push(Group {
                process,
                name: thread.name.clone(),
                start,
                threads: 0,
                times: Times::default(),
            });
            groups.len() - 1
        });
        let group = &mut groups[index];
        if group.name != thread.name {
            group.name = pattern;
        }
        group.threads += thread.count;
        group.times.0.iter_mut().zip(times.0).for_each(|(sum, ns)| *sum += ns);
    }
    groups.sort_by_key(|group| Reverse(group.times.total()));
    groups
}

#[test]
fn numbers_in_names_are_folded() {
    assert_eq!(["pool-12-x3", "rocksdb:low"].map(without_numbers), ["pool-N-xN", "rocksdb:low"]);
}
