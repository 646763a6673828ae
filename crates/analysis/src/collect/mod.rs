//! From the live tables to a profile that needs none of the program's files.

mod balance;
mod causes;
mod conditions;
mod contexts;
mod grouping;
mod kinds;
mod locks;
mod loops;
mod open_waits;
mod order;
mod overhead;
mod runtimes;
mod sleeps;
mod tallies;
mod thread_totals;
mod timeline;
mod unhooked;
mod uses;
mod wall;
mod warnings;
mod watched;
mod window;
mod work;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use lockprof_profile::file::{self, Profile, Run};
use lockprof_profile::live::{self, Arena, GapKind, Id, Word};
use rustc_hash::{FxHashMap, FxHashSet};

pub(crate) use balance::apportion;
pub use warnings::{OPEN_WAITS_WARNING, obstacle};
pub use window::{subtract, subtracted_records};

use crate::builder::Builder;
use crate::names::text;
pub use crate::symbols::{Artifact, Download, FileSources, debuginfod_cache, is_file_for};
use crate::symbols::{Binary, Finder, Identity, Stamp};
use contexts::Contexts;

/// What only the recorder process knows.
pub struct Recording<'a> {
    pub run: Run,
    /// `CLOCK_MONOTONIC` when the recording ended.
    pub ended: u64,
    /// The process that the recorder started, which lasted until then. Zero if unknown.
    pub pid: u32,
    pub is_running: &'a dyn Fn(u32) -> bool,
    /// When a process that has gone was last seen running.
    pub last_seen: &'a dyn Fn(u32) -> Option<u64>,
    /// Where to look for separate debug files, besides the usual places.
    pub debug_directories: &'a [PathBuf],
}

/// Stands for the contexts, or the locks, for which the live tables had no room.
const DROPPED: &str = "[dropped]";

/// A count or time from the live tables. The program can overwrite them, so absurd ones are zero.
fn amount(word: &Word) -> u64 {
    Some(word.get()).filter(|&amount| amount < 1 << 54).unwrap_or(0)
}

fn is_agentless(arena: Arena) -> bool {
    arena.header().is_agentless.get() != 0
}

pub fn collect(arena: Arena, recording: Recording) -> Profile {
    collect_with_progress(arena, recording, &|_, _| {})
}

/// Tells `progress` how many stacks have been named, and how many there are.
pub fn collect_with_progress(
    arena: Arena,
    recording: Recording,
    progress: &dyn Fn(u64, u64),
) -> Profile {
    collect_from(arena, recording, FileSources::default(), progress)
}

/// As [`collect_with_progress`], with more places in which to find the program's files.
pub fn collect_from(
    arena: Arena,
    recording: Recording,
    sources: FileSources,
    progress: &dyn Fn(u64, u64),
) -> Profile {
    let (identities, modules) = modules(arena);
    let finder = Finder::new(sources, recording.debug_directories);
    let files: Vec<_> = identities.iter().map(|module| finder.find(module)).collect();
    let mut builder = Builder::default();
    let mut binaries = Vec::new();
    for (identity, files) in identities.iter().zip(&files) {
        let path = text(identity.path.as_os_str().as_bytes());
        binaries.push(Binary::new(&path, files));
        // Not interned, so that a binary's index is its module's.
        builder.profile.modules.push(file::Module { path, build_id: identity.build_id.clone() });
    }

    let threads = threads(arena, &recording, &mut builder.profile);
    let mut contexts = Contexts::new(arena, &binaries, modules, builder);
    let tallies = tallies::read(arena, &threads, &mut contexts, progress);
    let locks = locks::rows(arena, &tallies, &mut contexts, &recording.run);
    let mut indexes = Indexes { threads, locks };
    let sleeps = sleeps::read(arena, &indexes.threads, &mut contexts);
    let watches = watched::read(arena, &indexes.threads, &mut contexts);
    let (loops, mut builder) = (loops::Loops::read(arena, &contexts), contexts.builder);
    work::write(arena, recording.run.period_ns, &indexes, &tallies, &mut builder);
    let open = open_waits::find(arena, &recording, &indexes, &tallies);
    balance::write(arena, &indexes, &tallies, &open, &mut builder);
    if arena.header().is_observed.get() != 0 {
        let (recording, threads, tallies) = (&recording, &indexes.threads, &tallies);
        let (binaries, sleeps, loops, watches) = (&binaries, &sleeps, &loops, &watches);
        wall::write(
            &wall::Inputs { arena, recording, threads, tallies, sleeps, binaries, loops },
            &mut builder,
        );
        let lacks_watchpoints =
            warnings::gaps(arena).any(|(kind, _)| kind == GapKind::NoWatchpoints);
        let inputs = unhooked::Inputs { binaries, loops, sleeps, watches, lacks_watchpoints };
        unhooked::write(&inputs, &mut indexes.locks, &mut builder);
        if is_agentless(arena) {
            conditions::write(&mut indexes.locks, &mut builder);
        }
    }
    balance::write_dropped(amount(&arena.header().dropped_wait), &mut builder);
    overhead::write(&tallies, &indexes, &binaries, &mut builder.profile);
    let (tallies, sleeps, watches, open) = (&tallies, &sleeps, &watches, &open);
    let (indexes, ended) = (&indexes, recording.ended);
    let inputs = causes::Inputs { arena, indexes, tallies, sleeps, watches, open, ended };
    causes::write(&inputs, &mut builder);
    timeline::write(&inputs, recording.run.duration_ns, &mut builder);

    let mut profile = builder.profile;
    if !sources.for_names_only {
        crate::loops::find(&binaries, &mut profile);
        profile.sources = crate::sources::fingerprints(&profile);
    }
    let unseen_locks =
        runtimes::warnings(profile.modules.iter().map(|module| &*module.path).zip(&binaries));
    let incomplete = !unseen_locks.is_empty()
        || arena.records::<live::Outsider>().next().is_some()
        || warnings::gaps(arena).any(|(kind, _)| warnings::hides_locks(kind, arena))
        || arena.header().dropped_records.get() > 0;
    let gaps = warnings::of(arena, &recording, &profile, &files);
    let warnings = [recording.run.warnings.clone(), unseen_locks, gaps].concat();
    // The recorder knows the quota and its own affinity, and the observer knows the program's.
    let limits = [recording.run.cores, amount(&arena.header().processors) as f64];
    let cores = limits.into_iter().filter(|&cores| cores > 0.0).reduce(f64::min).unwrap_or(0.0);
    let mut run = Run {
        warnings,
        incomplete,
        sees_risks: true,
        has_causes: true,
        has_skips: true,
        is_agentless: is_agentless(arena),
        cores,
        ..recording.run
    };
    profile.orders = order::read(arena, indexes, &mut run, recording.ended);
    timeline::warn(&profile, &mut run);
    profile.runs.push(run);
    if profile.check().is_ok() {
        crate::speedup::predict(&mut profile);
    }
    profile
}

/// The distinct modules that have a frame or a lock, and which of them each record stands for.
fn modules(arena: Arena) -> (Vec<Identity>, FxHashMap<Id<live::Module>, usize>) {
    let (mut distinct, mut indexes) = (Vec::new(), FxHashMap::default());
    let frames = arena.records::<live::Node>().map(|node| node.module.get());
    let locks = arena.records::<live::Lock>().map(|lock| lock.module.get());
    let words = arena.records::<live::Sleep>().map(|sleep| sleep.word_module.get());
    let polled = arena.records::<live::Polled>().map(|word| word.module.get());
    let loops = arena.records::<live::Loop>().map(|polling| polling.module.get());
    let used: FxHashSet<_> = frames.chain(locks).chain(words).chain(polled).chain(loops).collect();
    let files: FxHashMap<_, _> =
        arena.records::<live::ModuleFile>().map(|file| (file.module.get(), file)).collect();
    let records = arena.records::<live::Module>().filter(|one| used.contains(&one.id.bits()));
    let mut records = Vec::from_iter(records);
    records.sort_by_key(|module| module.by_observer.get());
    let by_record = records.into_iter().filter_map(|module| {
        let bytes = arena.bytes(module);
        let (build_id, path) = bytes.split_at_checked(module.build_id_length.get() as usize)?;
        let identity = Identity {
            path: OsStr::from_bytes(path).into(),
            build_id: build_id.into(),
            stamp: files.get(&module.id.bits()).map(|file| Stamp {
                inode: file.inode.get(),
                size: module.size.get(),
                modified: (module.modified.get(), file.modified_ns.get()),
            }),
        };
        // The agent and the observer may know one file by two paths.
        let path = identity.stamp.map_or(identity.path.clone(), |_| PathBuf::new());
        let index = indexes.entry(Identity { path, ..identity.clone() }).or_insert_with(|| {
            distinct.push(identity);
            distinct.len() - 1
        });
        Some((module.id, *index))
    });
    let by_record = by_record.collect();
    (distinct, by_record)
}

type ThreadIndexes = FxHashMap<Id<live::Thread>, u32>;

/// Where the agent's records of threads and locks went in the profile.
struct Indexes {
    threads: ThreadIndexes,
    locks: locks::Rows,
}

impl Indexes {
    /// An account's lock and thread.
    fn owners(&self, account: &live::Account) -> Option<(u32, u32)> {
        Some((
            *self.locks.by_record.get(&account.lock.id()?)?,
            *self.threads.get(&account.thread.id()?)?,
        ))
    }

    fn row(&self, tally: &tallies::Tally) -> Option<u32> {
        self.locks.by_record.get(&tally.lock?).copied()
    }
}

fn threads(arena: Arena, recording: &Recording, profile: &mut Profile) -> ThreadIndexes {
    let (duration, ends) = (recording.run.duration_ns, open_waits::process_ends(arena, recording));
    let in_run =
        |at: u64| at.saturating_sub(recording.ended.saturating_sub(duration)).min(duration);
    let mut indexes = ThreadIndexes::default();
    for thread in arena.records::<live::Thread>() {
        let Some(process) = thread.process.id::<live::Process>().and_then(|id| arena.get(id))
        else {
            continue;
        };
        let name = thread.name.iter().flat_map(|word| word.get().to_le_bytes());
        indexes.insert(thread.id, profile.threads.len() as u32);
        profile.threads.push(file::Thread {
            pid: process.pid.get() as u32,
            tid: thread.tid.get() as u32,
            name: text(&name.take_while(|&byte| byte != 0).collect::<Vec<_>>()),
            process: text(&arena.bytes(process)),
            count: amount(&thread.count),
            sampler: match live::Sampler::load(&thread.sampler) {
                Some(live::Sampler::Perf) => file::Sampler::Perf,
                Some(live::Sampler::Timer) => file::Sampler::Timer,
                _ => file::Sampler::None,
            } as i32,
            run: 0,
            started_ns: in_run(thread.first_started.get()),
            ended_ns: match (thread.started.get(), thread.last_ended.get()) {
                (0, ended @ 1..) => in_run(ended).max(1),
                _ => ends.get(&process.id).map_or(duration, |&end| in_run(end).max(1)),
            },
        });
    }
    indexes
}
