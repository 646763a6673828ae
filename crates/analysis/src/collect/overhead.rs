//! The part of work that goes into operating contended locks.
//!
//! | the sample is | the lock is |
//! |---|---|
//! | in a hook, or in the wake of a waiter | the one that the agent names |
//! | in glibc's function for a hooked lock, in its own wake, or in the spinning of a standard library's lock | the one that its callers wait for |
//! | just after an atomic instruction, in a function that waits for or releases a lock with no hook | that one |
//!
//! Cache misses on the data in a section are not overhead, but a fix removes them too. So the samples that may be such
//! misses are noted as well.

use std::collections::BTreeMap;

use lockprof_profile::file::{Class, Metric, Profile, Sample};
use lockprof_profile::live;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Indexes;
use super::balance::apportion;
use super::tallies::Tally;
use crate::roles::Roles;
use crate::symbols::Binary;

/// How many calls above a sample the function that takes its lock may be.
const MAX_DEPTH: usize = 3;

/// A thread and a context.
type Key = (Option<u32>, u32);

/// Whether a function is glibc's own for one of the locks that the agent hooks.
pub fn is_timed_lock_call(name: &str) -> bool {
    let name = name.trim_start_matches('_').trim_start_matches("GI_").trim_start_matches('_');
    ["pthread_mutex_", "pthread_rwlock_", "pthread_spin_", "pthread_cond_", "sem_", "new_sem_"]
        .iter()
        .any(|start| name.starts_with(start))
}

/// For each function that waits for or releases a hooked lock, the lock with the most waiting.
fn hooked_locks(profile: &Profile, roles: &Roles) -> FxHashMap<u32, u32> {
    let mut weights = BTreeMap::<_, u64>::new();
    for sample in
        profile.samples.iter().filter(|one| matches!(one.metric(), Metric::Wait | Metric::Blame))
    {
        if let Some(lock) =
            sample.lock.filter(|&lock| !profile.locks[lock as usize].only_waits_seen)
        {
            *weights.entry((site_function(profile, roles, sample.context), lock)).or_default() +=
                sample.value;
        }
    }
    heaviest(weights)
}

fn site_function(profile: &Profile, roles: &Roles, context: u32) -> u32 {
    profile.frames[profile.contexts[roles.site(profile, context) as usize].frame as usize].function
}

/// For each function, the value that has the largest weight.
fn heaviest<T>(weights: BTreeMap<(u32, T), u64>) -> FxHashMap<u32, T> {
    let mut weights = Vec::from_iter(weights);
    weights.sort_by_key(|&(_, ns)| ns);
    weights.into_iter().map(|(key, _)| key).collect()
}

/// The functions that `context` is in, innermost first, without the inlined ones.
fn functions(profile: &Profile, context: u32) -> impl Iterator<Item = (u32, u32)> {
    let contexts = std::iter::successors(Some(context), |&at| profile.contexts[at as usize].parent);
    let frames =
        contexts.map(|at| (at, profile.frames[profile.contexts[at as usize].frame as usize]));
    frames.filter(|(_, frame)| !frame.inlined).map(|(at, frame)| (at, frame.function))
}

/// For each function that has the code of a lock with no hook, the lock with the most waiting, and whether the function
/// is beneath the one that chose to take it.
fn inline_locks(profile: &Profile, roles: &Roles) -> FxHashMap<u32, (u32, bool)> {
    let mut weights = BTreeMap::<_, u64>::new();
    for sample in
        profile.samples.iter().filter(|one| matches!(one.metric(), Metric::Wait | Metric::Blame))
    {
        let is_inline = |&lock: &u32| {
            let lock = &profile.locks[lock as usize];
            lock.only_waits_seen && lock.class() != Class::Condition
        };
        let Some(lock) = sample.lock.filter(is_inline) else { continue };
        let last =
            functions(profile, roles.site(profile, sample.context)).next().map_or(0, |(at, _)| at);
        for (at, function) in functions(profile, sample.context).take_while(|&(at, _)| at >= last) {
            *weights.entry((function, (lock, at != last))).or_default() += sample.value;
        }
    }
    heaviest(weights)
}

/// For each thread and context, the weights of its samples that were the overhead of each lock, and of all of them.
fn seen_by_agent(
    tallies: &[Tally],
    indexes: &Indexes,
) -> FxHashMap<Key, (BTreeMap<Option<u32>, u64>, u64)> {
    let mut all = FxHashMap::<_, (BTreeMap<_, u64>, u64)>::default();
    for tally in tallies.iter().filter(|tally| tally.metric == live::Metric::Overhead) {
        let (by_lock, _) = all.entry((Some(tally.thread), tally.context)).or_default();
        *by_lock.entry(indexes.row(tally)).or_default() += tally.weight;
    }
    for tally in tallies
        .iter()
        .filter(|tally| matches!(tally.metric, live::Metric::Work | live::Metric::Kernel))
    {
        all.entry((Some(tally.thread), tally.context))
            .and_modify(|(_, whole)| *whole += tally.weight);
    }
    all
}

/// Decodes each function once.
struct Accesses<'a, 'b> {
    profile: &'a Profile,
    binaries: &'a [Binary<'b>],
    /// By module and start.
    by_function: FxHashMap<(u32, u64), Vec<(u64, bool)>>,
}

impl Accesses<'_, '_> {
    /// If the instruction before the sample at `context` uses memory other than the stack, whether it is atomic.
    fn before(&mut self, context: u32) -> Option<bool> {
        let frame = self.profile.frames[self.profile.contexts[context as usize].frame as usize];
        let module = self.profile.functions[frame.function as usize].module?;
        let binary = self.binaries.get(module as usize)?;
        let range = binary.code(frame.address)?.range;
        let all = self
            .by_function
            .entry((module, range.start))
            .or_insert_with(|| binary.after_accesses(range));
        Some(all[all.binary_search_by_key(&frame.address, |&(next, _)| next).ok()?].1)
    }
}

/// Call once the profile has all its work, waiting and wall time. It moves the overhead out of the wall time's computing.
pub fn write(tallies: &[Tally], indexes: &Indexes, binaries: &[Binary], profile: &mut Profile) {
    let (seen, roles) = (seen_by_agent(tallies, indexes), Roles::new(profile));
    let (inline, hooked) = (inline_locks(profile, &roles), hooked_locks(profile, &roles));
    let of_wall = |metric| {
        let samples = profile.samples.iter().filter(|one| one.metric() == metric);
        FxHashMap::from_iter(samples.map(|one| ((one.thread, one.context), one.value)))
    };
    let (in_wall, spinning) = (of_wall(Metric::WallOverhead), of_wall(Metric::WallSpin));
    let mut accesses = Accesses { profile, binaries, by_function: FxHashMap::default() };
    let (mut new, mut to_move) = (Vec::new(), FxHashMap::default());
    for work in profile.samples.iter().filter(|sample| sample.metric() == Metric::Work) {
        let key = (work.thread, work.context);
        let ns = work.value.saturating_sub(spinning.get(&key).copied().unwrap_or(0));
        let lock_within = |depth| {
            functions(profile, work.context)
                .take(depth)
                .find_map(|(_, one)| Some(inline.get(&one)?.0))
        };
        let in_glibc = || {
            let (_, function) = functions(profile, work.context).next()?;
            is_timed_lock_call(&profile.functions[function as usize].name).then_some(())?;
            hooked.get(&site_function(profile, &roles, work.context)).copied()
        };
        let parts = match (seen.get(&key), lock_within(1)) {
            (Some((by_lock, whole)), _) if !in_wall.contains_key(&key) => {
                let mut weights = Vec::from_iter(by_lock.values().copied());
                weights.push(whole.saturating_sub(weights.iter().sum()));
                by_lock.keys().copied().zip(apportion(ns, &weights)).collect()
            }
            _ if in_wall.contains_key(&key) => vec![(lock_within(MAX_DEPTH), ns)],
            _ if in_glibc().is_some() => vec![(in_glibc(), ns)],
            (_, lock @ Some(_)) if accesses.before(work.context) == Some(true) => vec![(lock, ns)],
            _ => {
                // Such a function is a part of the lock's own library, as `malloc` is, so it is mostly section.
                let near = functions(profile, work.context)
                    .take(2)
                    .find_map(|(_, one)| inline.get(&one).filter(|found| found.1));
                if let Some(&(lock, _)) = near.filter(|_| accesses.before(work.context).is_some()) {
                    new.push(Sample {
                        metric: Metric::SharedData as i32,
                        lock: Some(lock),
                        value: ns,
                        ..*work
                    });
                }
                continue;
            }
        };
        // A futex that is a condition is woken in the same way.
        let is_lock = |lock: Option<u32>| {
            lock.is_none_or(|lock| profile.locks[lock as usize].class() != Class::Condition)
        };
        for (lock, value) in parts.into_iter().filter(|&(lock, ns)| ns > 0 && is_lock(lock)) {
            new.push(Sample { metric: Metric::Overhead as i32, lock, value, ..*work });
            *to_move.entry(key).or_insert(0) += value;
        }
    }
    let has_overhead = FxHashSet::from_iter(new.iter().filter_map(|sample| sample.lock));
    for held in profile.samples.iter().filter(|one| {
        one.metric() == Metric::Held && !to_move.contains_key(&(one.thread, one.context))
    }) {
        if held.lock.is_some_and(|lock| has_overhead.contains(&lock))
            && accesses.before(held.context).is_some()
        {
            new.push(Sample { metric: Metric::SharedData as i32, acquired: None, ..*held });
        }
    }
    for sample in profile.samples.iter_mut().filter(|sample| sample.metric() == Metric::WallCompute)
    {
        if let Some(value) =
            to_move.get(&(sample.thread, sample.context)).map(|&ns| sample.value.min(ns))
        {
            sample.value -= value;
            new.push(Sample { metric: Metric::WallOverhead as i32, value, ..*sample });
        }
    }
    profile.samples.extend(new);
    profile.samples.retain(|sample| sample.value > 0);
}
