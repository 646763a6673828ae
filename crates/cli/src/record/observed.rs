//! A copy of the live tables with what only the recorder knows, from which a profile is made.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use lockprof_analysis::collect::{self, FileSources, Recording};
use lockprof_analysis::names;
use lockprof_profile::file::{Profile, Run};
use lockprof_profile::live::{Arena, Word};

use super::origin::Origin;
use super::quota::Throttling;
use super::{LiveFile, ProcessTracker, date, debuginfod, now, saving};
use crate::arguments::Record;

/// A time from which a profile can begin.
#[derive(Clone)]
pub struct Moment {
    /// By the monotonic clock.
    pub ns: u64,
    date: u64,
    throttling: Throttling,
}

impl Moment {
    pub fn now(pid: u32) -> Self {
        Self::at((now(), date()), pid)
    }

    pub(super) fn at((ns, date): (u64, u64), pid: u32) -> Self {
        Self { ns, date, throttling: Throttling::now(pid) }
    }
}

/// Which process a recording is of, and how it is seen.
#[derive(Clone)]
pub struct Subject {
    pub pid: u32,
    pub has_agent: bool,
    pub start: Moment,
    /// What every profile of it has in common.
    run: Run,
    debug_directories: Vec<PathBuf>,
}

impl Subject {
    pub(super) fn new(
        options: &Record,
        pid: u32,
        command: &[OsString],
        has_agent: bool,
        start: Moment,
    ) -> Self {
        let Origin { host, rank, ranks } = Origin::here();
        let command = command.iter().map(|word| names::text(word.as_bytes())).collect();
        let period_ns = options.period_ns();
        let run = Run { command, period_ns, host, rank, ranks, ..Run::default() };
        Self { pid, has_agent, start, run, debug_directories: options.debug_directories.clone() }
    }

    pub fn command(&self) -> &[String] {
        &self.run.command
    }

    pub(super) fn warn(&mut self, warning: String) {
        self.run.warnings.push(warning);
    }
}

/// The part of a run from some moment until the copy was taken.
pub struct Observed {
    words: Vec<Word>,
    /// The tables at the start of that part, if it began late.
    earlier: Option<Vec<Word>>,
    run: Run,
    ended: u64,
    pid: u32,
    processes: ProcessTracker,
    debug_directories: Vec<PathBuf>,
    is_preview: bool,
}

impl Observed {
    /// `status` is the program's, if it has ended.
    pub fn take(
        subject: &Subject,
        live: &LiveFile,
        start: &Moment,
        status: Option<u8>,
        processes: ProcessTracker,
    ) -> Result<Self> {
        let (words, ended) = (live.words()?, now());
        let mut run = Run {
            exit_status: status.unwrap_or(0).into(),
            duration_ns: ended - start.ns,
            started_ns: start.date,
            cores: start.throttling.cores,
            ..subject.run.clone()
        };
        run.warnings.extend(start.throttling.warning(run.duration_ns));
        let debug_directories =
            [&subject.debug_directories[..], &processes.mapped.debug_directories()].concat();
        let pid = subject.pid;
        Ok(Self {
            words,
            earlier: None,
            run,
            ended,
            pid,
            processes,
            debug_directories,
            is_preview: false,
        })
    }

    /// Leaves out all that was in `earlier`, the tables as they were at the start.
    pub fn without(self, earlier: Option<Vec<Word>>) -> Self {
        Self { earlier, ..self }
    }

    /// For a profile that is shown and not kept, of a recording that goes on. It has no loops, and no warning
    /// that processes are still running.
    pub fn preview(self) -> Self {
        Self { pid: 0, is_preview: true, ..self }
    }

    pub fn words(&self) -> &[Word] {
        &self.words
    }

    pub fn ended(&self) -> u64 {
        self.ended
    }

    /// The moment of this copy, for a later part of the run of process `pid` to begin at.
    pub fn moment(&self, pid: u32) -> Moment {
        Moment::at((self.ended, self.run.started_ns + self.run.duration_ns), pid)
    }

    pub fn has_failed(&self) -> bool {
        self.run.exit_status != 0
    }

    pub fn resolve(
        self,
        debuginfod: Option<debuginfod::Client>,
        shows_progress: bool,
    ) -> Result<Profile> {
        let Self { words, earlier, run, ended, pid, processes, debug_directories, is_preview } =
            self;
        let arena = Arena::open(&words).ok_or(anyhow!("the program overwrote the recording"))?;
        if let Some(earlier) = earlier.as_deref().and_then(Arena::open) {
            collect::subtract(arena, earlier, ended - run.duration_ns);
        }
        drop(earlier);
        let recording = Recording {
            run,
            ended,
            pid,
            is_running: &crate::processes::is_running,
            last_seen: &|pid| processes.last_seen(pid),
            debug_directories: &debug_directories,
        };
        let mut sources = FileSources::default();
        (sources.open_files, sources.for_names_only) = (&processes.mapped.files, is_preview);
        saving::resolve(arena, recording, sources, debuginfod, shows_progress)
    }
}
