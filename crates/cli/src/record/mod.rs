//! `lockprof record`: runs a program with the agent inside it, then names what the agent saw.

mod agent;
mod child;
mod door;
mod live;
mod program;
pub mod recover;
mod saving;
mod watch;
mod witness;

use std::mem::offset_of;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, anyhow, bail};
use lockprof_analysis::collect::{self, Recording};
use lockprof_analysis::names;
use lockprof_profile::file::{Profile, Run};
use lockprof_profile::live::{Arena, Header, Sampler};
use nix::time::ClockId;

use crate::arguments::{self, Record};
use crate::destination::{Destination, Earlier};
use crate::text::{cause, say};
use live::LiveFile;
use watch::Watch;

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

/// `CLOCK_MONOTONIC`, as the agent reads it.
fn now() -> u64 {
    ClockId::CLOCK_MONOTONIC.now().map_or(0, |now| Duration::from(now).as_nanos() as u64)
}

fn date() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_nanos() as u64)
}

/// Returns the program's exit status.
pub fn run(options: &Record) -> Result<u8, Failure> {
    let path = program::find(&options.command[0])?;
    let destination = check(options, &path)?;
    let sampler = choose_sampler(options.sampler)?;
    let agent = agent::install()?;
    let signals = child::Signals::take_over()?;
    let command: Vec<_> =
        options.command.iter().flat_map(|word| [word.as_bytes(), &[0]].concat()).collect();
    let live = LiveFile::create(options.table_size << 20, &command, |header| {
        header.period.set(options.period_ns());
        sampler.store(&header.sampler);
        header.started.set(now());
        header.date.set(date());
    })?;

    door::open(live.path());

    let outcome = child::spawn(&path, &options.command, &agent, live.path(), &signals).and_then(|child| {
        let (pid, mut watch) = (child.id(), Watch::new(child, &signals, options.linger));
        let profile = observe(options, pid, &mut watch, &live);
        let earlier = if watch.status().unwrap_or(0) == 0 { Earlier::Keep } else { Earlier::KeepAll };
        let saved = profile.and_then(|profile| saving::save(profile, &destination, earlier, &options.output));
        // The program may have long to run yet, so a failure is told now.
        let has_failed = saved.inspect_err(|error| say(format_args!("{error:#}"))).is_err();
        let status = watch.finish()?;
        if i32::from(status) == 128 + libc::SIGSYS {
            say("the program's seccomp filter may have killed it for a system call of the agent's");
        }
        Ok(if has_failed && status == 0 { OWN_FAILURE } else { status })
    });
    live.remove();
    outcome
}

/// Waits for the part of the run that was asked for, and returns its profile.
fn observe(options: &Record, pid: u32, watch: &mut Watch, live: &LiveFile) -> Result<Profile> {
    let mut earlier = None;
    if let Some(delay) = options.delay {
        if !watch.run_until(Some(Instant::now() + delay), live)? {
            bail!("the program ended before --delay had passed, so there is no profile");
        }
        live.set(offset_of!(Header, window_start), now());
        earlier = Some(live.words()?);
    }
    let (started, started_ns) = (now(), date());
    watch.run_until(options.duration.map(|duration| Instant::now() + duration), live)?;
    let (words, ended) = (live.words()?, now());
    live.set(offset_of!(Header, is_over), 1);

    let arena = Arena::open(&words).ok_or(anyhow!("the program overwrote the recording"))?;
    if let Some(earlier) = earlier.as_deref().and_then(Arena::open) {
        collect::subtract(arena, earlier, started);
    }
    let run = Run {
        command: options.command.iter().map(|word| names::text(word.as_bytes())).collect(),
        exit_status: watch.status().unwrap_or(0).into(),
        duration_ns: ended - started,
        started_ns,
        period_ns: options.period_ns(),
        ..Run::default()
    };
    let (is_running, debug_directories) = (&child::is_running, &options.debug_directories);
    saving::resolve(arena, Recording { run, ended, pid, is_running, debug_directories })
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
