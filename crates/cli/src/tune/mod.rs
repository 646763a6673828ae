//! `lockprof tune`: finds by trial how much of a program's approximate sections to skip.

mod compare;
mod confirm;
mod identity;
mod journal;
mod json;
mod lab;
mod picture;
mod point;
mod process;
mod progress;
mod report;
mod screen;
mod search;
mod statistics;
mod trial;

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use lockprof_sync::approx::SEED_VARIABLE;

use crate::arguments::Tune;
use crate::destination::{Destination, Earlier};
use crate::record::agent;
use crate::text::{Page, cause, json_line, say};
use journal::Journal;
use lab::Lab;
use process::{Interrupted, Runner};
use progress::Progress;
use report::Findings;
use search::Search;
use trial::Subject;

const SCRATCH: &str = ".lockprof-runs-";

/// Returns the exit status.
pub fn run(options: &Tune) -> Result<u8> {
    if let Some(seed) = options.replay {
        return Err(replay(options, seed)?);
    }
    let findings = match investigate(options) {
        Ok(findings) => findings,
        Err(error) => {
            let Interrupted(signal) = error.downcast()?;
            say(format_args!("stopped by {signal}; the same command resumes from here"));
            return Ok(128 + signal as u8);
        }
    };
    let text = |mut page: Page| {
        report::write(&mut page, &findings);
        page.into_text()
    };
    let json = json_line(&json::render(&findings));
    let files = [
        ("report.txt", &text(Page::plain())),
        ("report.json", &json),
        ("trade-off.svg", &picture::render(&findings)),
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

/// Becomes the program. What it returns is why it could not.
fn replay(options: &Tune, seed: u64) -> Result<anyhow::Error> {
    let mut command = Command::new(&options.command[0]);
    trial::add_delays(&mut command, &agent::install()?, seed);
    let error = command.args(&options.command[1..]).env(SEED_VARIABLE, seed.to_string()).exec();
    Ok(anyhow!("cannot run {}: {}", options.command[0].display(), cause(&error)))
}

fn standard_input(options: &Tune) -> Result<PathBuf> {
    let own = Path::new("/proc/self/fd/0").canonicalize().ok().filter(|path| path.is_file());
    match &options.stdin {
        Some(path) if !path.is_file() => {
            bail!("--stdin {} is not a file, which every run could read", path.display())
        }
        given => Ok(given.clone().or(own).unwrap_or("/dev/null".into())),
    }
}

fn investigate(options: &Tune) -> Result<Findings<'_>> {
    let start = Instant::now();
    let (stdin, name) = (standard_input(options)?, options.output.display());
    let refusal = |error: std::io::Error| {
        anyhow!("cannot write in {name}: {}; choose another place with -o", cause(&error))
    };
    std::fs::create_dir_all(&options.output).map_err(refusal)?;
    let directory = options.output.canonicalize().map_err(refusal)?;
    let (runner, exact) = (Runner::new()?, directory.join("exact-output"));
    let journal = Journal::open(
        &directory.join("journal"),
        &identity::of(options, &stdin),
        identity::last_change(options),
        !options.fresh && exact.exists(),
    )?;
    if journal.is_empty() && exact.exists() {
        std::fs::remove_file(&exact).map_err(refusal)?;
    }
    // A search that was killed has left its own.
    let entries = directory.read_dir().map_err(refusal)?.flatten();
    for old in
        entries.filter(|old| old.file_name().as_encoded_bytes().starts_with(SCRATCH.as_bytes()))
    {
        let _ = std::fs::remove_dir_all(old.path());
    }
    let scratch =
        tempfile::Builder::new().prefix(SCRATCH).tempdir_in(&directory).map_err(refusal)?;
    let deadline = options.budget.map(|budget| start + budget);
    let mut lab = Lab {
        subject: Subject {
            options,
            stdin,
            runner,
            agent: agent::install()?,
            exact,
            scratch: scratch.path().into(),
            deadline,
        },
        journal,
        progress: Progress::new(deadline),
        reserve: Duration::ZERO,
        exact_seconds: [None; 2],
        is_cut_short: false,
    };

    let (exact, mut sections) = screen::discover(&mut lab)?;
    let ending = confirm::SHAKES + 2 * options.confirm as usize;
    // Delays can double a run, and the first finalist may drop out.
    let reserve = Duration::from_secs_f64(
        1.2 * (exact.seconds + exact.scoring) * (ending + 2 * confirm::SHAKES) as f64,
    );
    lab.reserve = reserve.min(options.budget.unwrap_or_default() / 2);
    let searching = |sections| search::planned_runs(sections, options.runs) + ending;
    let chosen = if options.sections.is_empty() { sections.len() } else { options.sections.len() };
    lab.progress.begin("screening", chosen * screen::RATES.len() + searching(chosen));
    screen::screen(&mut lab, &mut sections)?;

    let candidates = sections.iter().filter(|section| section.is_candidate()).count();
    let mut search = Search::new(sections, options.accuracy);
    lab.progress.begin("sweeping", searching(candidates));
    search.sweep(&mut lab)?;
    lab.progress.begin("refining", 8 * candidates * options.runs as usize + ending);
    search.refine(&mut lab)?;
    lab.progress.begin("combining", candidates * candidates * options.runs as usize + ending);
    search.combine(&mut lab)?;
    lab.reserve = Duration::ZERO;
    lab.progress.begin("confirming", ending);
    let confirmed = confirm::confirm(&mut lab, &mut search)?;
    if !lab.is_cut_short {
        lab.journal.finish()?;
    }
    Ok(Findings {
        options,
        exact,
        search,
        confirmed,
        runs: lab.progress.done,
        is_complete: !lab.is_cut_short,
    })
}
