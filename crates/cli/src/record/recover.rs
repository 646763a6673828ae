//! `lockprof recover`: the profile of a run whose recorder was killed.

use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use lockprof_analysis::collect::{FileSources, Recording};
use lockprof_analysis::names;
use lockprof_profile::file::Run;
use lockprof_profile::live::{Account, Arena, Command, Process, Turn};

use super::live::LiveFile;
use super::origin::{Origin, Output};
use super::{debuginfod, now, saving};
use crate::arguments::Recover;
use crate::destination::{Destination, Earlier};
use crate::processes::is_running;
use crate::text::{cause, plural, say, shell_words};

const WARNING: &str =
    "this was recovered without its recorder, so its length and exit status are not known";
const MIXED: &str = "its waiting is that of the whole run, but --delay and --duration have cut some \
    blame and work";
/// No run is taken to be longer, whatever the tables say.
const LONGEST: Duration = Duration::from_secs(1 << 25);

fn choose(options: &Recover) -> Result<LiveFile> {
    if let Some(path) = &options.tables {
        return LiveFile::open(path)
            .map_err(|error| anyhow!("cannot read {}: {}", path.display(), cause(&error)));
    }
    let mut orphans = LiveFile::orphans().into_iter();
    let Some(newest) = orphans.next() else {
        bail!(
            "found no recording that has lost its recorder; if TMPDIR was set for it, set the same"
        );
    };
    if let Some(next) = orphans.next() {
        let others = plural(1 + orphans.len() as u64, "older recording");
        say(format_args!(
            "this is the newest; that leaves {others}, such as {}",
            next.path().display()
        ));
    }
    Ok(newest)
}

/// The last moment at which the program is known to have been running.
fn last_activity(arena: Arena) -> u64 {
    let ends = arena.records::<Process>().flat_map(|one| [one.started.get(), one.ended.get()]);
    let ends = ends.chain(arena.records::<Turn>().map(|turn| turn.until.get()));
    ends.chain(arena.records::<Account>().map(|account| account.taken_at.get())).max().unwrap_or(0)
}

pub fn run(options: &Recover) -> Result<()> {
    let destination = Destination::check(&options.output)?;
    let debuginfod = options.debuginfod.then(debuginfod::Client::from_environment).transpose()?;
    let live = choose(options)?;
    let (is_in_use, read_at, words) = (live.is_in_use(), now(), live.words()?);
    let Some(arena) = Arena::open(&words) else {
        bail!(
            "{} is not a recording in progress by this release of lockprof",
            live.path().display()
        );
    };
    let header = arena.header();
    let ended = if is_in_use { read_at } else { last_activity(arena).max(header.window_end.get()) };
    let is_mixed = header.window_start.get() != 0 || header.window_end.get() != 0;
    let command = arena.records::<Command>().next().map(|one| arena.bytes(one)).unwrap_or_default();
    let words = command.split_inclusive(|&byte| byte == 0);
    let run = Run {
        command: words.map(|word| names::text(word.strip_suffix(&[0]).unwrap_or(word))).collect(),
        duration_ns: ended.saturating_sub(header.started.get()).min(LONGEST.as_nanos() as u64),
        started_ns: header.date.get(),
        period_ns: header.period.get(),
        cores: super::quota::Throttling::now(std::process::id()).cores,
        host: Origin::here().host,
        warnings: [WARNING].into_iter().chain(is_mixed.then_some(MIXED)).map(Into::into).collect(),
        ..Run::default()
    };
    say(format_args!("recovering the run of {}", shell_words(&run.command)));
    let debug_directories = &options.debug_directories;
    let profile = saving::resolve(
        arena,
        Recording {
            run,
            ended,
            pid: 0,
            is_running: &is_running,
            last_seen: &|_| None,
            debug_directories,
        },
        FileSources::default(),
        debuginfod,
        true,
    )?;
    let output = Output { file: options.output.clone(), to_read: options.output.clone() };
    saving::save(profile, &destination, Earlier::Keep, &output)?;
    if is_in_use || is_running(header.recorder.get() as u32) {
        say("the program is still running, so it can be recovered again later");
    } else if options.tables.is_none() {
        live.remove();
    }
    Ok(())
}
