//! Finding a profile's sections, and the one that each sample belongs to.
//!
//! A section is a lock and the line that takes it. The agent knows only the return address of that
//! call, which may be in a wrapper, so a sample is matched by the functions on its stack as well.

use lockprof_profile::file::{Class, Metric, Sample};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::{Location, Selection};

#[derive(Clone, Copy)]
pub struct Section {
    pub lock: u32,
    /// Where it starts or, if that was never seen, where it ends.
    pub frame: u32,
}

impl Section {
    /// Whether `context`, a call that takes or releases its lock, passes through a function of a
    /// dependency that does more than that, as a concurrent map's `insert` does.
    pub fn is_inside_library(self, selection: &Selection, context: u32) -> bool {
        let is_own = |frame: u32| selection.function(frame) == selection.function(self.frame);
        let inner = Vec::from_iter(selection.frames(context).take_while(|&frame| !is_own(frame)));
        let called = inner.last().filter(|_| selection.frames(context).any(is_own));
        called.is_some_and(|&frame| {
            selection.roles.is_dependency(frame) && !selection.roles.is_wrapper(frame)
        })
    }
}

pub struct Sections<'a> {
    selection: &'a Selection<'a>,
    pub list: Vec<Section>,
    by_place: FxHashMap<(u32, &'a str, Option<Location<'a>>), usize>,
    /// By lock and function. Closures and overloads may share a name, so this goes by index.
    by_function: FxHashMap<(u32, u32), Vec<usize>>,
    by_lock: FxHashMap<u32, Vec<usize>>,
    /// Condition waits take their mutex again, but start no section. Each is here with the mutex, or
    /// with `None` if only the condition is known.
    resumptions: FxHashSet<(Option<u32>, &'a str, Option<Location<'a>>)>,
    /// By lock and frame, the section that starts there, and the one that it is in. These caches
    /// save comparing names for most samples.
    starts: FxHashMap<(u32, u32), Option<usize>>,
    surroundings: FxHashMap<(u32, u32), Option<usize>>,
}

/// Whether a sample's context ends in the call that takes its lock.
fn is_entry(sample: &Sample) -> bool {
    matches!(sample.metric(), Metric::Acquire | Metric::Wait)
}

impl<'a> Sections<'a> {
    /// Uses every sample, even those that the filters reject. Filters then change what is counted,
    /// but not which sections exist.
    pub fn new(selection: &'a Selection<'a>, left_out: &[Sample]) -> Self {
        let profile = selection.profile;
        let (list, by_place, by_function, by_lock, resumptions, starts, surroundings) =
            Default::default();
        let mut sections = Self {
            selection,
            list,
            by_place,
            by_function,
            by_lock,
            resumptions,
            starts,
            surroundings,
        };
        for sample in profile.samples.iter().chain(left_out) {
            let is_condition = |lock: u32| profile.locks[lock as usize].class() == Class::Condition;
            let mutex = match sample.metric() {
                Metric::Awaits => sample.lock,
                Metric::Wait if sample.lock.is_some_and(is_condition) => None,
                _ => continue,
            };
            let site = sections.site(sample);
            sections.resumptions.insert((mutex, sections.name(site), selection.location(site)));
        }
        for sample in &profile.samples {
            sections.start(sample);
        }
        sections
    }

    /// The section of `sample`, if the sample says where that starts.
    fn start(&mut self, sample: &Sample) -> Option<usize> {
        let (Selection { roles, profile, .. }, lock) = (self.selection, sample.lock?);
        let frame = match is_entry(sample) {
            true => self.selection.frame_of(roles.opening(profile, sample.context)),
            false => sample.acquired.filter(|&frame| !roles.is_opener(frame))?,
        };
        if let Some(&known) = self.starts.get(&(lock, frame)) {
            return known;
        }
        let resumes = |lock| {
            self.resumptions.contains(&(lock, self.name(frame), self.selection.location(frame)))
        };
        let found = if resumes(Some(lock)) || resumes(None) { None } else { self.at(lock, frame) };
        self.starts.insert((lock, frame), found);
        found
    }

    /// The frame in which the program chose to make the call that `sample` ends in.
    pub fn site(&self, sample: &Sample) -> u32 {
        let selection = self.selection;
        selection.frame_of(selection.roles.site(selection.profile, sample.context))
    }

    pub fn name(&self, frame: u32) -> &'a str {
        &self.selection.function(frame).name
    }

    pub fn function(&self, frame: u32) -> u32 {
        self.selection.profile.frames[frame as usize].function
    }

    /// The section that starts in `frame`. A marker starts none.
    fn at(&mut self, lock: u32, frame: u32) -> Option<usize> {
        self.selection.module(frame)?;
        let (name, next) = (self.name(frame), self.list.len());
        let index =
            *self.by_place.entry((lock, name, self.selection.location(frame))).or_insert(next);
        if index == next {
            self.list.push(Section { lock, frame });
            self.by_lock.entry(lock).or_default().push(index);
        }
        let members = self.by_function.entry((lock, self.function(frame))).or_default();
        members.extend((!members.contains(&index)).then_some(index));
        Some(index)
    }

    pub fn of_lock(&self, lock: u32) -> &[usize] {
        self.by_lock.get(&lock).map_or(&[], Vec::as_slice)
    }

    /// Of the sections of `lock` in `frame`'s function, the last to start before it.
    fn around(&self, lock: u32, frame: u32) -> Option<usize> {
        let others = self.by_function.get(&(lock, self.function(frame)))?.iter().copied();
        let start = |index: usize| self.selection.location(self.list[index].frame);
        let before = others.clone().filter(|&index| start(index) <= self.selection.location(frame));
        before
            .max_by_key(|&index| start(index))
            .or_else(|| others.min_by_key(|&index| start(index)))
    }

    /// The section of `lock` that the innermost possible frame of `context` is in.
    pub fn containing(&mut self, lock: u32, context: u32) -> Option<usize> {
        self.selection.frames(context).find_map(|frame| {
            if let Some(&known) = self.surroundings.get(&(lock, frame)) {
                return known;
            }
            let found = self.around(lock, frame);
            self.surroundings.insert((lock, frame), found);
            found
        })
    }

    pub fn of(&mut self, sample: &Sample) -> Option<usize> {
        let lock = sample.lock?;
        if let Some(found) = self.start(sample) {
            return Some(found);
        }
        let found = self.containing(lock, sample.context);
        let found = found.or_else(|| match self.of_lock(lock) {
            // A futex's holder is seen only as it wakes a waiter, and may never have waited itself.
            _ if self.selection.profile.locks[lock as usize].only_waits_seen => None,
            &[only] => Some(only),
            _ => None,
        });
        let is_release = matches!(sample.metric(), Metric::Blame | Metric::Awaits);
        found.or_else(|| self.at(lock, is_release.then(|| self.site(sample))?))
    }
}
