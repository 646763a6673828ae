//! The reasons not to recommend a section, and the order that they put the sections in.

use super::{Candidate, Risk};
use crate::names::base_name;
use crate::roles::is_system_library;
use crate::{Location, Selection, libraries};

/// A section is worth recommending from this speed-up or, with no prediction, this share of effort.
const WORTHWHILE: f64 = 0.05;
/// A section only waits if its share of its lock's blame, and the time inside it, are less than this
/// part of its own waiting.
const NEGLIGIBLE: f64 = 0.1;
/// Where the system's package manager installs programs and libraries.
const SYSTEM_DIRECTORIES: [&str; 6] =
    ["/usr/lib", "/usr/bin/", "/usr/sbin/", "/lib", "/bin/", "/sbin/"];

/// The weightiest come first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug)]
#[non_exhaustive]
pub enum Objection {
    /// The waiting that it causes mostly passes on to another lock's holder.
    Link,
    OnlyWaits,
    /// It is part of a runtime, or of a library or program that was installed with the system.
    Foreign,
    Does(Risk),
    Threads,
    Allocates,
    Hang,
    SmallGain,
    NoSource,
}

impl Objection {
    /// Whether skipping the section may break the program.
    pub fn is_risk(self) -> bool {
        matches!(self, Self::Foreign | Self::Does(_) | Self::Threads | Self::Allocates)
    }

    /// Completes the sentence "The section ...".
    pub fn text(self) -> &'static str {
        match self {
            Self::Link => "is only a link in a chain of locks",
            Self::OnlyWaits => "waits, but holds nothing up",
            Self::Foreign => "belongs to a runtime or a system library",
            Self::Does(risk) => risk.text(),
            Self::Threads => "starts or joins threads",
            Self::Allocates => "allocates or frees memory",
            Self::Hang => "is from a run that hung",
            Self::SmallGain => "would gain less than 5%",
            Self::NoSource => "has no source lines",
        }
    }

    /// For a column of a table.
    pub fn word(self) -> &'static str {
        match self {
            Self::Link => "a link",
            Self::OnlyWaits => "only waits",
            Self::Foreign => "library",
            Self::Does(Risk::Awaits) => "awaits",
            Self::Does(Risk::Signals) => "signals",
            Self::Does(Risk::Nests) => "nests",
            Self::Does(Risk::Blocks) => "blocks",
            Self::Threads => "threads",
            Self::Allocates => "allocates",
            Self::Hang => "hung",
            Self::SmallGain => "small gain",
            Self::NoSource => "no source",
        }
    }
}

fn is_installed(path: &str) -> bool {
    let is_in = |directory: &str| {
        // A directory of libraries may have a suffix, as `/usr/lib64` and `/usr/libexec` do.
        path.strip_prefix(directory).is_some_and(|rest| {
            directory.ends_with('/')
                || ["/", "64/", "32/", "exec/"].iter().any(|end| rest.starts_with(end))
        })
    };
    SYSTEM_DIRECTORIES.into_iter().any(is_in)
}

/// Whether a module is the system's, or a runtime wherever that is installed.
fn is_foreign_module(path: &str) -> bool {
    is_installed(path) || is_system_library(path) || libraries::is_runtime(base_name(path))
}

fn is_foreign(selection: &Selection, one: &Candidate) -> bool {
    let (profile, lock) = (selection.profile, &selection.profile.locks[one.lock as usize]);
    let home = lock.module.map(|module| &*profile.modules[module as usize].path);
    one.is_inside_library
        || selection.is_runtime(one.frame)
        || selection.roles.is_dependency(one.frame)
        || selection.module(one.frame).into_iter().chain(home).any(is_foreign_module)
        || libraries::is_private_lock(lock)
}

/// Adds the objections that do not come from a single sample.
pub fn complete(selection: &Selection, one: &mut Candidate, has_hung: bool) {
    let is_small = one.best_speedup().map_or(one.gain, |speedup| speedup - 1.0) < WORTHWHILE;
    let only_waits = one.blame_share < NEGLIGIBLE * one.wait_share
        && (one.inside() as f64) < NEGLIGIBLE * one.waited as f64
        && (!is_small || selection.effort.share(one.waited) >= WORTHWHILE);
    let has_source = matches!(selection.location(one.frame), Some(Location::Line { .. }));
    let found = [
        (Objection::Link, one.passed > one.blame / 2),
        (Objection::OnlyWaits, only_waits),
        (Objection::Foreign, is_foreign(selection, one)),
        (Objection::Hang, has_hung),
        (Objection::SmallGain, is_small),
        (Objection::NoSource, !has_source),
    ];
    one.objections
        .extend(found.into_iter().filter_map(|(objection, is_so)| is_so.then_some(objection)));
    one.objections.extend(one.risks.iter().copied().map(Objection::Does));
}

/// Sections are ranked by this number first. An insertion into a set or a cache allocates and can
/// often be skipped all the same, so that risk alone still puts it ahead of those that gain little.
pub fn group(one: &Candidate) -> u8 {
    match one.objections.first() {
        None | Some(Objection::NoSource | Objection::Hang) => 0,
        Some(Objection::Allocates) if !one.objections.contains(&Objection::SmallGain) => 1,
        Some(Objection::SmallGain) => 2,
        Some(Objection::Does(_) | Objection::Threads | Objection::Allocates) => 3,
        Some(Objection::Foreign) => 4,
        Some(Objection::Link | Objection::OnlyWaits) => 5,
    }
}

#[test]
fn only_the_systems_own_directories_count_as_installed() {
    for path in
        ["/usr/lib/x86_64-linux-gnu/libz.so.1", "/usr/lib64/libz.so", "/lib/a.so", "/usr/bin/xz"]
    {
        assert!(is_installed(path), "{path}");
    }
    for path in
        ["/usr/local/lib/libmine.so", "/library/app", "/home/me/usr/lib/a.so", "/binaries/app"]
    {
        assert!(!is_installed(path), "{path}");
    }
}
