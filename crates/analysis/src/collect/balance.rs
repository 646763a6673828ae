//! Balancing blame and wait: exact totals are shared among sampled contexts, and waiting that no
//! holder was blamed for becomes hand-off or unattributed, so that each lock's blame equals its
//! wait to the nanosecond.

use std::collections::BTreeMap;

use lockprof_profile::file::{Class, Lock, Metric, OpenWait, Sample};
use lockprof_profile::live::{Account, Arena};

use super::kinds::{Kind, Mechanism};
use super::open_waits::Open;
use super::tallies::Tally;
use super::thread_totals::{Shares, ThreadTotals};
use super::{DROPPED, Indexes, amount};
use crate::builder::Builder;

const NO_STACK: &str = "[no stack]";

/// By lock, then thread.
#[derive(Default)]
struct AllTotals(BTreeMap<u32, BTreeMap<u32, ThreadTotals>>);

impl AllTotals {
    fn get(&mut self, lock: u32, thread: u32) -> &mut ThreadTotals {
        self.0
            .entry(lock)
            .or_default()
            .entry(thread)
            .or_insert_with(|| ThreadTotals::new(lock, thread))
    }
}

/// Splits `total` in proportion to `weights`, in whole numbers that add up to it.
pub fn apportion(total: u64, weights: &[u64]) -> Vec<u64> {
    let sum: u128 = weights.iter().copied().map(u128::from).sum();
    let (mut weighed, mut given) = (0, 0);
    let share = |&weight: &u64| {
        weighed += u128::from(weight);
        let due = (u128::from(total) * weighed).checked_div(sum).unwrap_or(0) as u64;
        due - std::mem::replace(&mut given, due)
    };
    weights.iter().map(share).collect()
}

fn sum(shares: &Shares) -> u64 {
    shares.values().sum()
}

fn divide(total: u64, shares: &Shares) -> impl Iterator<Item = ((u32, Option<u32>), u64)> {
    shares.keys().copied().zip(apportion(total, &Vec::from_iter(shares.values().copied())))
}

/// Writes the accounts, the open waits, and the samples that are about waiting.
pub fn write(
    arena: Arena,
    indexes: &Indexes,
    tallies: &[Tally],
    open: &[Open],
    builder: &mut Builder,
) {
    let (mut threads, dropped) = (AllTotals::default(), builder.markers(DROPPED, &[]));
    for account in arena.records::<Account>() {
        if let Some((lock, thread)) = indexes.owners(&account) {
            threads.get(lock, thread).add_account(&account, dropped);
        }
    }
    for tally in tallies {
        if let Some(lock) = indexes.row(tally) {
            threads.get(lock, tally.thread).add_tally(tally);
        }
    }
    for wait in open {
        threads.get(wait.lock, wait.thread).add_open(wait);
        let &Open { thread, lock, holder, ns: wait_ns, .. } = wait;
        let context = wait.context.unwrap_or_else(|| builder.markers(NO_STACK, &[]));
        builder.profile.open_waits.extend(wait.is_open.then_some(OpenWait {
            thread,
            lock,
            context,
            wait_ns,
            holder,
        }));
    }
    for (lock, threads) in threads.0 {
        let (kind, mut threads) =
            (indexes.locks.kinds[lock as usize], Vec::from_iter(threads.into_values()));
        if kind.mechanism == Mechanism::Signal {
            threads.iter_mut().for_each(ThreadTotals::treat_as_lock);
        }
        if kind.uses_wake_chain() {
            follow_wake_chain(&mut threads);
        }
        blame_short_waits(&mut threads);
        write_lock(lock, kind, amount(&arena.header().period), threads, builder);
    }
    builder.profile.samples.retain(|sample| sample.value > 0);
}

/// Adds a lock that stands for all those of which only the waiting is known.
pub fn write_dropped(value: u64, builder: &mut Builder) {
    if value > 0 {
        let (context, profile) = (builder.markers(DROPPED, &[]), &mut builder.profile);
        let lock = Some(profile.locks.len() as u32);
        profile.locks.push(Lock {
            name: DROPPED.into(),
            kind: "dropped".into(),
            only_waits_seen: true,
            ..Lock::default()
        });
        let sample = |metric: Metric| Sample {
            metric: metric as i32,
            context,
            lock,
            value,
            ..Sample::default()
        };
        profile.samples.extend([Metric::Wait, Metric::Unattributed].map(sample));
    }
}

/// Moves blame from the threads that ended waits to all those that held the lock meanwhile.
fn follow_wake_chain(threads: &mut [ThreadTotals]) {
    let mut weights: Vec<_> = threads.iter().map(|totals| sum(&totals.chained)).collect();
    let chained: u64 = weights.iter().sum();
    if chained == 0 {
        return;
    }
    weights.push(
        threads.iter().map(|totals| sum(&totals.blames)).sum::<u64>().saturating_sub(chained),
    );
    let mut blames = apportion(threads.iter().map(|totals| totals.blame).sum(), &weights);
    threads[0].handoff += blames.pop().unwrap_or(0);
    for (totals, blame) in threads.iter_mut().zip(blames) {
        (totals.blame, totals.blames) = (blame, std::mem::take(&mut totals.chained));
    }
}

/// Shares the blame for the waits that stayed out of the ledger, in proportion to the blame for the
/// short waits that entered it. The blame for holds that stayed out is taken off the hand-off.
fn blame_short_waits(threads: &mut [ThreadTotals]) {
    let all = |field: fn(&ThreadTotals) -> u64| threads.iter().map(field).sum::<u64>();
    let handoff = all(|totals| totals.handoff).saturating_sub(all(|totals| totals.short_blame));
    let total = all(|totals| totals.short_wait);
    let weights: Vec<_> = threads.iter().map(|totals| sum(&totals.short_blames)).collect();
    let parts = apportion(total, &weights);
    threads.iter_mut().for_each(|totals| totals.handoff = 0);
    threads[0].handoff = handoff + total - parts.iter().sum::<u64>();
    for (totals, part) in threads.iter_mut().zip(parts).filter(|&(_, part)| part > 0) {
        let mut blames = Shares::new();
        for (key, ns) in
            divide(totals.blame, &totals.blames).chain(divide(part, &totals.short_blames))
        {
            *blames.entry(key).or_default() += ns;
        }
        (totals.blame, totals.blames) = (totals.blame + part, blames);
    }
}

fn write_lock(
    lock: u32,
    kind: Kind,
    period: u64,
    threads: Vec<ThreadTotals>,
    builder: &mut Builder,
) {
    let wait: u64 = threads.iter().map(ThreadTotals::whole_wait).sum();
    let within_wait = |claims: Vec<u64>| apportion(wait.min(claims.iter().sum()), &claims);
    // Blame and hand-off can exceed the wait only if a waiter vanished at a time that is not known.
    let handoff = threads.iter().map(|totals| totals.handoff).sum();
    let mut claims =
        within_wait(threads.iter().map(|totals| totals.blame).chain([handoff]).collect());
    let unattributed = wait - claims.iter().sum::<u64>();
    let handoff = claims.pop().unwrap_or(0);
    let suspected = within_wait(threads.iter().map(|totals| sum(&totals.suspected)).collect());

    let sample = |metric: Metric, context, thread, value| Sample {
        metric: metric as i32,
        context,
        thread,
        lock: Some(lock),
        value,
        acquired: None,
    };
    let no_stack = builder.markers(NO_STACK, &[]);
    for ((totals, blame), suspected) in threads.into_iter().zip(claims).zip(suspected) {
        let account = totals
            .account(kind.mechanism == Mechanism::Hooked && kind.class == Class::Lock, period);
        let (thread, samples) = (Some(account.thread), &mut builder.profile.samples);
        for (metric, total, mut shares) in [
            (Metric::Wait, totals.wait, totals.waits),
            (Metric::Blame, blame, totals.blames),
            (Metric::Suspect, suspected, totals.suspected),
            (Metric::Acquire, account.uncontended, totals.acquisitions),
        ] {
            if sum(&shares) == 0 {
                shares.insert((no_stack, None), 1);
            }
            samples.extend(divide(total, &shares).map(|((context, acquired), value)| Sample {
                acquired,
                ..sample(metric, context, thread, value)
            }));
        }
        samples.extend(
            totals
                .open
                .into_iter()
                .map(|(context, ns)| sample(Metric::Wait, context.unwrap_or(no_stack), thread, ns)),
        );
        builder.profile.accounts.push(account);
    }

    for (metric, value) in [(Metric::HandOff, handoff), (Metric::Unattributed, unattributed)] {
        let sample = (value > 0).then(|| builder.ownerless(metric, lock, value));
        builder.profile.samples.extend(sample);
    }
}

#[cfg(test)]
proptest::proptest! {
    #![proptest_config(proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    })]

    #[test]
    fn shares_add_up_and_keep_their_proportions(
        total in 0..1u64 << 54,
        weights in proptest::collection::vec(1..1u64 << 54, 1..20),
    ) {
        let shares = apportion(total, &weights);
        proptest::prop_assert_eq!(shares.iter().sum::<u64>(), total);
        let sum: u128 = weights.iter().copied().map(u128::from).sum();
        for (share, weight) in shares.into_iter().zip(weights) {
            let exact = u128::from(total) * u128::from(weight) / sum;
            proptest::prop_assert!(exact.abs_diff(share.into()) <= 1);
        }
    }
}
