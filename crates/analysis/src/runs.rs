//! What a profile says about its runs: their size, how they ended, and what is missing from them.

use std::collections::{BTreeMap, HashSet};

use lockprof_profile::file::Profile;

/// The durations of the runs, added up.
pub fn duration_ns(profile: &Profile) -> u64 {
    profile.runs.iter().fold(0, |sum, run| run.duration_ns.saturating_add(sum))
}

/// When the earliest run started, or zero if that is unknown.
pub fn started_ns(profile: &Profile) -> u64 {
    profile.runs.iter().map(|run| run.started_ns).min().unwrap_or(0)
}

pub fn thread_count(profile: &Profile) -> u64 {
    profile.threads.iter().fold(0, |sum, thread| thread.count.saturating_add(sum))
}

/// The exit status of the first run that failed or was stopped by a signal.
pub fn failure_status(profile: &Profile) -> Option<u32> {
    profile.runs.iter().map(|run| run.exit_status).find(|&status| status != 0)
}

/// Whether part of any run could not be recorded.
pub fn is_incomplete(profile: &Profile) -> bool {
    profile.runs.iter().any(|run| run.incomplete)
}

/// Whether any run was sampled from outside.
pub fn is_agentless(profile: &Profile) -> bool {
    profile.runs.iter().any(|run| run.is_agentless)
}

/// Whether every run was recorded by a release that looks for the risks of skipping a section.
pub fn all_see_risks(profile: &Profile) -> bool {
    profile.runs.iter().all(|run| run.sees_risks)
}

/// Whether every run was recorded by a release that predicts the speed-up of skipping a section, and
/// looks for allocations and threads among its risks.
pub fn all_have_skips(profile: &Profile) -> bool {
    profile.runs.iter().all(|run| run.has_skips)
}

pub fn has_several_hosts(profile: &Profile) -> bool {
    profile.runs.iter().any(|run| run.host != profile.runs[0].host)
}

/// The warnings of all runs, each once.
pub fn warnings(profile: &Profile) -> Vec<String> {
    let mut seen = HashSet::new();
    let all = profile.runs.iter().flat_map(|run| &run.warnings);
    all.filter(|&warning| seen.insert(warning)).cloned().collect()
}

/// A sign that the runs are not exactly the ranks of one parallel job.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RankMismatch {
    /// A job with fewer ranks overwrites only some of the files that an earlier job left.
    #[error("these profiles come from different jobs, of {fewest} and {most} ranks")]
    MixedJobs { fewest: u32, most: u32 },
    /// A rank that dies leaves no file.
    #[error("only {present} of {ranks} ranks are here; the first that is not is {first_missing}")]
    Missing { present: usize, ranks: u32, first_missing: u32 },
}

pub fn rank_mismatch(profile: &Profile) -> Option<RankMismatch> {
    let mut jobs: BTreeMap<u32, HashSet<_>> = BTreeMap::new();
    for run in profile.runs.iter().filter(|run| run.ranks > 1 && profile.runs.len() > 1) {
        jobs.entry(run.ranks).or_default().extend(run.rank);
    }
    let ((&ranks, seen), (&most, _)) = (jobs.first_key_value()?, jobs.last_key_value()?);
    if ranks != most {
        return Some(RankMismatch::MixedJobs { fewest: ranks, most });
    }
    let first_missing = (0..ranks).find(|rank| !seen.contains(rank))?;
    Some(RankMismatch::Missing { present: seen.len(), ranks, first_missing })
}
