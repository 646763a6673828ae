//! `lockprof record`: runs a program with the agent inside it, then names what the agent saw.

pub mod agent;
mod child;
mod debuginfod;
mod descriptors;
mod group_signals;
mod live;
mod machine;
mod mapped_files;
mod origin;
mod process_tracker;
mod program;
mod quota;
pub mod recover;
mod sampler;
mod saving;
mod table_socket;
mod watch;

use std::mem::offset_of;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::panic::resume_unwind;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, anyhow, bail};
use lockprof_analysis::collect::{self, Recording};
use lockprof_analysis::names;
use lockprof_observer::Observer;
use lockprof_profile::file::Run;
use lockprof_profile::live::{Arena, Header, Word};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::time::ClockId;

use crate::arguments::Record;
use crate::destination::{Destination, Earlier};
use crate::text::{cause, say};
use group_signals::GroupSignals;
use live::LiveFile;
use origin::{Origin, Output};
use process_tracker::ProcessTracker;
use watch::Watch;

/// The status for a failure of lockprof's own, as `env` and `timeout` have it.
const OWN_FAILURE: u8 = 125;
/// As much as a main thread has, for the demanglers.
const SAVING_STACK_BYTES: usize = 8 << 20;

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
    let origin = Origin::here();
    let output = origin.output(options.output.as_deref())?;
    let destination = check(options, &output.file, &path)?;
    let debuginfod = options.debuginfod.then(debuginfod::Client::from_environment).transpose()?;
    let sampler = sampler::choose(options.sampler)?;
    let signals = crate::signals::Signals::take_over()?;
    let agent = agent::install()?;
    let command: Vec<_> =
        options.command.iter().flat_map(|word| [word.as_bytes(), &[0]].concat()).collect();
    let live = LiveFile::create(
        options.tables_in.as_deref(),
        options.table_size << 20,
        &command,
        |header| {
            header.period.set(options.period_ns());
            sampler.store(&header.sampler);
            header.may_change_sampler.set(sampler::may_change(options).into());
            header.is_observed.set((!options.no_observer).into());
            header.samples_kernel.set(sampler::has_quiet_timers().into());
            header.logs_order.set(options.order.into());
            header.started.set(now());
            header.date.set(date());
        },
    )?;

    if options.delay.is_none() {
        live.allow_turns();
    }
    let socket = table_socket::TableSocket::new(live.path());

    let processes = ProcessTracker::new();
    let mut group_signals = GroupSignals::start();
    // The program may be well under way by the time that we run again.
    let start = (now(), date());
    let child = match child::spawn(&path, &options.command, &agent, live.path(), &signals) {
        Ok(child) => child,
        Err(failure) => {
            live.remove();
            return Err(failure);
        }
    };
    if descriptors::release(&output.file) {
        // The idle process has inherited those descriptors too.
        group_signals.renew();
    }
    // The program has its own limit by now. We keep files open for each of its processes and modules.
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));
    if let Some(socket) = socket {
        socket.serve();
    }
    let (pid, mut watch) =
        (child.id(), Watch::new(child, &signals, group_signals, &live, processes, options.linger));
    let observed = observe(options, origin, start, &mut watch, &live);

    // The program may have long to run yet, and its signals must go on reaching it.
    let (saved, status) = std::thread::scope(|scope| {
        let store = || {
            let saved = observed.and_then(|observed| {
                observed.save(options, pid, debuginfod, &destination, &output)
            });
            saved.inspect_err(|error| say(format_args!("{error:#}")))
        };
        let saving =
            std::thread::Builder::new().stack_size(SAVING_STACK_BYTES).spawn_scoped(scope, store);
        let status = watch.finish();
        // A pipe may never get a reader.
        if destination.is_stream() {
            signals.give_back();
        }
        let saved = saving.map(|thread| thread.join().unwrap_or_else(|panic| resume_unwind(panic)));
        (saved.unwrap_or_else(|error| Err(anyhow!(error).context(saving::Unsaved))), status)
    });
    if saved.as_ref().is_err_and(|error| error.is::<saving::Unsaved>()) {
        say("the recording is kept: `lockprof recover -o FILE` writes its profile");
    } else {
        live.remove();
    }
    let status = status?;
    if i32::from(status) == 128 + libc::SIGSYS {
        say("the program's seccomp filter may have killed it for a system call of the agent's");
    }
    Ok(if saved.is_err() && status == 0 { OWN_FAILURE } else { status })
}

/// The part of a run that was asked for.
struct Observed {
    words: Vec<Word>,
    /// The tables at the start of that part, if it began late.
    earlier: Option<Vec<Word>>,
    run: Run,
    ended: u64,
    processes: ProcessTracker,
}

fn observe(
    options: &Record,
    origin: Origin,
    (mut started, mut started_ns): (u64, u64),
    watch: &mut Watch,
    live: &LiveFile,
) -> Result<Observed> {
    let observer = (!options.no_observer).then(|| Observer::start(live.path())).transpose();
    let (mut earlier, mut throttling) = (None, quota::Throttling::now());
    if let Some(delay) = options.delay {
        if !watch.run_until(Some(Instant::now() + delay))? {
            bail!("the program ended before --delay had passed, so there is no profile");
        }
        live.set(offset_of!(Header, window_start), now());
        // The log of spans starts again at its full detail.
        let thinning = offset_of!(Header, ticks_thinned_at)..size_of::<Header>();
        thinning.step_by(size_of::<Word>()).rev().for_each(|offset| live.set(offset, 0));
        earlier = Some(live.words()?);
        (started, started_ns, throttling) = (now(), date(), quota::Throttling::now());
        live.allow_turns();
    }
    watch.run_until(options.duration.map(|duration| Instant::now() + duration))?;
    live.end_turns(now());
    let failure = observer.err().map(|error| {
        format!("the observer could not start ({}), so waits outside the known locks have no class or stack", cause(&error))
    });
    let (words, ended) = (live.words()?, now());
    live.set(offset_of!(Header, window_end), ended);
    let run = Run {
        command: options.command.iter().map(|word| names::text(word.as_bytes())).collect(),
        exit_status: watch.status().unwrap_or(0).into(),
        duration_ns: ended - started,
        started_ns,
        period_ns: options.period_ns(),
        warnings: failure.into_iter().chain(throttling.warning(ended - started)).collect(),
        host: origin.host,
        rank: origin.rank,
        ranks: origin.ranks,
        ..Run::default()
    };
    Ok(Observed { words, earlier, run, ended, processes: std::mem::take(&mut watch.processes) })
}

impl Observed {
    fn save(
        self,
        options: &Record,
        pid: u32,
        debuginfod: Option<debuginfod::Client>,
        destination: &Destination,
        output: &Output,
    ) -> Result<()> {
        let Self { words, earlier, run, ended, processes } = self;
        let arena = Arena::open(&words).ok_or(anyhow!("the program overwrote the recording"))?;
        if let Some(earlier) = earlier.as_deref().and_then(Arena::open) {
            collect::subtract(arena, earlier, ended - run.duration_ns);
        }
        let old = if run.exit_status == 0 { Earlier::Keep } else { Earlier::KeepAll };
        let recording = Recording {
            run,
            ended,
            pid,
            is_running: &crate::processes::is_running,
            last_seen: &|pid| processes.last_seen(pid),
            debug_directories: &options.debug_directories,
        };
        // After --duration, the terminal is still the program's.
        let (open_files, shows_progress) = (&processes.mapped.files, options.duration.is_none());
        let profile = saving::resolve(arena, recording, open_files, debuginfod, shows_progress)?;
        saving::save(profile, destination, old, output)
    }
}

fn check(options: &Record, output: &Path, program: &Path) -> Result<Destination> {
    let file = |path: &Path| {
        path.metadata().ok().filter(|one| one.is_file()).map(|one| (one.dev(), one.ino()))
    };
    let streams = ["/proc/self/fd/1", "/proc/self/fd/2"].map(|stream| file(stream.as_ref()));
    if output == Path::new("-") || file(output).is_some_and(|one| streams.contains(&Some(one))) {
        bail!("standard output belongs to the program; give -o the name of a file");
    }
    if output.canonicalize().is_ok_and(|output| program.canonicalize().ok() == Some(output)) {
        bail!("{} is the program itself; give -o another name", output.display());
    }
    if let Some(missing) = options.debug_directories.iter().find(|path| !path.is_dir()) {
        bail!("--debug-dir {} is not a directory", missing.display());
    }
    Destination::check(output)
}
