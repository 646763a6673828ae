//! Keeping a sum small: the same stack in a thousand processes is one sample.
//!
//! Whether a pattern must equal a name or only be in it is not known until every profile has been
//! seen. So threads, locks and contexts are sorted into classes by how well each pattern matches
//! them. The filters treat all members of a class alike, so its first member can represent the
//! rest.

use std::collections::hash_map::Entry;

use lockprof_profile::file::{Account, Metric, Profile, Sample};
use rustc_hash::FxHashMap;

use crate::Measure;
use crate::filters::{self, Filters, MatchQuality};

#[derive(Default)]
struct Classes {
    firsts: FxHashMap<Vec<MatchQuality>, u32>,
    /// For each item so far, the first of its class.
    stand_ins: Vec<u32>,
}

impl Classes {
    /// Classifies the items that are new.
    fn extend<T>(&mut self, items: &[T], mut fits: impl FnMut(&T, &[u32]) -> Vec<MatchQuality>) {
        for (index, item) in items.iter().enumerate().skip(self.stand_ins.len()) {
            let first = self.firsts.entry(fits(item, &self.stand_ins)).or_insert(index as u32);
            self.stand_ins.push(*first);
        }
    }

    fn representative(&self, index: u32) -> u32 {
        self.stand_ins[index as usize]
    }
}

type Key = (i32, u32, [Option<u32>; 3]);

/// Adds `sample` to the one of `samples` that differs from it only in value.
fn accumulate(index: &mut FxHashMap<Key, u32>, samples: &mut Vec<Sample>, sample: Sample) {
    let key = (sample.metric, sample.context, [sample.thread, sample.lock, sample.acquired]);
    match index.entry(key) {
        Entry::Occupied(found) => {
            let sum = &mut samples[*found.get() as usize].value;
            *sum = sum.saturating_add(sample.value);
        }
        Entry::Vacant(place) => {
            place.insert(samples.len() as u32);
            samples.push(sample);
        }
    }
}

fn add_account(sum: &mut Account, one: &Account) {
    sum.longest_wait_ns = sum.longest_wait_ns.max(one.longest_wait_ns);
    sum.waits.resize(sum.waits.len().max(one.waits.len()), 0);
    let counts = [
        (&mut sum.contended, &one.contended),
        (&mut sum.uncontended, &one.uncontended),
        (&mut sum.waiters, &one.waiters),
        (&mut sum.hold_ns, &one.hold_ns),
        (&mut sum.hold_off_cpu_ns, &one.hold_off_cpu_ns),
    ];
    for (sum, &count) in counts.into_iter().chain(sum.waits.iter_mut().zip(&one.waits)) {
        *sum = sum.saturating_add(count);
    }
}

pub struct Folding<'a> {
    filters: &'a Filters,
    threads: Classes,
    locks: Classes,
    contexts: Classes,
    /// How the patterns fit each context that stands in for a class.
    context_fits: FxHashMap<u32, Vec<MatchQuality>>,
    samples: FxHashMap<Key, u32>,
    /// By lock.
    accounts: FxHashMap<u32, usize>,
    pub by_thread: Vec<Sample>,
}

impl<'a> Folding<'a> {
    pub fn new(filters: &'a Filters) -> Self {
        let (threads, locks, contexts, context_fits, samples, accounts, by_thread) =
            Default::default();
        Self { filters, threads, locks, contexts, context_fits, samples, accounts, by_thread }
    }

    fn classify(&mut self, sum: &Profile) {
        let Filters { locks, threads, processes, functions } = self.filters;
        self.threads.extend(&sum.threads, |thread, _| {
            let own = threads.iter().map(|pattern| filters::of_thread(thread, pattern));
            own.chain(processes.iter().map(|one| filters::of_process(sum, thread, one))).collect()
        });
        self.locks.extend(&sum.locks, |lock, _| {
            // `--waits` is a filter too.
            let class = [MatchQuality::None, MatchQuality::Part, MatchQuality::Whole]
                [lock.class() as usize];
            locks.iter().map(|pattern| filters::of_lock(lock, pattern)).chain([class]).collect()
        });
        self.contexts.extend(&sum.contexts, |context, stand_ins| {
            let function = &sum.functions[sum.frames[context.frame as usize].function as usize];
            let above =
                context.parent.map(|parent| &self.context_fits[&stand_ins[parent as usize]]);
            let fit = |(at, pattern): (usize, &String)| {
                filters::of_function(function, pattern)
                    .max(above.map_or(MatchQuality::None, |all| all[at]))
            };
            let fits: Vec<_> = functions.iter().enumerate().map(fit).collect();
            if above != Some(&fits) {
                self.context_fits.insert(stand_ins.len() as u32, fits.clone());
            }
            fits
        });
    }

    /// Adds the values of a profile whose threads, locks and contexts are already in `sum`.
    pub fn add(
        &mut self,
        sum: &mut Profile,
        accounts: impl Iterator<Item = Account>,
        samples: impl Iterator<Item = Sample>,
    ) {
        self.classify(sum);
        for account in accounts {
            match self.accounts.entry(account.lock) {
                Entry::Occupied(found) => add_account(&mut sum.accounts[*found.get()], &account),
                Entry::Vacant(place) => {
                    place.insert(sum.accounts.len());
                    sum.accounts.push(account);
                }
            }
        }
        let mut totals = FxHashMap::default();
        for sample in samples {
            let thread = sample.thread.map(|thread| self.threads.representative(thread));
            accumulate(&mut self.samples, &mut sum.samples, Sample { thread, ..sample });
            use Metric::{Blame, Cause, Held, HeldOuter, Overhead, Suspect, Wait, Work};
            if matches!(
                sample.metric(),
                Blame | Cause | Held | HeldOuter | Overhead | Suspect | Wait | Work
            ) || Measure::Wall.includes(sample.metric())
            {
                let total = Sample {
                    context: self.contexts.representative(sample.context),
                    lock: sample.lock.map(|lock| self.locks.representative(lock)),
                    acquired: None,
                    ..sample
                };
                accumulate(&mut totals, &mut self.by_thread, total);
            }
        }
    }
}
