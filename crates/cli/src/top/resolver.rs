//! The thread that turns the live tables into readings and profiles, so that keys never wait for symbols.

use std::path::PathBuf;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use lockprof_profile::file::Profile;
use nix::time::ClockId;

use super::reading::{Period, Reading};
use super::recent_spans;
use super::snapshots::{Snapshot, Snapshots};
use super::trends::Trends;
use crate::arguments::{Query, Record, Top};
use crate::destination::Earlier;
use crate::record::{LiveFile, Observed, ProcessTracker, Session, Sink, Subject, now};
use crate::text::{duration, say};

/// Refreshes are spaced so that they take at most one part in this many of a core.
const CORE_PARTS: u32 = 10;
/// This much processor time is not counted, so that a large program's start-up does not stay on the screen.
const HEAD_START: Duration = Duration::from_millis(500);

pub enum Task {
    Refresh(ProcessTracker),
    /// Saves the session so far.
    Save(ProcessTracker),
    /// Makes the whole session's profile, to save it or to show it.
    Finish {
        observed: Box<Result<Observed>>,
        saves: bool,
        shows: bool,
    },
}

pub enum Reply {
    /// `spacing` is the least time from the start of this refresh to that of the next.
    Refreshed {
        reading: Result<Reading>,
        spacing: Duration,
    },
    /// In words for the user.
    Saved(String),
    Finished {
        reading: Option<Result<Reading>>,
        saved: Result<()>,
    },
}

/// Dropping this abandons a refresh that is under way.
pub struct Resolver {
    tasks: Sender<Task>,
    replies: Receiver<Reply>,
    /// How many tasks other than refreshes have had no reply.
    unfinished: usize,
}

impl Resolver {
    /// Without a `sink`, the usual one is checked when the user first saves.
    pub fn start(
        options: &Top,
        session: &Session,
        sink: Option<Sink>,
        executable: PathBuf,
    ) -> Result<Self> {
        let window_ns = options.window.as_nanos() as u64;
        let mut worker = Worker {
            record: options.record(),
            query: options.query(),
            subject: session.subject.clone(),
            live: LiveFile::open(session.live.path()).context("cannot read the recording back")?,
            snapshots: Snapshots::new(session.subject.start.clone(), window_ns),
            trends: Trends::default(),
            sink,
            executable,
            earlier: Earlier::Keep,
        };
        let ((tasks, inbox), (outbox, replies)) = (channel(), channel());
        let work = move || inbox.iter().try_for_each(|task| outbox.send(worker.perform(task)).ok());
        let thread = std::thread::Builder::new().name("resolver".into());
        thread.stack_size(crate::STACK_BYTES).spawn(work).context("cannot start a thread")?;
        Ok(Self { tasks, replies, unfinished: 0 })
    }

    pub fn ask(&mut self, task: Task) {
        self.unfinished += usize::from(!matches!(task, Task::Refresh(_)));

        // If the thread has gone, `reply` says so.
        let _ = self.tasks.send(task);
    }

    pub fn reply(&mut self, limit: Duration) -> Result<Option<Reply>> {
        let reply = match self.replies.recv_timeout(limit) {
            Ok(reply) => reply,
            Err(RecvTimeoutError::Timeout) => return Ok(None),
            Err(RecvTimeoutError::Disconnected) => bail!("the recording could not be analysed"),
        };
        self.unfinished -= usize::from(!matches!(reply, Reply::Refreshed { .. }));
        Ok(Some(reply))
    }

    pub fn has_work_to_finish(&self) -> bool {
        self.unfinished > 0
    }
}

struct Worker {
    record: Record,
    query: Query,
    subject: Subject,
    live: LiveFile,
    snapshots: Snapshots,
    trends: Trends,
    sink: Option<Sink>,
    executable: PathBuf,
    /// Only the first save keeps the file that it replaces. Later ones replace the session's own.
    earlier: Earlier,
}

fn processor_time() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().map_or(Duration::ZERO, Duration::from)
}

impl Worker {
    fn perform(&mut self, task: Task) -> Reply {
        match task {
            Task::Refresh(processes) => {
                let (before, reading) = (processor_time(), self.refresh(processes));
                let spacing = CORE_PARTS * processor_time().saturating_sub(before.max(HEAD_START));
                Reply::Refreshed { reading, spacing }
            }
            Task::Save(processes) => {
                let saved = self.so_far(processes).and_then(|profile| self.save(profile));
                let failure = |error| format!("Not saved: {error:#}");
                Reply::Saved(
                    saved
                        .inspect_err(|error| say(format_args!("{error:#}")))
                        .unwrap_or_else(failure),
                )
            }
            Task::Finish { observed, saves, shows } => self.finish(*observed, saves, shows),
        }
    }

    fn refresh(&mut self, processes: ProcessTracker) -> Result<Reading> {
        let start = self.snapshots.start_of_window(now());
        let (start_ns, earlier) = (start.moment.ns, start.words());
        let observed = Observed::take(&self.subject, &self.live, &start.moment, None, processes)?;
        let ended = observed.ended();
        let (window_ns, elapsed_ns) = (ended - start_ns, ended - self.subject.start.ns);
        let causes_ns = recent_spans::narrow(observed.words(), ended, window_ns, elapsed_ns);
        let snapshot = || Snapshot::new(observed.words(), observed.moment(self.subject.pid));
        self.snapshots.offer(ended, snapshot);

        let profile = observed.without(Some(earlier)).preview().resolve(None, false)?;
        let period = Period::Window { elapsed_ns, causes_ns };
        Reading::new(profile, &self.query, period, &mut self.trends)
    }

    fn so_far(&self, processes: ProcessTracker) -> Result<Profile> {
        let start = &self.subject.start;
        Observed::take(&self.subject, &self.live, start, None, processes)?.resolve(None, false)
    }

    /// Returns what to tell the user.
    fn save(&mut self, profile: Profile) -> Result<String> {
        let sink = match &mut self.sink {
            Some(sink) => sink,
            none => none.insert(Sink::check(&self.record, &self.executable)?),
        };
        let length = duration(lockprof_analysis::runs::duration_ns(&profile));
        sink.save(profile, self.earlier)?;
        self.earlier = Earlier::Replace;
        Ok(format!("Saved {length} to {}", sink.file().display()))
    }

    fn finish(&mut self, observed: Result<Observed>, saves: bool, shows: bool) -> Reply {
        if observed.as_ref().is_ok_and(Observed::has_failed) && self.earlier == Earlier::Keep {
            self.earlier = Earlier::KeepAll;
        }
        let profile = match observed.and_then(|observed| observed.resolve(None, false)) {
            Ok(profile) => profile,
            Err(error) if saves => return Reply::Finished { reading: None, saved: Err(error) },
            Err(error) => return Reply::Finished { reading: Some(Err(error)), saved: Ok(()) },
        };
        let saved = if saves { self.save(profile.clone()).map(drop) } else { Ok(()) };
        let reading = || Reading::new(profile, &self.query, Period::Whole, &mut Trends::default());
        Reply::Finished { reading: shows.then(reading), saved }
    }
}
