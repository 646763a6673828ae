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
mod observed;
mod origin;
mod process_tracker;
mod program;
mod quota;
pub mod recover;
mod sampler;
mod saving;
mod session;
mod sink;
mod table_socket;
mod watch;

use std::panic::resume_unwind;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, anyhow, bail};
use nix::time::ClockId;

pub use child::Streams;
pub use live::LiveFile;
pub use observed::{Moment, Observed, Subject};
pub use process_tracker::ProcessTracker;
pub use session::{Program, Session};
pub use sink::Sink;

use crate::arguments::Record;
use crate::destination::Earlier;
use crate::signals::Signals;
use crate::text::say;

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
pub fn now() -> u64 {
    ClockId::CLOCK_MONOTONIC.now().map_or(0, |now| Duration::from(now).as_nanos() as u64)
}

fn date() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_nanos() as u64)
}

/// Returns the program's exit status, or zero for a process that lockprof did not start.
pub fn run(options: &Record) -> Result<u8, Failure> {
    let program = Program::find(options)?;
    let sink = Sink::check(options, &program.executable())?;
    let debuginfod = options.debuginfod.then(debuginfod::Client::from_environment).transpose()?;
    let signals = Signals::take_over()?;
    let mut session = Session::start(options, program, &signals, Some(&sink), Streams::default())?;
    if options.pid.is_some() {
        attach::announce(options, &session.subject);
    }
    let observed = observe(options, &mut session);

    // After --duration, the terminal is still the program's.
    let shows_progress = options.duration.is_none() || options.pid.is_some();
    let save = || {
        let observed = observed?;
        let earlier = if observed.has_failed() { Earlier::KeepAll } else { Earlier::Keep };
        sink.save(observed.resolve(debuginfod, shows_progress)?, earlier)
    };
    // The program may have long to run yet, and its signals must go on reaching it.
    let (saved, status) = std::thread::scope(|scope| {
        let store = || save().inspect_err(|error| say(format_args!("{error:#}")));
        let saving =
            std::thread::Builder::new().stack_size(SAVING_STACK_BYTES).spawn_scoped(scope, store);
        let status = session.wait_for_exit(None);
        // A pipe may never get a reader.
        if sink.is_stream() {
            signals.give_back();
        }
        let saved = saving.map(|thread| thread.join().unwrap_or_else(|panic| resume_unwind(panic)));
        (saved.unwrap_or_else(|error| Err(anyhow!(error).context(saving::Unsaved))), status)
    });
    Ok(session.close(status, &saved)?)
}

/// Records the part of the run that was asked for.
fn observe(options: &Record, session: &mut Session) -> Result<Observed> {
    session.start_observer()?;
    let (mut start, mut earlier) = (session.subject.start.clone(), None);
    if let Some(delay) = options.delay {
        if !session.run_until(Some(Instant::now() + delay))? {
            bail!("the program ended before --delay had passed, so there is no profile");
        }
        session.begin_again();
        earlier = Some(session.live.words()?);
        start = Moment::now(session.subject.pid);
        session.live.allow_turns();
    }
    session.run_until(options.duration.map(|duration| Instant::now() + duration))?;
    Ok(session.stop(&start)?.without(earlier))
}
