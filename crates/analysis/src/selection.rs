//! Choosing the samples that a view is about.

use lockprof_profile::file::{Metric, Profile, Sample};

use crate::names::base_name;
use crate::roles::{Roles, is_system_library};

/// What a view adds up.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Measure {
    /// With hand-off and unattributed waiting, so that it adds up to `Wait`.
    Blame,
    Wait,
    Work,
    Held,
    Suspect,
}

impl Measure {
    pub fn name(self) -> &'static str {
        match self {
            Self::Blame => "blame",
            Self::Wait => "wait",
            Self::Work => "work",
            Self::Held => "held",
            Self::Suspect => "suspect",
        }
    }

    pub fn includes(self, metric: Metric) -> bool {
        match self {
            Self::Blame => matches!(metric, Metric::Blame | Metric::HandOff | Metric::Unattributed),
            Self::Wait => metric == Metric::Wait,
            Self::Work => metric == Metric::Work,
            Self::Held => metric == Metric::Held,
            Self::Suspect => metric == Metric::Suspect,
        }
    }

    /// Whether its contexts are those of running code, and do not end in lock calls.
    pub fn is_sampled(self) -> bool {
        matches!(self, Self::Work | Self::Held | Self::Suspect)
    }
}

/// A sample must match one pattern of each list that has any. A pattern matches the names that
/// equal it or, if there are none, those that contain it.
#[derive(Default)]
pub struct Filters {
    pub locks: Vec<String>,
    /// Names or ids.
    pub threads: Vec<String>,
    /// A match anywhere in the context counts.
    pub functions: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
#[error("no {what} in the profile matches '{pattern}'")]
pub struct NoMatch {
    pub what: &'static str,
    pub pattern: String,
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
    /// For each filter that was given, which items pass.
    locks: Option<Vec<bool>>,
    threads: Option<Vec<bool>>,
    contexts: Option<Vec<bool>>,
}

fn matching<T>(
    what: &'static str,
    patterns: &[String],
    items: &[T],
    name: impl Fn(&T) -> &str,
    is_alias: impl Fn(&T, &str) -> bool,
) -> Result<Option<Vec<bool>>, NoMatch> {
    let mut passes = vec![false; items.len()];
    for pattern in patterns {
        let equal = |item: &T| name(item) == pattern || is_alias(item, pattern);
        let exact = items.iter().any(equal);
        let matches = |item: &T| if exact { equal(item) } else { name(item).contains(pattern) };
        if !items.iter().any(matches) {
            return Err(NoMatch { what, pattern: pattern.clone() });
        }
        passes.iter_mut().zip(items).for_each(|(passes, item)| *passes |= matches(item));
    }
    Ok((!patterns.is_empty()).then_some(passes))
}

fn passes(filter: &Option<Vec<bool>>, index: Option<u32>) -> bool {
    filter.as_ref().is_none_or(|passes| index.is_some_and(|index| passes[index as usize]))
}

impl<'a> Selection<'a> {
    pub fn new(profile: &'a Profile, filters: &Filters) -> Result<Self, NoMatch> {
        let locks =
            matching("lock", &filters.locks, &profile.locks, |one| &one.name, |_, _| false)?;
        let threads = matching(
            "thread",
            &filters.threads,
            &profile.threads,
            |thread| &thread.name,
            |thread, id| id.parse() == Ok(thread.tid),
        )?;
        let functions = matching(
            "function",
            &filters.functions,
            &profile.functions,
            |function| &function.name,
            |function, pattern| {
                function.signature == pattern || crate::names::shorten(&function.name) == pattern
            },
        )?;
        let contexts = functions.map(|functions| {
            let mut passes: Vec<bool> = Vec::with_capacity(profile.contexts.len());
            for context in &profile.contexts {
                let inherited = context.parent.is_some_and(|parent| passes[parent as usize]);
                let function = profile.frames[context.frame as usize].function;
                passes.push(inherited || functions[function as usize]);
            }
            passes
        });
        let effort = Effort::of(profile);
        Ok(Self { profile, roles: Roles::new(profile), effort, locks, threads, contexts })
    }

    pub fn is_filtered(&self) -> bool {
        self.locks.is_some() || self.threads.is_some() || self.contexts.is_some()
    }

    pub fn passes(&self, lock: Option<u32>, thread: Option<u32>, context: u32) -> bool {
        passes(&self.locks, lock)
            && passes(&self.threads, thread)
            && passes(&self.contexts, Some(context))
    }

    /// The samples, of every metric, that pass the filters.
    pub fn samples(&self) -> impl Iterator<Item = &'a Sample> {
        self.profile.samples.iter().filter(|one| self.passes(one.lock, one.thread, one.context))
    }

    pub fn samples_of(&self, measure: Measure) -> impl Iterator<Item = &'a Sample> {
        // A chosen lock is held throughout the sections that nest inside its own.
        let nested = measure == Measure::Held && self.locks.is_some();
        self.samples().filter(move |sample| {
            measure.includes(sample.metric()) || nested && sample.metric() == Metric::HeldOuter
        })
    }

    pub fn total(&self, measure: Measure) -> u64 {
        self.samples_of(measure).map(|sample| sample.value).sum()
    }

    /// The value that ends in each context. Unless `all_frames`, a lock call ends where it enters
    /// the standard library.
    pub fn exclusive(&self, measure: Measure, all_frames: bool) -> Vec<u64> {
        let mut values = vec![0; self.profile.contexts.len()];
        for sample in self.samples_of(measure) {
            let context = if all_frames || measure.is_sampled() {
                sample.context
            } else {
                self.roles.above_standard(self.profile, sample.context)
            };
            values[context as usize] += sample.value;
        }
        values
    }

    pub fn frame_of(&self, context: u32) -> u32 {
        self.profile.contexts[context as usize].frame
    }

    /// The frames of `context`, innermost first.
    pub fn frames(&self, context: u32) -> impl Iterator<Item = u32> {
        let parent = |&context: &u32| self.profile.contexts[context as usize].parent;
        std::iter::successors(Some(context), parent).map(|context| self.frame_of(context))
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
