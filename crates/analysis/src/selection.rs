//! Choosing the samples that a view is about.

use lockprof_profile::file::{Metric, Profile, Sample};

use crate::filters::{FilterMasks, Filters, NoMatch};
use crate::names::base_name;
use crate::roles::{Roles, is_system_library};
use crate::time::TimeClass;

/// What a view adds up.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Measure {
    /// Includes hand-off and unattributed waiting, so that it adds up to `Wait`.
    Blame,
    Wait,
    Work,
    Held,
    Suspect,
    /// A thread's elapsed time, on a processor or off it.
    Wall,
    /// Waiting, at what the holder at the end of its chain was doing meanwhile. It adds up to `Wait`.
    Cause,
    /// The part of `Work` that goes into operating contended locks.
    Overhead,
}

impl Measure {
    /// In the order of their numbers.
    pub const ALL: [Self; 8] = [
        Self::Blame,
        Self::Wait,
        Self::Work,
        Self::Held,
        Self::Suspect,
        Self::Wall,
        Self::Cause,
        Self::Overhead,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Blame => "blame",
            Self::Wait => "wait",
            Self::Work => "work",
            Self::Held => "held",
            Self::Suspect => "suspect",
            Self::Wall => "wall",
            Self::Cause => "cause",
            Self::Overhead => "overhead",
        }
    }

    pub fn includes(self, metric: Metric) -> bool {
        match self {
            Self::Blame => matches!(metric, Metric::Blame | Metric::HandOff | Metric::Unattributed),
            Self::Wait => metric == Metric::Wait,
            Self::Work => metric == Metric::Work,
            Self::Held => metric == Metric::Held,
            Self::Suspect => metric == Metric::Suspect,
            Self::Wall => TimeClass::of(metric).is_some(),
            Self::Cause => metric == Metric::Cause,
            Self::Overhead => metric == Metric::Overhead,
        }
    }

    /// Whether its contexts are those of any code, and need not end in lock calls.
    pub fn is_sampled(self) -> bool {
        !matches!(self, Self::Blame | Self::Wait)
    }
}

/// The whole profile's time, whatever the filters.
#[derive(Clone, Copy)]
pub struct Effort {
    pub work: u64,
    pub wait: u64,
}

impl Effort {
    pub fn of(profile: &Profile) -> Self {
        let total = |metric| {
            let samples = profile.samples.iter().filter(|sample| sample.metric() == metric);
            samples.map(|sample| sample.value).sum()
        };
        Self { work: total(Metric::Work), wait: total(Metric::Wait) }
    }

    pub fn total(self) -> u64 {
        self.work + self.wait
    }

    /// `ns` as a fraction of all effort.
    pub fn share(self, ns: u64) -> f64 {
        ns as f64 / self.total().max(1) as f64
    }
}

/// Where a frame is, as exactly as is known.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Location<'a> {
    Line { file: &'a str, line: u32 },
    Address { module: &'a str, address: u64 },
}

impl std::fmt::Display for Location<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match *self {
            Self::Line { file, line } => write!(out, "{}:{line}", base_name(file)),
            Self::Address { module, address } => write!(out, "{}+{address:#x}", base_name(module)),
        }
    }
}

pub struct Selection<'a> {
    pub profile: &'a Profile,
    pub roles: Roles,
    pub effort: Effort,
    /// Each thread's totals, for a [sum](crate::Merged) whose samples do not have them.
    pub by_thread: Option<&'a [Sample]>,
    pub(crate) masks: FilterMasks,
}

fn passes(filter: &Option<Vec<bool>>, index: Option<u32>) -> bool {
    filter.as_ref().is_none_or(|passes| index.is_some_and(|index| passes[index as usize]))
}

impl<'a> Selection<'a> {
    pub fn new(profile: &'a Profile, filters: &Filters) -> Result<Self, NoMatch> {
        let selection = Self::even_if_unmatched(profile, filters);
        selection.unmatched().first().cloned().map_or(Ok(selection), Err)
    }

    pub fn even_if_unmatched(profile: &'a Profile, filters: &Filters) -> Self {
        let (roles, effort) = (Roles::new(profile), Effort::of(profile));
        Self { profile, roles, effort, by_thread: None, masks: FilterMasks::new(profile, filters) }
    }

    pub fn unmatched(&self) -> &[NoMatch] {
        &self.masks.unmatched
    }

    pub fn is_filtered(&self) -> bool {
        let FilterMasks { locks, threads, contexts, .. } = &self.masks;
        locks.is_some() || threads.is_some() || contexts.is_some()
    }

    pub fn passes(&self, lock: Option<u32>, thread: Option<u32>, context: u32) -> bool {
        passes(&self.masks.locks, lock)
            && passes(&self.masks.threads, thread)
            && passes(&self.masks.contexts, Some(context))
    }

    pub(crate) fn passes_but_for_threads(&self, lock: u32, context: u32) -> bool {
        passes(&self.masks.locks, Some(lock)) && passes(&self.masks.contexts, Some(context))
    }

    /// Whether a lock and a thread pass the filters on those.
    pub fn has(&self, lock: u32, thread: u32) -> bool {
        passes(&self.masks.locks, Some(lock)) && passes(&self.masks.threads, Some(thread))
    }

    /// What `sample` adds to, if it passes the filters.
    #[inline]
    pub fn measure_of(&self, sample: &Sample) -> Option<Measure> {
        let measure = match sample.metric() {
            // A chosen lock is held throughout the sections that nest inside its own.
            Metric::HeldOuter => self.masks.locks.as_ref().map(|_| Measure::Held),
            metric => Measure::ALL.into_iter().find(|measure| measure.includes(metric)),
        };
        measure.filter(|_| self.passes(sample.lock, sample.thread, sample.context))
    }

    /// The samples, of every metric, that pass the filters.
    pub fn samples(&self) -> impl Iterator<Item = &'a Sample> {
        self.profile.samples.iter().filter(|one| self.passes(one.lock, one.thread, one.context))
    }

    pub fn samples_of(&self, measure: Measure) -> impl Iterator<Item = &'a Sample> {
        self.profile.samples.iter().filter(move |sample| self.measure_of(sample) == Some(measure))
    }

    pub fn total(&self, measure: Measure) -> u64 {
        self.samples_of(measure).map(|sample| sample.value).sum()
    }

    /// The value that ends in each context. Unless `all_frames`, a lock call ends where it enters
    /// the standard library.
    pub fn exclusive(&self, measure: Measure, all_frames: bool) -> Vec<u64> {
        let mut values = vec![0; self.profile.contexts.len()];
        for sample in self.samples_of(measure) {
            values[self.end(sample, measure, all_frames) as usize] += sample.value;
        }
        values
    }

    /// The context in which a sample of `measure` is shown to end.
    pub fn end(&self, sample: &Sample, measure: Measure, all_frames: bool) -> u32 {
        match all_frames || measure.is_sampled() {
            true => sample.context,
            false => self.roles.above_standard(self.profile, sample.context),
        }
    }

    pub fn frame_of(&self, context: u32) -> u32 {
        self.profile.contexts[context as usize].frame
    }

    /// The frames of `context`, innermost first.
    pub fn frames(&self, context: u32) -> impl Iterator<Item = u32> {
        let parent = |&context: &u32| self.profile.contexts[context as usize].parent;
        std::iter::successors(Some(context), parent).map(|context| self.frame_of(context))
    }

    /// The frames of `context`, outermost first.
    pub fn path(&self, context: u32) -> Vec<u32> {
        let mut frames: Vec<_> = self.frames(context).collect();
        frames.reverse();
        frames
    }

    /// The line of the frame `to`, if it comes after the frame `from` in the same function and file.
    pub fn later_line(&self, from: u32, to: u32) -> Option<u32> {
        match (self.location(from)?, self.location(to)?) {
            (Location::Line { file, line }, Location::Line { file: same, line: end })
                if file == same && line < end && self.function(from) == self.function(to) =>
            {
                Some(end)
            }
            _ => None,
        }
    }

    /// Whether any frame of the module that `frame` is in has a source line.
    pub fn module_has_lines(&self, frame: u32) -> bool {
        let (profile, module) = (self.profile, self.function(frame).module);
        let mut with_lines = profile.frames.iter().filter(|frame| frame.line > 0);
        with_lines.any(|frame| profile.functions[frame.function as usize].module == module)
    }

    pub fn function(&self, frame: u32) -> &'a lockprof_profile::file::Function {
        &self.profile.functions[self.profile.frames[frame as usize].function as usize]
    }

    pub fn module(&self, frame: u32) -> Option<&'a str> {
        Some(&self.profile.modules[self.function(frame).module? as usize].path)
    }

    /// Whether the frame is the C runtime's or a standard library's, and so not the user's to change.
    pub fn is_runtime(&self, frame: u32) -> bool {
        self.roles.is_standard(frame)
            || self.function(frame).name == "_start"
            || self.module(frame).is_some_and(is_system_library)
    }

    pub fn location(&self, index: u32) -> Option<Location<'a>> {
        let frame = self.profile.frames[index as usize];
        match frame.file.filter(|_| frame.line > 0) {
            Some(file) => {
                Some(Location::Line { file: &self.profile.files[file as usize], line: frame.line })
            }
            None if frame.address == 0 => None,
            None => Some(Location::Address { module: self.module(index)?, address: frame.address }),
        }
    }
}
