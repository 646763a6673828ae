//! `lockprof record`: runs a program with the agent inside it, or watches one from outside, and then
//! names what was seen.

pub mod agent;
mod attach;
mod attachable;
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

use std::ffi::OsString;
use std::mem::offset_of;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::panic::resume_unwind;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, anyhow, bail};
use lockprof_analysis::collect::{self, Recording};
use lockprof_analysis::names;
use lockprof_observer::Observer;
use lockprof_profile::file::Run;
use lockprof_profile::live::{Arena, Header, Sampler, Word};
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

/// The program that is being recorded.
trait Target {
    /// Returns true at `deadline`, or false sooner if there is nothing left to record.
    fn run_until(&mut self, deadline: Option<Instant>) -> Result<bool>;
    /// Its exit status as a shell gives it, if it has ended and that is known.
    fn status(&self) -> Option<u8>;
    fn processes(&mut self) -> &mut ProcessTracker;
}

/// Which process a recording is of, and how it is seen.
struct Subject {
    pid: u32,
    command: Vec<OsString>,
    has_agent: bool,
    /// When it began, by the monotonic clock and as a date.
    start: (u64, u64),
}

/// `sampler` is that of the agent, if there is to be one.
fn create_tables(
    options: &Record,
    command: &[OsString],
    sampler: Option<Sampler>,
) -> Result<LiveFile> {
    let command: Vec<_> =
        command.iter().flat_map(|word| [word.as_bytes(), &[0]].concat()).collect();
    let live = LiveFile::create(
        options.tables_in.as_deref(),
        options.table_size << 20,
        &command,
        |header| {
            header.period.set(options.period_ns());
            sampler.unwrap_or(Sampler::Perf).store(&header.sampler);
            header.is_agentless.set(sampler.is_none().into());
            header.may_change_sampler.set(sampler::may_change(options).into());
            header.is_observed.set((!options.no_observer).into());
            header.samples_kernel.set(sampler::has_quiet_timers().into());
            header.logs_order.set(options.order.into());
            header.keeps_timeline.set(options.timeline.into());
            header.started.set(now());
            header.date.set(date());
        },
    )?;
    if options.delay.is_none() {
        live.allow_turns();
    }
    Ok(live)
}

/// We keep files open for each of the program's processes, threads and modules.
fn allow_many_files() {
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));
}

/// Removes the live tables, unless they are all that is left of a profile which was not `saved`.
fn clean_up(live: LiveFile, saved: &Result<()>) {
    if saved.as_ref().is_err_and(|error| error.is::<saving::Unsaved>()) {
        say("the recording is kept: `lockprof recover -o FILE` writes its profile");
    } else {
        live.remove();
    }
}

/// Returns the program's exit status, or zero for a process that lockprof did not start.
pub fn run(options: &Record) -> Result<u8, Failure> {
    if let Some(pid) = options.pid {
        return Ok(attach::run(options, pid)?);
    }
    let (path, has_agent) = program::find(options)?;
    let origin = Origin::here();
    let output = origin.output(options.output.as_deref())?;
    let destination = check(options, &output.file, &path)?;
    let debuginfod = options.debuginfod.then(debuginfod::Client::from_environment).transpose()?;
    let sampler = has_agent.then(|| sampler::choose(options.sampler)).transpose()?;
    let signals = crate::signals::Signals::take_over()?;
    let agent = has_agent.then(agent::install).transpose()?;
    let live = create_tables(options, &options.command, sampler)?;
    let socket = has_agent.then(|| table_socket::TableSocket::new(live.path())).flatten();

    let processes = ProcessTracker::new();
    let mut group_signals = GroupSignals::start();
    // The program may be well under way by the time that we run again.
    let start = (now(), date());
    let child = match child::spawn(&path, &options.command, agent.as_deref(), live.path(), &signals)
    {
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
    // The program has its own limit by now.
    allow_many_files();
    if let Some(socket) = socket {
        socket.serve();
    }
    let subject = Subject { pid: child.id(), command: options.command.clone(), has_agent, start };
    let mut watch = Watch::new(child, &signals, group_signals, &live, processes, options.linger);
    let observed = observe(options, origin, &subject, &mut watch, &live);

    // The program may have long to run yet, and its signals must go on reaching it.
    let (saved, status) = std::thread::scope(|scope| {
        let store = || {
            let saved = observed
                .and_then(|observed| observed.save(options, debuginfod, &destination, &output));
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
    clean_up(live, &saved);
    let status = status?;
    if has_agent && i32::from(status) == 128 + libc::SIGSYS {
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
    pid: u32,
    processes: ProcessTracker,
}

fn observe(
    options: &Record,
    origin: Origin,
    subject: &Subject,
    watch: &mut impl Target,
    live: &LiveFile,
) -> Result<Observed> {
    let observer = match subject.has_agent {
        true => (!options.no_observer).then(|| Observer::start(live.path())).transpose(),
        false => Ok(Some(
            Observer::attach(live.path(), subject.pid).context("cannot start the observer")?,
        )),
    };
    let (mut started, mut started_ns) = subject.start;
    let (mut earlier, mut throttling) = (None, quota::Throttling::now(subject.pid));
    if let Some(delay) = options.delay {
        if !watch.run_until(Some(Instant::now() + delay))? {
            bail!("the program ended before --delay had passed, so there is no profile");
        }
        live.set(offset_of!(Header, window_start), now());
        // The log of spans starts again at its full detail.
        let thinning = offset_of!(Header, ticks_thinned_at)..size_of::<Header>();
        thinning.step_by(size_of::<Word>()).rev().for_each(|offset| live.set(offset, 0));
        earlier = Some(live.words()?);
        (started, started_ns, throttling) = (now(), date(), quota::Throttling::now(subject.pid));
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
        command: subject.command.iter().map(|word| names::text(word.as_bytes())).collect(),
        exit_status: watch.status().unwrap_or(0).into(),
        duration_ns: ended - started,
        started_ns,
        period_ns: options.period_ns(),
        warnings: failure.into_iter().chain(throttling.warning(ended - started)).collect(),
        cores: throttling.cores,
        host: origin.host,
        rank: origin.rank,
        ranks: origin.ranks,
        ..Run::default()
    };
    Ok(Observed {
        words,
        earlier,
        run,
        ended,
        pid: subject.pid,
        processes: std::mem::take(watch.processes()),
    })
}

impl Observed {
    fn save(
        self,
        options: &Record,
        debuginfod: Option<debuginfod::Client>,
        destination: &Destination,
        output: &Output,
    ) -> Result<()> {
        let Self { words, earlier, run, ended, pid, processes } = self;
        let arena = Arena::open(&words).ok_or(anyhow!("the program overwrote the recording"))?;
        if let Some(earlier) = earlier.as_deref().and_then(Arena::open) {
            collect::subtract(arena, earlier, ended - run.duration_ns);
        }
        let old = if run.exit_status == 0 { Earlier::Keep } else { Earlier::KeepAll };
        let debug_directories =
            [&options.debug_directories[..], &processes.mapped.debug_directories()].concat();
        let recording = Recording {
            run,
            ended,
            pid,
            is_running: &crate::processes::is_running,
            last_seen: &|pid| processes.last_seen(pid),
            debug_directories: &debug_directories,
        };
        // After --duration, the terminal is still the program's.
        let (open_files, shows_progress) =
            (&processes.mapped.files, options.duration.is_none() || options.pid.is_some());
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
