//! The gaps in a recording that its reader must be told of.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use lockprof_profile::file::{Class, Profile};
use lockprof_profile::live::{Arena, Gap, GapKind, Obstacle, Outsider, Process, Sampler, Thread};

use super::Recording;
use crate::names::{base_name, text};
use crate::symbols::{Files, package_path};

/// How the warning about open waits begins.
pub const OPEN_WAITS_WARNING: &str =
    "waits that had not ended when their process or the recording did";

/// Says why the agent cannot enter a program, in words that follow the program's name.
pub fn obstacle(obstacle: Obstacle) -> &'static str {
    match obstacle {
        Obstacle::Static => "is statically linked",
        Obstacle::Privileged => "is setuid, setgid or given capabilities",
        Obstacle::Bits32 => "is a 32-bit program",
        Obstacle::OtherProcessor => "is built for another processor",
        Obstacle::Musl => "is linked against musl",
        Obstacle::OutOfReach => "was started as another user or under another root",
        Obstacle::OtherAgent => "is linked with the agent of another release of lockprof",
    }
}

fn some_of(names: &BTreeSet<String>) -> String {
    let first = names.first().map_or("", String::as_str);
    if names.len() == 1 { first.into() } else { format!("{first} (like {} more)", names.len() - 1) }
}

/// What the agent left alone, each with the bytes that say where.
pub fn gaps(arena: Arena) -> impl Iterator<Item = (GapKind, Vec<u8>)> {
    arena
        .records::<Gap>()
        .filter_map(move |gap| Some((GapKind::load(&gap.kind)?, arena.bytes(gap))))
}

/// The other kinds cost only samples. Time that the observer has missed is `[unobserved]`.
pub fn hides_locks(kind: GapKind, arena: Arena) -> bool {
    use GapKind::{
        KeyedThreadStorage, NoWatchpoints, ObserverRefused, OtherNamespace, SignalBlocked,
    };
    kind == ObserverRefused && super::is_agentless(arena)
        || !matches!(
            kind,
            SignalBlocked | KeyedThreadStorage | ObserverRefused | OtherNamespace | NoWatchpoints
        )
}

fn of_gaps(arena: Arena) -> impl Iterator<Item = String> {
    let mut subjects: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
    for (kind, bytes) in gaps(arena) {
        let parts = Vec::from_iter(bytes.split(|&byte| byte == 0).map(text));
        subjects.entry(kind).or_default().insert(parts.join(" has its own "));
    }
    let is_agentless = super::is_agentless(arena);
    subjects.into_iter().map(move |(kind, subjects)| {
        let what = match kind {
            GapKind::OldGlibc => " ran with a glibc older than 2.35, so its locks were not seen",
            GapKind::NoLibc => " does not use the C library, so its locks were not seen",
            GapKind::ForeignThreadPointer => {
                " has threads that glibc does not manage, whose locks and work were not seen"
            }
            GapKind::SignalBlocked => {
                " got a SIGURG while it had that signal blocked, so sampling stopped in that thread"
            }
            GapKind::OwnLockFunction => ", so calls of that function were not seen",
            GapKind::KeyedThreadStorage => " has threads whose stacks are under a protection key, so their work was not sampled",
            GapKind::ShortThreads => " did much of its work in threads that ended before they could be sampled, so their waits were not seen; the agent would see them",
            GapKind::ObserverRefused if is_agentless => " could not be read, so its locks were not seen; that needs the right to trace it (root, or a dumpable process of your own)",
            GapKind::NoWatchpoints if is_agentless => " could not have watchpoints set, so the holders of its locks are unknown; that needs perf events, a free debug register and some locked memory",
            GapKind::ObserverRefused => " could not be observed, so its waits outside the known locks have no class or stack; that needs the right to trace it (root, or a dumpable process and kernel.yama.ptrace_scope of 1 or less)",
            GapKind::OtherNamespace => " ran in another namespace for process ids, so its waits outside the known locks have no class or stack; record it from inside that namespace",
            GapKind::NoWatchpoints => " could not have watchpoints set, so the holders of its own locks are unknown; that needs perf events, a free debug register and some locked memory",
            _ => " was not recorded in full",
        };
        some_of(&subjects) + what
    })
}

/// Without its split debug information, a module still has names and lines, and so looks complete.
fn of_missing_debug_files(module: &str, files: &Files) -> Option<String> {
    let shown = |path: &Path| text(path.as_os_str().as_bytes());
    let missing = files.missing.borrow();
    let units = missing.iter().any(|path| path.extension().is_some_and(|ending| ending == "dwo"));
    let package = match (units, &files.package) {
        (true, None) => format!(", and there is no {}", shown(&package_path(module.as_ref()))),
        (true, Some(other)) => format!(", and {} is from another build", shown(&other.path)),
        (false, _) => String::new(),
    };
    (!missing.is_empty()).then(|| {
        let missing = some_of(&missing.iter().map(|path| shown(path)).collect());
        format!(
            "the debug file {missing} is missing or stale{package}, so functions that were inlined in {} are shown as their callers",
            base_name(module)
        )
    })
}

pub fn of(arena: Arena, recording: &Recording, profile: &Profile, files: &[Files]) -> Vec<String> {
    let mut outsiders: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
    for outsider in arena.records::<Outsider>() {
        if let Some(obstacle) = Obstacle::load(&outsider.obstacle) {
            outsiders.entry(obstacle).or_default().insert(text(&arena.bytes(outsider)));
        }
    }
    let mut warnings: Vec<_> = (outsiders.iter())
        .map(|(&why, paths)| {
            let remedy = if matches!(why, Obstacle::Static | Obstacle::Musl) {
                "; `record --no-agent` samples it from outside"
            } else {
                ""
            };
            format!("{} {}, so its locks were not seen{remedy}", some_of(paths), obstacle(why))
        })
        .collect();
    warnings.extend(of_gaps(arena));

    let modules = profile.modules.iter().zip(files);
    let missing =
        modules.clone().filter_map(|(module, files)| of_missing_debug_files(&module.path, files));
    warnings.extend(BTreeSet::from_iter(missing));
    let lost = modules.filter(|(_, files)| files.module.is_none() && files.debug.is_none());
    let lost: BTreeSet<_> = lost.map(|(module, _)| module.path.clone()).collect();
    if !lost.is_empty() {
        let lost = some_of(&lost);
        warnings.push(format!(
            "{lost} was changed, removed or unreadable, so its frames have no names"
        ));
    }

    let images = arena.records::<Process>().filter(|image| image.is_foreign.get() == 0);
    let pids: BTreeSet<_> = images.map(|image| image.pid.get() as u32).collect();
    let running = pids
        .into_iter()
        .filter(|&pid| recording.pid != 0 && pid != recording.pid && (recording.is_running)(pid));
    let unsampled = arena.records::<Thread>().filter(|thread| {
        Sampler::load(&thread.sampler) == Some(Sampler::None)
            && thread.cpu.get() > recording.run.period_ns
    });
    // A pool that is idle at the end is as it should be.
    let open = profile.open_waits.iter();
    let open = open.filter(|wait| profile.locks[wait.lock as usize].class() != Class::Condition);
    let header = arena.header();
    let counted = [
        (open.count() as u64, OPEN_WAITS_WARNING),
        (
            if super::is_agentless(arena) { 0 } else { running.count() as u64 },
            "processes that ran on after the recording ended",
        ),
        (unsampled.count() as u64, "threads that could not be sampled, whose work has no stack"),
        (
            header.dropped_records.get(),
            "records dropped because the tables or their disk were full, whose time is under [dropped] or missing",
        ),
        (header.unshifted_waits.get(), "waits left unattributed because the ledger was full"),
    ];
    let counted = counted.into_iter().filter(|&(count, _)| count > 0);
    warnings.extend(counted.map(|(count, what)| format!("{what}: {count}")));
    warnings
}
