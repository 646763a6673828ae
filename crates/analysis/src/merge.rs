//! Adding profiles up.

use lockprof_profile::file::{Account, Frame, Function, Lock, OpenWait, Profile, Sample};
use rustc_hash::FxHashMap;

use crate::builder::Builder;

/// Threads stay apart. Locks are matched by name and kind, so that a rebuild does not split them.
pub fn merge(mut profiles: Vec<Profile>) -> Profile {
    if profiles.len() == 1 {
        return profiles.remove(0);
    }
    let mut sum = Builder::default();
    let mut locks = FxHashMap::default();
    for profile in profiles {
        add(&mut sum, &mut locks, profile);
    }
    sum.profile
}

/// A lock's name and kind, and how many of its profile's locks had the same before it.
type LockKey = (String, String, usize);

fn add(sum: &mut Builder, known_locks: &mut FxHashMap<LockKey, u32>, part: Profile) {
    let at = |list: &[u32], index: u32| list[index as usize];
    let maybe_at = |list: &[u32], index: Option<u32>| index.map(|index| at(list, index));

    let modules: Vec<_> = part.modules.into_iter().map(|module| sum.module(module)).collect();
    let files: Vec<_> = part.files.into_iter().map(|file| sum.file(file)).collect();
    let functions: Vec<_> = (part.functions.into_iter())
        .map(|old| sum.function(Function { module: maybe_at(&modules, old.module), ..old }))
        .collect();
    let frames: Vec<_> = (part.frames.into_iter())
        .map(|old| {
            let (function, file) = (at(&functions, old.function), maybe_at(&files, old.file));
            sum.frame(Frame { function, file, ..old })
        })
        .collect();
    let mut contexts = Vec::with_capacity(part.contexts.len());
    for old in part.contexts {
        contexts.push(sum.context(maybe_at(&contexts, old.parent), at(&frames, old.frame)));
    }

    let sum = &mut sum.profile;
    let mut namesakes = FxHashMap::default();
    let locks: Vec<_> = (part.locks.into_iter())
        .map(|old| {
            let earlier = namesakes.entry((old.name.clone(), old.kind.clone())).or_insert(0);
            *earlier += 1;
            let key = (old.name.clone(), old.kind.clone(), *earlier - 1);
            let (instances, is_static) = (old.instances, old.module.is_some());
            let index = *known_locks.entry(key).or_insert_with(|| {
                let module = maybe_at(&modules, old.module);
                sum.locks.push(Lock { module, instances: is_static.into(), ..old });
                sum.locks.len() as u32 - 1
            });
            sum.locks[index as usize].instances += if is_static { 0 } else { instances };
            index
        })
        .collect();

    let first_thread = sum.threads.len() as u32;
    sum.runs.extend(part.runs);
    sum.threads.extend(part.threads);
    sum.accounts.extend(part.accounts.into_iter().map(|old| Account {
        thread: first_thread + old.thread,
        lock: at(&locks, old.lock),
        ..old
    }));
    sum.open_waits.extend(part.open_waits.into_iter().map(|old| OpenWait {
        thread: first_thread + old.thread,
        lock: at(&locks, old.lock),
        context: at(&contexts, old.context),
        holder: old.holder.map(|thread| first_thread + thread),
        ..old
    }));
    sum.samples.extend(part.samples.into_iter().map(|old| Sample {
        context: at(&contexts, old.context),
        thread: old.thread.map(|thread| first_thread + thread),
        lock: maybe_at(&locks, old.lock),
        acquired: maybe_at(&frames, old.acquired),
        ..old
    }));
}
