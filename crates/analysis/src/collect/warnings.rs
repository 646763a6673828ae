//! The gaps in a recording that its reader must be told of.

use std::collections::{BTreeMap, BTreeSet};

use lockprof_profile::file::{Class, Profile, Sampler};
use lockprof_profile::live::{Arena, Obstacle, Outsider, Process};

use super::Recording;
use crate::names::text;
use crate::symbols::Files;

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

pub fn of(arena: Arena, recording: &Recording, profile: &Profile, files: &[Files]) -> Vec<String> {
    let mut outsiders: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
    for outsider in arena.records::<Outsider>() {
        if let Some(obstacle) = Obstacle::load(&outsider.obstacle) {
            outsiders.entry(obstacle).or_default().insert(text(&arena.bytes(outsider)));
        }
    }
    let mut warnings: Vec<_> = (outsiders.iter())
        .map(|(&why, paths)| {
            format!("{} {}, so its locks were not seen", some_of(paths), obstacle(why))
        })
        .collect();

    let lost = profile.modules.iter().zip(files);
    let lost = lost.filter(|(_, files)| files.module.is_none() && files.debug.is_none());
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
    let unsampled = profile.threads.iter().filter(|thread| thread.sampler() == Sampler::None);
    // A pool that is idle at the end is as it should be.
    let open = profile.open_waits.iter();
    let open = open.filter(|wait| profile.locks[wait.lock as usize].class() != Class::Condition);
    let header = arena.header();
    let counted = [
        (open.count() as u64, "waits that had not ended when their process or the recording did"),
        (running.count() as u64, "processes that ran on after the recording ended"),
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
