//! The patterns by which a user picks locks, threads, processes and functions.

use lockprof_profile::file::{Function, Lock, Profile, Thread};

use crate::names::shorten;

/// A sample must match one pattern of each list that has any. A pattern matches the names that
/// equal it or, if there are none, those that contain it.
#[derive(Default)]
pub struct Filters {
    pub locks: Vec<String>,
    /// Names or ids.
    pub threads: Vec<String>,
    /// Names of programs or hosts, ids, or `rank:N`.
    pub processes: Vec<String>,
    /// A match anywhere in the context counts.
    pub functions: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("no {what} in the profile matches '{pattern}'")]
pub struct NoMatch {
    pub what: &'static str,
    pub pattern: String,
}

/// How well a pattern matches a name.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum MatchQuality {
    None,
    Part,
    Whole,
}

fn fit(name: &str, pattern: &str, is_alias: bool) -> MatchQuality {
    match name {
        _ if is_alias || name == pattern => MatchQuality::Whole,
        _ if name.contains(pattern) => MatchQuality::Part,
        _ => MatchQuality::None,
    }
}

pub(crate) fn of_lock(lock: &Lock, pattern: &str) -> MatchQuality {
    fit(&lock.name, pattern, !pattern.is_empty() && lock.alias == pattern)
}

pub(crate) fn of_thread(thread: &Thread, pattern: &str) -> MatchQuality {
    fit(&thread.name, pattern, pattern.parse() == Ok(thread.tid))
}

pub(crate) fn of_process(profile: &Profile, thread: &Thread, pattern: &str) -> MatchQuality {
    let rank = pattern.strip_prefix("rank:").and_then(|number| number.parse().ok());
    let run = profile.runs.get(thread.run as usize);
    let host = run.map(|run| fit(&run.host, pattern, rank.is_some() && rank == run.rank));
    fit(&thread.process, pattern, pattern.parse() == Ok(thread.pid))
        .max(host.unwrap_or(MatchQuality::None))
}

pub(crate) fn of_function(function: &Function, pattern: &str) -> MatchQuality {
    let is_alias = function.signature == pattern || shorten(&function.name) == pattern;
    fit(&function.name, pattern, is_alias)
}

impl Filters {
    /// Whether each of the profile's functions matches.
    pub fn choose_functions(&self, profile: &Profile) -> Result<Vec<bool>, NoMatch> {
        let (named, mut unmatched) = (("function", &self.functions[..]), Vec::new());
        let chosen = matching(named, &profile.functions, of_function, &mut unmatched);
        let all = || vec![true; profile.functions.len()];
        unmatched.into_iter().next().map_or(Ok(chosen.unwrap_or_else(all)), Err)
    }
}

/// For each filter that was given, which items pass.
pub(crate) struct FilterMasks {
    pub locks: Option<Vec<bool>>,
    pub threads: Option<Vec<bool>>,
    pub contexts: Option<Vec<bool>>,
    pub unmatched: Vec<NoMatch>,
}

fn matching<T>(
    (what, patterns): (&'static str, &[String]),
    items: &[T],
    fit: impl Fn(&T, &str) -> MatchQuality,
    unmatched: &mut Vec<NoMatch>,
) -> Option<Vec<bool>> {
    let mut passes = vec![false; items.len()];
    for pattern in patterns {
        let fits: Vec<_> = items.iter().map(|item| fit(item, pattern)).collect();
        match fits.iter().copied().max().unwrap_or(MatchQuality::None) {
            MatchQuality::None => unmatched.push(NoMatch { what, pattern: pattern.clone() }),
            best => passes.iter_mut().zip(fits).for_each(|(passes, fit)| *passes |= fit == best),
        }
    }
    (!patterns.is_empty()).then_some(passes)
}

impl FilterMasks {
    pub fn new(profile: &Profile, filters: &Filters) -> Self {
        let mut unmatched = Vec::new();
        let locks = matching(("lock", &filters.locks), &profile.locks, of_lock, &mut unmatched);
        let threads =
            matching(("thread", &filters.threads), &profile.threads, of_thread, &mut unmatched);
        let processes = matching(
            ("process", &filters.processes),
            &profile.threads,
            |thread, pattern| of_process(profile, thread, pattern),
            &mut unmatched,
        );
        let both = |one: Vec<bool>, other: Vec<bool>| {
            one.into_iter().zip(other).map(|(one, other)| one && other).collect()
        };
        let threads = threads.into_iter().chain(processes).reduce(both);
        let named = ("function", &filters.functions[..]);
        let functions = matching(named, &profile.functions, of_function, &mut unmatched);
        let contexts = functions.map(|functions| {
            let mut passes: Vec<bool> = Vec::with_capacity(profile.contexts.len());
            for context in &profile.contexts {
                let inherited = context.parent.is_some_and(|parent| passes[parent as usize]);
                let function = profile.frames[context.frame as usize].function;
                passes.push(inherited || functions[function as usize]);
            }
            passes
        });
        Self { locks, threads, contexts, unmatched }
    }
}
