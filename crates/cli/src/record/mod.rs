//! `lockprof record`: runs a program with the agent inside it, then names what the agent saw.

mod agent;
mod child;
mod live;
mod program;

use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, anyhow, bail};
use lockprof_analysis::collect::{Recording, collect};
use lockprof_analysis::waits::Waits;
use lockprof_analysis::{Effort, names};
use lockprof_profile::file::{self, Profile, Run};
use lockprof_profile::live::{Arena, Sampler};
use nix::time::ClockId;

use crate::arguments::{self, DEFAULT_PROFILE, Record};
use crate::destination::{Destination, Earlier};
use crate::text::{cause, duration, percent, say, shell_words};
use live::LiveFile;

/// The status for a failure of lockprof's own, as `env` and `timeout` have it.
const OWN_FAILURE: u8 = 125;

pub struct Failure {
    pub status: u8,
    pub error: anyhow::Error,
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self { status: OWN_FAILURE, error }
    }
}

/// Returns the program's exit status.
pub fn run(options: &Record) -> Result<u8, Failure> {
    let path = program::find(&options.command[0])?;
    let destination = check(options, &path)?;
    let period_ns = 1_000_000_000 / options.frequency;
    let sampler = choose_sampler(options.sampler)?;
    let agent = agent::install()?;
    let signals = child::Signals::take_over()?;
    let live = LiveFile::create(period_ns, sampler)?;

    let (date, start) = (SystemTime::now(), Instant::now());
    let child = child::spawn(&path, &options.command, &agent, live.path(), &signals)?;
    let pid = child.id();
    let status = child::wait(child, &signals)?;

    if i32::from(status) == 128 + libc::SIGSYS {
        say("the program's seccomp filter may have killed it for a system call of the agent's");
    }

    let nanoseconds = |time: Duration| time.as_nanos() as u64;
    let run = Run {
        command: options.command.iter().map(|word| names::text(word.as_bytes())).collect(),
        exit_status: status.into(),
        duration_ns: nanoseconds(start.elapsed()),
        started_ns: date.duration_since(SystemTime::UNIX_EPOCH).map_or(0, nanoseconds),
        period_ns,
        recorder: concat!("lockprof ", env!("CARGO_PKG_VERSION")).into(),
        ..Run::default()
    };
    let recording = Recording {
        run,
        ended: ClockId::CLOCK_MONOTONIC.now().map_or(0, |now| nanoseconds(now.into())),
        pid,
        is_running: &child::is_running,
        debug_directories: &options.debug_directories,
    };
    let earlier = if status == 0 { Earlier::Keep } else { Earlier::KeepAll };
    let finish = || save(resolve(live, recording, &path)?, &destination, earlier, &options.output);
    match finish() {
        Ok(()) => Ok(status),
        Err(error) => {
            Err(Failure { status: if status == 0 { OWN_FAILURE } else { status }, error })
        }
    }
}

fn check(options: &Record, program: &Path) -> Result<Destination> {
    if options.output == Path::new("-") {
        bail!("standard output belongs to the program; give -o the name of a file");
    }
    if options.output.canonicalize().is_ok_and(|output| program.canonicalize().ok() == Some(output))
    {
        bail!("{} is the program itself; give -o another name", options.output.display());
    }
    if let Some(missing) = options.debug_directories.iter().find(|path| !path.is_dir()) {
        bail!("--debug-dir {} is not a directory", missing.display());
    }
    Destination::check(&options.output)
}

fn choose_sampler(wanted: arguments::Sampler) -> Result<Sampler> {
    if wanted == arguments::Sampler::Timer {
        return Ok(Sampler::Timer);
    }
    let Some(refusal) = lockprof_agent::perf_refusal() else { return Ok(Sampler::Perf) };
    let refusal = format!("the kernel refuses perf events ({})", cause(&refusal));
    if wanted == arguments::Sampler::Perf {
        bail!("{refusal}; use --sampler timer, or set kernel.perf_event_paranoid to 2 or less");
    }
    say(format_args!("{refusal}, so work is sampled by a timer; blame and wait are unaffected"));
    Ok(Sampler::Timer)
}

fn resolve(live: LiveFile, recording: Recording, program: &Path) -> Result<Profile> {
    let words = live.into_words()?;
    let arena = Arena::open(&words).ok_or(anyhow!("the program overwrote the recording"))?;
    let profile = collect(arena, recording);
    if profile.threads.is_empty() {
        bail!("the agent never started in {}, so there is no profile", program.display());
    }
    profile.check().map_err(|why| anyhow!("the program overwrote the recording: {why}"))?;
    Ok(profile)
}

/// Puts a profile that has lost its place somewhere else, rather than waste the run.
fn rescue(bytes: &[u8]) -> Option<PathBuf> {
    [std::env::temp_dir(), "/var/tmp".into(), "/dev/shm".into()].iter().find_map(|directory| {
        let file =
            tempfile::Builder::new().prefix("lockprof-").suffix(".data").tempfile_in(directory);
        let mut file = file.ok()?;
        file.write_all(bytes).ok()?;
        Some(file.keep().ok()?.1)
    })
}

fn save(
    mut profile: Profile,
    destination: &Destination,
    earlier: Earlier,
    name: &Path,
) -> Result<()> {
    let mut bytes = Vec::new();
    file::write(&profile, &mut bytes)?;
    let old = destination.write(&bytes, earlier).map_err(|error| match rescue(&bytes) {
        Some(path) => anyhow!("{error:#}; the profile is in {} instead", path.display()),
        None => error,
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
    let conditions = Waits::Locks.narrow(&mut profile);
    let effort = Effort::of(&profile);
    let outcome = match effort.wait {
        0 if conditions.ns > 0 => "no waiting for locks was seen".into(),
        0 => "no waiting was seen".into(),
        wait => {
            let share = percent(wait as f64 / effort.total() as f64);
            format!("{} of waiting, {share} of effort", duration(wait))
        }
    };
    let input = match name.to_string_lossy() {
        name if name == DEFAULT_PROFILE => String::new(),
        name => format!(" -i {}", shell_words(&[name.into()])),
    };
    say(format_args!("wrote {} ({outcome}); see `lockprof report{input}`", name.display()));
    Ok(())
}
