//! `lockprof record -p`: recording a process that is running already. It is never stopped or signalled.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};

use super::attachable::{Attachable, Fate};
use super::live::LiveFile;
use super::origin::Origin;
use super::process_tracker::ProcessTracker;
use super::{SAVING_STACK_BYTES, Subject, Target, debuginfod};
use crate::arguments::Record;
use crate::signals::Signals;
use crate::text::{duration, fit, say, shell_words};

/// How often to look whether the process has ended, and which others have started.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

struct Attachment<'a> {
    process: &'a Attachable,
    signals: &'a Signals,
    live: &'a LiveFile,
    processes: ProcessTracker,
}

impl Target for Attachment<'_> {
    fn run_until(&mut self, deadline: Option<Instant>) -> Result<bool> {
        let pid = self.process.pid;
        loop {
            self.processes.update(self.live);
            let left =
                deadline.map_or(POLL_INTERVAL, |end| end.saturating_duration_since(Instant::now()));
            if self.signals.take(Some(left.min(POLL_INTERVAL))).iter().any(|one| !one.is_ignored())
            {
                return Ok(false);
            }
            match self.process.fate() {
                Fate::Running if left <= POLL_INTERVAL && deadline.is_some() => return Ok(true),
                Fate::Running => continue,
                Fate::Ended => say(format_args!("process {pid} has ended")),
                Fate::Replaced => say(format_args!(
                    "process {pid} has ended, and another has its id; to record that one, attach again"
                )),
            }
            return Ok(false);
        }
    }

    fn status(&self) -> Option<u8> {
        None
    }

    fn processes(&mut self) -> &mut ProcessTracker {
        &mut self.processes
    }
}

fn announce(options: &Record, process: &Attachable) {
    let words =
        Vec::from_iter(process.command.iter().map(|word| word.to_string_lossy().into_owned()));
    let length = match options.duration {
        Some(time) => format!("for {}", duration(time.as_nanos() as u64)),
        None => "until Ctrl-C".into(),
    };
    say(format_args!(
        "recording process {} ({}) {length}",
        process.pid,
        fit::truncate(&shell_words(&words), 60)
    ));
}

pub fn run(options: &Record, pid: u32) -> Result<u8> {
    let process = Attachable::find(pid)?;
    let origin = Origin::here();
    let output = origin.output(options.output.as_deref())?;
    let destination = super::check(options, &output.file, &process.executable())?;
    let debuginfod = options.debuginfod.then(debuginfod::Client::from_environment).transpose()?;
    let signals = Signals::take_over()?;
    super::allow_many_files();
    let (live, processes) =
        (super::create_tables(options, &process.command, None)?, ProcessTracker::attached_to(pid));
    announce(options, &process);

    let subject = Subject {
        pid,
        command: process.command.clone(),
        has_agent: false,
        start: (super::now(), super::date()),
    };
    let mut attachment =
        Attachment { process: &process, signals: &signals, live: &live, processes };
    let observed = super::observe(options, origin, &subject, &mut attachment, &live);
    // A pipe may never get a reader.
    if destination.is_stream() {
        signals.give_back();
    }
    let saved = std::thread::scope(|scope| {
        let save = || observed?.save(options, debuginfod, &destination, &output);
        let saving =
            std::thread::Builder::new().stack_size(SAVING_STACK_BYTES).spawn_scoped(scope, save);
        let saving = saving.map_err(|error| anyhow!(error).context(super::saving::Unsaved))?;
        saving.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    });
    super::clean_up(live, &saved);
    saved.map(|()| 0)
}
