//! Opening the profiles that a report or an export is about.

use std::fs::File;
use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Result, anyhow, bail};
use lockprof_analysis::candidates::{self, Candidate};
use lockprof_analysis::tree::Naming;
use lockprof_analysis::waits::{self, LeftOut};
use lockprof_analysis::{Measure, Selection, merge};
use lockprof_profile::file::{self, Profile, ReadError};

use crate::arguments::{Query, Waits};
use crate::text::{count, duration, plural, shell_words};

fn read(path: &Path) -> Result<Profile> {
    let name = path.display();
    File::open(path).map_err(ReadError::Io).and_then(file::read).map_err(|error| match error {
        ReadError::Io(cause) if cause.kind() == ErrorKind::NotFound => anyhow!(
            "{name} does not exist; make a profile with `lockprof record -- COMMAND`, or name one with -i"
        ),
        ReadError::Newer(_) => anyhow!("{name} {error}; upgrade lockprof"),
        ReadError::Cut(_) | ReadError::Damaged(_) => anyhow!("{name} {error}; copy or record it again"),
        ReadError::Foreign | ReadError::Empty => anyhow!("{name} {error}; give -i a file that `lockprof record` wrote"),
        _ => anyhow!("{name} {error}"),
    })
}

/// The profiles added up, with only the kinds of waiting that were asked for.
pub fn load(query: &Query) -> Result<(Profile, LeftOut)> {
    if query.measure() == Measure::Held && query.waits == Waits::Conditions {
        bail!("only locks are held; leave out --waits conditions, or choose another metric");
    }
    if query.measure() == Measure::Work && !query.lock.is_empty() {
        bail!("work belongs to no lock; leave out --lock, or use --metric blame or wait");
    }
    let mut profile = merge(query.inputs.iter().map(|path| read(path)).collect::<Result<_>>()?);
    profile.check().map_err(|why| anyhow!("these profiles cannot be added up: {why}"))?;
    let left_out = query.waits().narrow(&mut profile);
    Ok((profile, left_out))
}

/// A profile as the user asked to see it.
pub struct Subject<'a> {
    pub selection: Selection<'a>,
    pub measure: Measure,
    pub naming: Naming,
    pub query: &'a Query,
    pub left_out: &'a LeftOut,
}

impl<'a> Subject<'a> {
    pub fn new((profile, left_out): &'a (Profile, LeftOut), query: &'a Query) -> Result<Self> {
        let selection = Selection::new(profile, &query.filters()).map_err(|error| {
            let view = match error.what {
                "lock" => "--locks --waits all --min-percent 0",
                "thread" => "--threads --min-percent 0",
                _ => "--flat --min-percent 0",
            };
            anyhow!("{error}; `lockprof report {view}` lists names")
        })?;
        Ok(Self { selection, measure: query.measure(), naming: query.naming(), query, left_out })
    }

    pub fn metric_meaning(&self) -> &'static str {
        match self.measure {
            Measure::Blame => "Blame: who made threads wait",
            Measure::Wait if self.query.waits == Waits::Locks => {
                "Wait: where threads waited for locks"
            }
            Measure::Wait => "Wait: where threads waited",
            Measure::Suspect => "Suspect: who was working while threads waited",
            Measure::Held => "Held: processor time inside critical sections",
            Measure::Work => "Work: processor time outside waits",
        }
    }

    pub fn candidates(&self) -> Vec<Candidate> {
        candidates::rank(&self.selection, &self.left_out.samples)
    }

    pub fn lock_of(&self, candidate: &Candidate) -> &'a str {
        let name = &self.selection.profile.locks[candidate.lock as usize].name;
        if candidate.lock_rows > 1 { candidates::variable(name) } else { name }
    }

    pub fn total(&self) -> u64 {
        self.selection.total(self.measure)
    }

    /// `ns` as a fraction of the whole profile's effort.
    pub fn share(&self, ns: u64) -> f64 {
        ns as f64 / self.selection.effort.total().max(1) as f64
    }

    /// What was run.
    pub fn command(&self) -> String {
        let runs = &self.selection.profile.runs;
        let first = runs.first().map(|run| shell_words(&run.command)).unwrap_or_default();
        match runs.len() {
            0 | 1 => first,
            all => format!("{first} and {}", plural(all as u64 - 1, "more run")),
        }
    }

    /// How long it ran, with how many threads, and how it ended if that was badly.
    pub fn circumstances(&self) -> String {
        let profile = self.selection.profile;
        let ns = profile.runs.iter().fold(0, |sum, run| run.duration_ns.saturating_add(sum));
        let threads = profile.threads.iter().fold(0, |sum, one| one.count.saturating_add(sum));
        let failed = profile.runs.iter().find(|run| run.exit_status != 0);
        let status = failed.map(|run| format!(", exit status {}", count(run.exit_status.into())));
        format!("{}, {}{}", duration(ns), plural(threads, "thread"), status.unwrap_or_default())
    }

    /// The filters in force, as they were typed.
    pub fn filters(&self) -> Option<String> {
        let query = self.query;
        let lists =
            [("lock", &query.lock), ("thread", &query.thread), ("function", &query.function)];
        let words = lists.into_iter().flat_map(|(flag, patterns)| {
            patterns.iter().flat_map(move |pattern| [format!("--{flag}"), pattern.clone()])
        });
        Some(shell_words(&words.collect::<Vec<_>>())).filter(|words| !words.is_empty())
    }

    /// The gaps in the recordings, each once.
    pub fn warnings(&self) -> Vec<String> {
        let all = self.selection.profile.runs.iter().flat_map(|run| &run.warnings);
        let mut seen = std::collections::HashSet::new();
        let mut warnings: Vec<_> = all.filter(|&one| seen.insert(one)).cloned().collect();
        let unknown = waits::of_unknown_use(&self.selection);
        if unknown > 0 {
            warnings.push(format!(
                "{} of this waiting is on futexes of unknown use, as in a stripped program: it may \
                 be contention or idle threads, and symbols would tell which",
                duration(unknown)
            ));
        }
        warnings
    }

    /// What to call the waiting that was chosen.
    pub fn kind_of_waiting(&self) -> &'static str {
        match self.query.waits {
            Waits::Locks if waits::of_unknown_use(&self.selection) == 0 => "Lock contention cost",
            Waits::Conditions => "Waiting on conditions took",
            _ => "Waiting took",
        }
    }

    /// Why there is nothing to show, when the metric's total is zero.
    pub fn why_empty(&self) -> &'static str {
        match self.measure {
            _ if self.selection.is_filtered() => "Nothing passes the filters.",
            Measure::Work => "No work was measured.",
            Measure::Held => "No sample fell inside a section whose lock is seen being taken.",
            Measure::Suspect if self.selection.effort.wait > 0 => {
                "No thread was sampled at work while others waited."
            }
            _ if self.selection.profile.runs.iter().any(|run| run.incomplete) => {
                "No waiting was seen, but part of the run was out of sight."
            }
            _ if !self.selection.profile.open_waits.is_empty() => {
                "No waiting was timed, but some waits never ended."
            }
            _ if self.query.waits == Waits::Conditions => {
                "No thread waited on a condition, barrier or semaphore."
            }
            _ => "No contention: no thread waited for a lock.",
        }
    }
}
