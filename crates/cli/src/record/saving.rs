//! From the live tables to a file, and a one-line summary of it.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Result, anyhow, bail};
use lockprof_analysis::Effort;
use lockprof_analysis::collect::{FileSources, Recording, collect_from};
use lockprof_analysis::other_waits;
use lockprof_analysis::waits::Waits;
use lockprof_profile::file::{self, Profile};
use lockprof_profile::live::{Arena, Gap};

use super::debuginfod::Client;
use super::origin::Output;
use crate::arguments::DEFAULT_PROFILE;
use crate::destination::{Destination, Earlier};
use crate::text::{Progress, duration, percent, say, shell_words};

const READING: &str = "reading symbols";

/// A profile was made, but could not be written anywhere.
#[derive(Debug)]
pub struct Unsaved;

impl std::fmt::Display for Unsaved {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str("the profile was not saved")
    }
}

/// `sources` gets its downloads from `debuginfod`.
pub fn resolve(
    arena: Arena,
    mut recording: Recording,
    sources: FileSources,
    debuginfod: Option<Client>,
    shows_progress: bool,
) -> Result<Profile> {
    recording.run.recorder = concat!("lockprof ", env!("CARGO_PKG_VERSION")).into();
    (recording.run.cores, recording.run.uncontended_ns) =
        (super::machine::cores(recording.run.cores), super::machine::uncontended_ns());
    let program = recording.run.command.first().cloned().unwrap_or_default();
    let progress = if shows_progress { Progress::new(READING) } else { Progress::hidden() };
    let download = |build_id: &[u8], artifact| {
        let client = debuginfod.as_ref()?;
        progress.rename("downloading debug files");
        let file = client.download(build_id, artifact, &progress);
        progress.rename(READING);
        file
    };
    let mut sources = sources;
    sources.download = Some(&download);
    let mut profile = collect_from(arena, recording, sources, &|done, all| progress.set(done, all));
    for (run, client) in profile.runs.iter_mut().zip(&debuginfod) {
        run.warnings.extend(client.take_warnings());
    }
    // A program that the agent has chosen to leave alone gets a profile that says so.
    if profile.threads.is_empty() && arena.records::<Gap>().next().is_none() {
        match arena.header().dropped_records.get() {
            0 => bail!("the agent never started in {program}, so there is no profile"),
            _ => bail!(
                "there was no room to record {program}; free some space in /dev/shm or TMPDIR"
            ),
        }
    }
    profile.check().map_err(|why| anyhow!("the program overwrote the recording: {why}"))?;
    Ok(profile)
}

/// Writes a profile to a temporary directory when its destination has failed, rather than waste the
/// run.
fn save_elsewhere(bytes: &[u8]) -> Option<PathBuf> {
    [std::env::temp_dir(), "/var/tmp".into(), "/dev/shm".into()].iter().find_map(|directory| {
        let file =
            tempfile::Builder::new().prefix("lockprof-").suffix(".data").tempfile_in(directory);
        let mut file = file.ok()?;
        file.write_all(bytes).ok()?;
        Some(file.keep().ok()?.1)
    })
}

pub fn save(
    mut profile: Profile,
    destination: &Destination,
    earlier: Earlier,
    output: &Output,
) -> Result<()> {
    let mut bytes = Vec::new();
    file::write(&profile, &mut bytes)?;
    let old = destination.write(&bytes, earlier).map_err(|error| match save_elsewhere(&bytes) {
        Some(path) => anyhow!("{error:#}; the profile is in {} instead", path.display()),
        None => error.context(Unsaved),
    })?;

    for warning in profile.runs.iter().flat_map(|run| &run.warnings) {
        say(format_args!("warning: {warning}"));
    }
    if let Some(old) = old.filter(|_| earlier == Earlier::KeepAll) {
        say(format_args!(
            "the program failed, so the earlier profile is kept as {}",
            old.display()
        ));
    }
    Waits::Locks.narrow(&mut profile);
    let effort = Effort::of(&profile);
    let outcome = match effort.wait {
        0 if profile.threads.is_empty() => "nothing was recorded".into(),
        0 => "no waiting for locks was seen".into(),
        wait => {
            let share = percent(wait as f64 / effort.total() as f64);
            format!("{} of waiting, {share} of effort", duration(wait))
        }
    };
    let outcome = match other_waits::unexplained_in(&profile) {
        ns if ns > effort.wait => format!("{outcome}; {} more may be for locks", duration(ns)),
        _ => outcome,
    };
    let input = match output.to_read.to_string_lossy() {
        name if name == DEFAULT_PROFILE => String::new(),
        name => format!(" -i {}", shell_words(&[name.into()])),
    };
    say(format_args!("wrote {} ({outcome}); see `lockprof report{input}`", output.file.display()));
    Ok(())
}
