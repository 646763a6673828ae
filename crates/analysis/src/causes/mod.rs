//! The lines that cause waiting, the chains that lead to them, and who waited for whom.

mod chains;
mod pairs;

use std::cmp::Reverse;
use std::collections::BTreeMap;

use lockprof_profile::file::{Metric, Profile, Sample};
use rustc_hash::FxHashMap;

pub use chains::{Chain, chains};
pub use pairs::{Pair, pairs};

use crate::locks::{self, Row, Site};
use crate::time::RUNNABLE;
use crate::{Location, Measure, Selection};

/// Beneath a lock's hand-off: the woken thread had no processor, or it was only taking the usual time to wake.
pub(crate) const NO_CORE: &str = "[waiting for a core]";
pub(crate) const WAKING: &str = "[waking]";
pub(crate) const DEADLOCK: &str = "[deadlock]";

/// Whether every run was recorded by a release that finds causes, overhead, pairs and loops.
pub fn is_recorded(profile: &Profile) -> bool {
    profile.runs.iter().all(|run| run.has_causes)
}

/// What a holder was doing.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Debug)]
#[non_exhaustive]
pub enum Activity<'a> {
    Running,
    /// In this system call, with its file.
    Asleep(&'a str),
    /// In a wait for a condition, barrier or semaphore.
    Waiting,
    Runnable,
    /// No sample fell in the section, so the frame is that of its release.
    Unsampled,
}

/// A line of the program, and the waiting that it caused.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct Cause<'a> {
    /// `lock` is the lock that was waited for most, and `context` ends in `frame`.
    pub site: Site,
    /// The largest part of it.
    pub activity: Activity<'a>,
    /// The function in which the largest part ends, if that is not the site's.
    pub callee: Option<u32>,
}

/// Names a line, so that a function's frames at several addresses are one.
type Line<'a> = (&'a str, Option<Location<'a>>);

fn line<'a>(selection: &Selection<'a>, frame: u32) -> Line<'a> {
    (&selection.function(frame).name, selection.location(frame))
}

/// Reads contexts of cause.
pub(crate) struct Reader<'s, 'a> {
    selection: &'s Selection<'a>,
    waits: rustc_hash::FxHashSet<u32>,
}

impl<'s, 'a> Reader<'s, 'a> {
    pub fn new(selection: &'s Selection<'a>) -> Self {
        let waits =
            selection.profile.samples.iter().filter(|one| one.metric() == Metric::WallCondition);
        Self { selection, waits: waits.map(|one| one.context).collect() }
    }

    /// `None` if the context has no code. The site is the innermost frame of the module that has the section, and
    /// not of a library that it calls.
    pub fn cause(
        &self,
        lock: u32,
        context: u32,
        acquired: Option<u32>,
        value: u64,
    ) -> Option<Cause<'a>> {
        let (selection, profile) = (self.selection, self.selection.profile);
        let up = |context| {
            std::iter::successors(Some(context), |&at| profile.contexts[at as usize].parent)
        };
        let module = |context| selection.function(selection.frame_of(context)).module;
        let is_function = |at| {
            module(at).is_some()
                && !crate::loops::is_loop(selection.function(selection.frame_of(at)))
        };
        let leaf = up(context).find(|&at| module(at).is_some())?;
        let activity = match &*selection.function(selection.frame_of(context)).name {
            _ if leaf == context && self.waits.contains(&context) => Activity::Waiting,
            _ if leaf == context => Activity::Running,
            "[unknown]" => Activity::Running,
            RUNNABLE => Activity::Runnable,
            "[unsampled]" => Activity::Unsampled,
            marker => Activity::Asleep(marker.trim_start_matches('[').trim_end_matches(']')),
        };
        let start = selection.roles.site(profile, leaf);
        // A helper that was inlined from a header serves many lines, and its caller is the one to read.
        let is_from_header = |at: u32| {
            let file = |context| profile.frames[selection.frame_of(context) as usize].file;
            let (frame, caller) = (
                profile.frames[selection.frame_of(at) as usize],
                up(at).find(|&above| !profile.frames[selection.frame_of(above) as usize].inlined),
            );
            let has_section = acquired
                .is_some_and(|start| profile.frames[start as usize].function == frame.function);
            frame.inlined && !has_section && caller.is_some_and(|caller| file(caller) != file(at))
        };
        let is_own = |&at: &u32| {
            is_function(at) && !selection.is_runtime(selection.frame_of(at)) && !is_from_header(at)
        };
        let own = || up(start).filter(is_own);
        let home = acquired.and_then(|frame| selection.function(frame).module);
        let innermost =
            own().find(|&at| module(at) == home).or_else(|| own().next()).unwrap_or(leaf);
        // A library that was linked statically is in the same module, but mostly has no lines.
        let has_line = |&at: &u32| profile.frames[selection.frame_of(at) as usize].line > 0;
        let context =
            own().filter(|&at| module(at) == module(innermost)).find(has_line).unwrap_or(innermost);
        let called = up(leaf)
            .take_while(|&at| at != context)
            .filter(|&at| is_function(at))
            .last()
            .map(|at| selection.frame_of(at));
        let site = Site { lock, frame: selection.frame_of(context), value, context, acquired };
        Some(Cause { site, activity, callee: called })
    }
}

/// The causes that pass the filters, largest first. Hand-off and the like are in no line.
pub fn lines<'a>(selection: &Selection<'a>) -> Vec<Cause<'a>> {
    lines_of(selection, None)
}

/// As [`lines`], for the waiting for one lock.
pub fn lines_of_lock<'a>(selection: &Selection<'a>, lock: u32) -> Vec<Cause<'a>> {
    lines_of(selection, Some(lock))
}

fn samples_of<'a>(
    selection: &Selection<'a>,
    lock: Option<u32>,
) -> impl Iterator<Item = &'a Sample> {
    selection.samples_of(Measure::Cause).filter(move |one| lock.is_none() || one.lock == lock)
}

fn lines_of<'a>(selection: &Selection<'a>, lock: Option<u32>) -> Vec<Cause<'a>> {
    let mut parts = BTreeMap::<_, u64>::new();
    for sample in samples_of(selection, lock) {
        sample.lock.inspect(|&lock| {
            *parts.entry((lock, sample.context, sample.acquired)).or_default() += sample.value
        });
    }
    let reader = Reader::new(selection);
    let mut lines = FxHashMap::<_, Vec<Cause>>::default();
    for ((lock, context, acquired), ns) in parts {
        if let Some(cause) = reader.cause(lock, context, acquired, ns) {
            // Without lines, each instruction would be a cause of its own.
            let (name, place) = line(selection, cause.site.frame);
            let place = place.filter(|place| matches!(place, Location::Line { .. }));
            lines.entry((name, place)).or_default().push(cause);
        }
    }
    let merged = lines.into_values().filter_map(|all| {
        let (lock, activity) =
            (largest(&all, |one| one.site.lock)?, largest(&all, |one| one.activity)?);
        let mut first =
            *all.iter().filter(|one| one.activity == activity).max_by_key(|one| one.site.value)?;
        let value = all.iter().map(|one| one.site.value).sum();
        let callee = |one: &Cause| one.callee.map(|frame| &selection.function(frame).name);
        let in_callee =
            all.iter().filter(|one| callee(one) == callee(&first)).map(|one| one.site.value);
        first.callee = first.callee.filter(|_| in_callee.sum::<u64>() > value / 2);
        Some(Cause { site: Site { lock, value, ..first.site }, ..first })
    });
    let mut merged = Vec::from_iter(merged);
    merged.sort_by_key(|one| (Reverse(one.site.value), one.site.frame));
    merged
}

fn largest<'a, K: Ord + Copy>(all: &[Cause<'a>], key: impl Fn(&Cause<'a>) -> K) -> Option<K> {
    let mut sums = BTreeMap::<_, u64>::new();
    all.iter().for_each(|one| *sums.entry(key(one)).or_default() += one.site.value);
    sums.into_iter().max_by_key(|&(_, ns)| ns).map(|(key, _)| key)
}

/// The cause that passes the filters and is beneath this marker, such as `[hand-off]`.
pub fn beneath(selection: &Selection, marker: &str) -> u64 {
    beneath_of(selection, marker, None)
}

/// As [`beneath`], for the waiting for one lock.
pub fn beneath_of_lock(selection: &Selection, marker: &str, lock: u32) -> u64 {
    beneath_of(selection, marker, Some(lock))
}

fn beneath_of(selection: &Selection, marker: &str, lock: Option<u32>) -> u64 {
    let has_marker = |context| {
        let markers =
            selection.frames(context).take_while(|&frame| selection.module(frame).is_none());
        markers.last().is_some_and(|frame| selection.function(frame).name == marker)
    };
    samples_of(selection, lock).filter(|one| has_marker(one.context)).map(|one| one.value).sum()
}

/// The places that take the lock most often, and an estimate of how often. A lock whose holds are not seen has only
/// the places that wait for it.
pub fn takers(selection: &Selection, row: &Row) -> Vec<Site> {
    let of_lock =
        |metric| locks::sites(selection, metric).into_iter().filter(|site| site.lock == row.index);
    let waits = of_lock(Metric::Wait)
        .map(|site| Site { value: (row.share(site.value) * row.contended as f64) as u64, ..site });
    let mut sums = BTreeMap::<_, Site>::new();
    for site in of_lock(Metric::Acquire).chain(waits) {
        sums.entry(line(selection, site.frame))
            .and_modify(|sum| sum.value += site.value)
            .or_insert(site);
    }
    let mut sites = Vec::from_iter(sums.into_values().filter(|site| site.value > 0));
    sites.sort_by_key(|site| Reverse(site.value));
    sites
}
