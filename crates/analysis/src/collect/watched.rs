//! What the observer's watchpoints saw, and the blame that follows from it.

use std::collections::BTreeMap;

use lockprof_profile::file::{Metric, Pair, Sample};
use lockprof_profile::live::{self, Arena, Finding, Id, Polled};
use rustc_hash::{FxHashMap, FxHashSet};

use super::balance::apportion;
use super::contexts::Contexts;
use super::kinds::Evidence;
use super::{ThreadIndexes, amount};
use crate::builder::Builder;
use crate::libraries;
use crate::roles::Roles;
use crate::symbols::Place;

/// Samples stand for all of a lock's waiting if there are this many, or if they cover this part of it.
const ENOUGH: (f64, f64) = (16.0, 0.25);
/// Holds that are too short to compare are attributed only if this share of the samples is in one function.
const NEARLY_ALL: f64 = 0.9;

pub struct Word {
    pub variable: Option<Place>,
    pub evidence: Evidence,
}

#[derive(Clone, Copy)]
pub struct Watched {
    pub id: Id<live::Watched>,
    pub word: Id<Polled>,
    pub waiter: u32,
    finding: Finding,
    /// A thread and a context.
    pub release: Option<(u32, u32)>,
    pub weight: u64,
    samples: u64,
    is_queue_node: bool,
}

pub struct Watches {
    pub words: FxHashMap<Id<Polled>, Word>,
    pub all: Vec<Watched>,
}

pub fn read(arena: Arena, threads: &ThreadIndexes, contexts: &mut Contexts) -> Watches {
    let words = FxHashMap::from_iter(arena.records::<Polled>().map(|record| {
        let mut evidence = Evidence::default();
        evidence.add(&record.like_lock, &record.unlike_lock);
        (record.id, Word { variable: contexts.place(&record.module, &record.address), evidence })
    }));
    let all = arena.records::<live::Watched>().filter_map(|record| {
        let mut context = |node: &live::Word| contexts.context(node.id()?, None, None);
        Some(Watched {
            id: record.id,
            is_queue_node: arena.get(record.word.id::<Polled>()?)?.is_queue_node.get() != 0,
            word: record.word.id().filter(|word| words.contains_key(word))?,
            waiter: context(&record.waiter)?,
            finding: Finding::load(&record.finding)?,
            release: record
                .holder
                .id()
                .and_then(|thread| threads.get(&thread).copied())
                .zip(context(&record.release)),
            weight: amount(&record.weight),
            samples: amount(&record.samples),
        })
    });
    let mut all = Vec::from_iter(all);
    // A thread that takes one of the C library's read-write locks stores to the word, as a release does.
    let profile = &contexts.builder.profile;
    let is_taking = |(_, context)| libraries::takes_posix_lock(profile, context);
    for one in all
        .iter_mut()
        .filter(|one| one.finding != Finding::StillHeld && one.release.is_some_and(is_taking))
    {
        (one.finding, one.release) = (Finding::Free, None);
    }
    Watches { all, words }
}

/// Divides the `wait` for `lock` among its holders, in proportion to these samples.
pub fn blame(builder: &mut Builder, roles: &Roles, lock: u32, wait: u64, samples: &[Watched]) {
    let profile = &builder.profile;
    let mut by_function = FxHashMap::<u32, u64>::default();
    for (one, (_, context)) in samples.iter().filter_map(|one| Some((one, one.release?))) {
        let frame = profile.contexts[roles.site(profile, context) as usize].frame;
        *by_function.entry(profile.frames[frame as usize].function).or_default() += one.weight;
    }
    let (largest, held) =
        (by_function.values().max().copied().unwrap_or(0), by_function.values().sum::<u64>());
    let is_clear = largest as f64 >= NEARLY_ALL * held as f64;

    // A queue's node is released by the thread just ahead. Among three threads or more, that one may have been waiting too.
    let in_nodes =
        samples.iter().filter(|one| one.is_queue_node).map(|one| one.weight).sum::<u64>();
    let threads = FxHashSet::from_iter(samples.iter().filter_map(|one| Some(one.release?.0)));
    // The release itself is often in a function that all the holders share.
    let callers = FxHashSet::from_iter(samples.iter().filter_map(|one| {
        let site = profile.contexts[roles.site(profile, one.release?.1) as usize];
        Some((site.frame, site.parent.map(|parent| profile.contexts[parent as usize].frame)))
    }));
    let may_be_waiters = 2 * in_nodes > held && threads.len() > 2 && callers.len() > 1;

    let (mut shares, mut pairs) = (BTreeMap::<_, u64>::new(), BTreeMap::<_, u64>::new());
    for one in samples {
        let key = match (one.finding, one.release) {
            (Finding::Free, _) => (Metric::HandOff as i32, None),
            (finding, release @ Some(_))
                if (matches!(finding, Finding::Held | Finding::StillHeld) || is_clear)
                    && !may_be_waiters =>
            {
                (Metric::Blame as i32, release)
            }
            _ => (Metric::Unattributed as i32, None),
        };
        *shares.entry(key).or_default() += one.weight;
        if let (_, Some((_, release))) = key {
            let sites = [release, one.waiter].map(|context| roles.site(profile, context));
            *pairs.entry(sites).or_default() += one.weight;
        }
    }
    let pair =
        |([holder, waiter], weight): ([u32; 2], u64)| Pair::new(lock, holder, waiter, weight);
    builder.profile.pairs.extend(pairs.into_iter().map(pair));
    let (count, weights) = (
        samples.iter().map(|one| one.samples).sum::<u64>(),
        Vec::from_iter(shares.values().copied()),
    );
    let covered = (count as f64 / ENOUGH.0)
        .max(weights.iter().sum::<u64>() as f64 / ENOUGH.1 / wait.max(1) as f64);
    let parts = apportion(((wait as f64 * covered) as u64).min(wait), &weights);
    let rest = ((Metric::Unattributed as i32, None), wait - parts.iter().sum::<u64>());
    for ((metric, release), value) in
        shares.into_keys().zip(parts).chain([rest]).filter(|&(_, ns)| ns > 0)
    {
        let sample = match release {
            Some((thread, context)) => Sample {
                metric,
                context,
                thread: Some(thread),
                lock: Some(lock),
                value,
                acquired: None,
            },
            None => builder.ownerless(
                Metric::try_from(metric).unwrap_or(Metric::Unattributed),
                lock,
                value,
            ),
        };
        builder.profile.samples.push(sample);
    }
}
