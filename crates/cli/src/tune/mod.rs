//! `lockprof tune`: finds by trial how much of a program's approximate sections to skip.
//!
//! The search is in the `lockprof-tune` crate. This module runs the program for it, and reports.

mod chart;
mod identity;
mod json;
mod lines;
mod process;
mod progress;
mod recording;
mod report;
mod runner;
mod score;

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, anyhow, bail};
use lockprof_sync::approx::SEED_VARIABLE;
use lockprof_tune::{Error, Findings, Journal, JournalError, Resumption};

use crate::arguments::Tune;
use crate::destination::{Destination, Earlier};
use crate::record::agent;
use crate::text::{Page, cause, json_line, percent, plural, say, shell_words};
use process::{Interrupted, Supervisor};
use progress::ProgressLine;
use runner::ProgramRunner;

/// Starts the name of the temporary directory that holds each run's output.
const SCRATCH_PREFIX: &str = ".lockprof-runs-";

/// Returns the exit status.
pub fn run(options: &Tune) -> Result<u8> {
    if let Some(seed) = options.replay {
        return Err(replay(options, seed)?);
    }
    let findings = match search(options) {
        Ok(findings) => findings,
        Err(error) => {
            let Interrupted(signal) = error.downcast()?;
            say(format_args!("stopped by {signal}; the same command resumes from here"));
            return Ok(128 + signal as u8);
        }
    };
    let command = options.command_words();
    let text = |mut page: Page| {
        report::write(&mut page, &findings, &command);
        page.into_text()
    };
    let json = json_line(&json::render(&findings, &command));
    let files = [
        ("report.txt", &text(Page::plain())),
        ("report.json", &json),
        ("trade-off.svg", &chart::render(&findings, &command)?),
    ];
    let written = files.into_iter().try_for_each(|(name, text)| {
        Destination::check(&options.output.join(name))?
            .write(text.as_bytes(), Earlier::Replace)
            .map(drop)
    });
    let shown = if options.json { json } else { text(Page::for_stdout()) };
    crate::text::print(shown)?;
    written?;
    say(format_args!(
        "wrote report.txt, report.json and trade-off.svg in {}",
        options.output.display()
    ));
    Ok(0)
}

/// Replaces this process with the program, under random delays. Returns only if that fails.
fn replay(options: &Tune, seed: u64) -> Result<anyhow::Error> {
    let mut command = Command::new(&options.command[0]);
    runner::add_delays(&mut command, &agent::install()?, seed);
    let error = command.args(&options.command[1..]).env(SEED_VARIABLE, seed.to_string()).exec();
    Ok(anyhow!("cannot run {}: {}", options.command[0].display(), cause(&error)))
}

/// The file that every run reads as its standard input.
fn standard_input(options: &Tune) -> Result<PathBuf> {
    // procfs is not used here: it replaces the bytes of a path that are not UTF-8.
    let own = Path::new("/proc/self/fd/0").canonicalize().ok().filter(|path| path.is_file());
    match &options.stdin {
        Some(path) if !path.is_file() => {
            bail!("--stdin {} is not a file, which every run could read", path.display())
        }
        given => Ok(given.clone().or(own).unwrap_or("/dev/null".into())),
    }
}

fn open_journal(options: &Tune, stdin: &Path, path: &Path, may_resume: bool) -> Result<Journal> {
    let identity = identity::of(options, stdin).to_string();
    let opened = Journal::open(path, &identity, identity::last_change(options), may_resume);
    let (journal, resumption) = opened.map_err(|error| match &error {
        JournalError::Open(_, source) => anyhow!("{error}: {}", cause(source)),
        JournalError::InUse(_) => anyhow!("{error}; choose another place with -o"),
        _ => error.into(),
    })?;
    match resumption {
        Resumption::Resumed(runs) => {
            say(format_args!(
                "resuming after {}; --fresh starts again",
                plural(runs as u64, "run")
            ));
        }
        Resumption::Outdated => say(
            "the command, its files or its scoring have changed, so the unfinished search starts again",
        ),
        _ => {}
    }
    Ok(journal)
}

/// Adds to an error of the search what the user can do about it.
fn with_advice(error: Error<anyhow::Error>) -> anyhow::Error {
    match error {
        Error::Runner(error) => error,
        Error::Journal(error) => error.into(),
        Error::BudgetTooSmall => anyhow!("{error}; give it more, or a smaller input"),
        Error::BaselineFailed { ref failure, .. } => {
            anyhow!("{error}; to repeat that: {}", failure.command)
        }
        Error::NoSections => anyhow!(
            "{error}; `lockprof report --candidates` shows where to put lockprof_lock (C and C++) \
             or Section::lock (Rust)"
        ),
        Error::OutputVaries { accuracy, floor } => anyhow!(
            "two exact runs score only {} against each other, below the floor of {}; leave times and \
             the like out of the output, or score it with --score or --result",
            percent(accuracy),
            percent(floor)
        ),
        Error::LineVaries { accuracy, floor, difference } => anyhow!(
            "two exact runs score only {} against each other, below the floor of {}: {}; leave that out {}, or \
             score the output with --score or --result",
            percent(accuracy),
            percent(floor),
            lines::describe(&difference),
            lines::option_for(&difference)
                .map_or("of the output".into(), |option| format!("with {option}"))
        ),
        Error::UnknownSection { ref used, .. } => anyhow!("{error}, only {}", shell_words(used)),
        _ => anyhow!("{error}"),
    }
}

/// Prepares the output directory, and runs the search.
fn search(options: &Tune) -> Result<Findings> {
    let search_options = options.search_options();
    let (stdin, name) = (standard_input(options)?, options.output.display());
    let cannot_write = |error: std::io::Error| {
        anyhow!("cannot write in {name}: {}; choose another place with -o", cause(&error))
    };
    std::fs::create_dir_all(&options.output).map_err(cannot_write)?;
    let directory = options.output.canonicalize().map_err(cannot_write)?;
    let (supervisor, exact) = (Supervisor::new()?, directory.join("exact-output"));
    let may_resume = !options.fresh && exact.exists();
    let mut journal = open_journal(options, &stdin, &directory.join("journal"), may_resume)?;
    if journal.is_empty() && exact.exists() {
        std::fs::remove_file(&exact).map_err(cannot_write)?;
    }
    // A search that was killed leaves its scratch directory behind.
    for entry in directory.read_dir().map_err(cannot_write)?.flatten() {
        if entry.file_name().as_encoded_bytes().starts_with(SCRATCH_PREFIX.as_bytes()) {
            let _ = std::fs::remove_dir_all(entry.path());
        }
    }
    let scratch = tempfile::Builder::new().prefix(SCRATCH_PREFIX).tempdir_in(&directory);
    let scratch = scratch.map_err(cannot_write)?;
    let mut runner = ProgramRunner {
        options,
        stdin,
        supervisor,
        progress_line: ProgressLine::new(),
        agent: agent::install()?,
        exact,
        scratch: scratch.path().into(),
        deadline: search_options.deadline(),
    };
    lockprof_tune::tune(&search_options, &mut runner, &mut journal).map_err(with_advice)
}
