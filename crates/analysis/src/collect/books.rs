//! Closing the books: exact totals are shared among sampled contexts, and whatever waiting no
//! holder took is named, so that each lock's blame equals its wait to the nanosecond.

use std::collections::BTreeMap;

use lockprof_profile::file::{self, Metric, Sample};
use lockprof_profile::live::{self, Arena, Entry, Id};
use lockprof_profile::{WAIT_CLASSES, wait_class};
use rustc_hash::FxHashMap;

use super::contexts::Contexts;
use super::locks::Rows;
use super::{Recording, ThreadIndexes, amount};
use crate::builder::Builder;
use crate::symbols::Callee;

/// A tally of the agent's, with its context named.
pub struct Tally {
    id: Id<live::Tally>,
    thread: u32,
    pub metric: live::Metric,
    pub lock: Option<Id<live::Lock>>,
    pub context: u32,
    acquired: Option<u32>,
    pub weight: u64,
}

pub fn tallies(arena: Arena, threads: &ThreadIndexes, contexts: &mut Contexts) -> Vec<Tally> {
    let name = |tally: Entry<live::Tally>| {
        let metric = live::Metric::load(&tally.metric)?;
        let hook = match metric {
            live::Metric::Work => None,
            live::Metric::Blame => Some(Callee::Unlock),
            live::Metric::Wait | live::Metric::Acquire => Some(Callee::Lock),
        };
        Some(Tally {
            id: tally.id,
            thread: *threads.get(&tally.thread.id()?)?,
            metric,
            lock: tally.lock.id(),
            context: contexts.context(tally.node.id()?, hook, tally.acquired.id())?,
            acquired: tally.acquired.id().and_then(|node| contexts.lock_call(node)),
            weight: amount(&tally.weight),
        })
    };
    arena.records().filter_map(name).collect()
}

/// Weights by context and acquiring frame.
type Shares = BTreeMap<(u32, Option<u32>), u64>;

/// One thread's dealings with one row of locks.
#[derive(Default)]
struct Page {
    counts: file::Account,
    wait: u64,
    blame: u64,
    handoff: u64,
    waits: Shares,
    blames: Shares,
    acquisitions: Shares,
    /// A wait that never ended: its context, if it was unwound, and its length.
    open: Option<(Option<u32>, u64)>,
}

/// By lock, then thread.
type Pages = BTreeMap<u32, BTreeMap<u32, Page>>;

fn page(pages: &mut Pages, lock: u32, thread: u32) -> &mut Page {
    pages.entry(lock).or_default().entry(thread).or_insert_with(|| Page {
        counts: file::Account { thread, lock, waits: vec![0; WAIT_CLASSES], ..Default::default() },
        ..Page::default()
    })
}

/// Splits `total` in proportion to `weights`, in whole numbers that add up to it.
fn apportion(total: u64, weights: &[u64]) -> Vec<u64> {
    let sum: u128 = weights.iter().copied().map(u128::from).sum();
    let (mut weighed, mut given) = (0, 0);
    let share = |&weight: &u64| {
        weighed += u128::from(weight);
        let due = (u128::from(total) * weighed).checked_div(sum).unwrap_or(0) as u64;
        due - std::mem::replace(&mut given, due)
    };
    weights.iter().map(share).collect()
}

/// Writes the accounts and samples. Returns how many waits were still open.
pub fn close(
    arena: Arena,
    recording: &Recording,
    threads: &ThreadIndexes,
    locks: &Rows,
    tallies: &[Tally],
    builder: &mut Builder,
) -> usize {
    let mut pages = Pages::new();
    let owners = |account: &live::Account| {
        Some((*locks.get(&account.lock.id()?)?, *threads.get(&account.thread.id()?)?))
    };
    for account in arena.records::<live::Account>() {
        let Some((lock, thread)) = owners(&account) else { continue };
        let page = page(&mut pages, lock, thread);
        page.wait += amount(&account.wait);
        page.blame += amount(&account.blame);
        page.handoff += amount(&account.handoff);
        let counts = &mut page.counts;
        counts.contended += amount(&account.contended);
        counts.uncontended += amount(&account.uncontended);
        counts.waiters += amount(&account.waiters);
        counts.longest_wait_ns = counts.longest_wait_ns.max(amount(&account.longest_wait));
        counts.waits.iter_mut().zip(&account.waits).for_each(|(sum, count)| *sum += amount(count));
    }

    for tally in tallies {
        let Some(&lock) = tally.lock.and_then(|lock| locks.get(&lock)) else { continue };
        let page = page(&mut pages, lock, tally.thread);
        let shares = match tally.metric {
            live::Metric::Wait => &mut page.waits,
            live::Metric::Blame => &mut page.blames,
            live::Metric::Acquire => &mut page.acquisitions,
            live::Metric::Work => continue,
        };
        *shares.entry((tally.context, tally.acquired)).or_default() += tally.weight;
    }

    let mut open_waits = 0;
    let ends = process_ends(arena, recording);
    for thread in arena.records::<live::Thread>().filter(|one| one.waiting_since.get() != 0) {
        let account = thread.waiting_account.id().and_then(|id| arena.get::<live::Account>(id));
        let Some((lock, index)) = account.and_then(|account| owners(&account)) else { continue };
        let end = thread.process.id().and_then(|process| ends.get(&process));
        let ns = end.map_or(0, |end| end.saturating_sub(thread.waiting_since.get()));
        let tally = thread
            .waiting_tally
            .id::<live::Tally>()
            .and_then(|id| tallies.binary_search_by_key(&id.bits(), |tally| tally.id.bits()).ok());
        let page = page(&mut pages, lock, index);
        page.open = Some((tally.map(|index| tallies[index].context), ns));
        page.counts.waits[wait_class(ns)] += 1;
        page.counts.longest_wait_ns = page.counts.longest_wait_ns.max(ns);
        open_waits += 1;
    }

    write_work(arena, recording.run.period_ns, threads, tallies, builder);
    for (lock, pages) in pages {
        write_lock(lock, pages.into_values().collect(), builder);
    }
    builder.profile.samples.retain(|sample| sample.value > 0);
    open_waits
}

/// When each program image ended, where that is known.
fn process_ends(arena: Arena, recording: &Recording) -> FxHashMap<Id<live::Process>, u64> {
    let mut images: Vec<_> = arena.records::<live::Process>().collect();
    images.sort_by_key(|image| (image.pid.get(), image.started.get()));
    let end = |(index, image): (usize, &Entry<live::Process>)| {
        let pid = image.pid.get() as u32;
        let replaced = images.get(index + 1).filter(|next| next.pid.get() == image.pid.get());
        let end = match (image.ended.get(), replaced) {
            (0, Some(next)) => next.started.get(),
            (0, None) if pid == recording.pid || (recording.is_running)(pid) => recording.ended,
            (0, None) => return None,
            (ended, _) => ended,
        };
        Some((image.id, end.min(recording.ended)))
    };
    images.iter().enumerate().filter_map(end).collect()
}

fn write_work(
    arena: Arena,
    period: u64,
    threads: &ThreadIndexes,
    tallies: &[Tally],
    builder: &mut Builder,
) {
    let mut work = BTreeMap::new();
    for tally in tallies.iter().filter(|tally| tally.metric == live::Metric::Work) {
        *work.entry((tally.thread, tally.context)).or_default() += tally.weight;
    }
    for thread in arena.records::<live::Thread>() {
        let Some(&index) = threads.get(&thread.id) else { continue };
        let seen = amount(&thread.work) + amount(&thread.not_work);
        let unseen = amount(&thread.cpu).saturating_sub(seen);
        // A perf event drops the samples that fall in the kernel, and those are whole periods.
        let kernel = match live::Sampler::load(&thread.sampler) {
            Some(live::Sampler::Perf) => unseen - unseen % period.max(1),
            _ => 0,
        };
        for (name, ns) in [("[kernel]", kernel), ("[unsampled]", unseen - kernel)] {
            work.insert((index, builder.markers(name, &[])), ns);
        }
    }
    builder.profile.samples.extend(work.into_iter().map(|((thread, context), value)| Sample {
        metric: Metric::Work as i32,
        context,
        thread: Some(thread),
        value,
        ..Sample::default()
    }));
}

fn write_lock(lock: u32, pages: Vec<Page>, builder: &mut Builder) {
    let wait: u64 = pages.iter().map(|page| page.wait + page.open.map_or(0, |open| open.1)).sum();
    let mut claims: Vec<_> = pages.iter().map(|page| page.blame).collect();
    claims.push(pages.iter().map(|page| page.handoff).sum());
    // Claims can exceed the wait only if a waiter vanished at a time that is not known.
    let claimed = wait.min(claims.iter().sum());
    let mut claims = apportion(claimed, &claims);
    let handoff = claims.pop().unwrap_or(0);

    let sample = |metric: Metric, context, thread, value| Sample {
        metric: metric as i32,
        context,
        thread,
        lock: Some(lock),
        value,
        acquired: None,
    };
    let no_stack = builder.markers("[no stack]", &[]);
    for (page, blame) in pages.into_iter().zip(claims) {
        let thread = Some(page.counts.thread);
        let samples = &mut builder.profile.samples;
        for (metric, total, mut shares) in [
            (Metric::Wait, page.wait, page.waits),
            (Metric::Blame, blame, page.blames),
            (Metric::Acquire, page.counts.uncontended, page.acquisitions),
        ] {
            if shares.values().all(|&weight| weight == 0) {
                shares.insert((no_stack, None), 1);
            }
            let values = apportion(total, &shares.values().copied().collect::<Vec<_>>());
            samples.extend(shares.into_keys().zip(values).map(|((context, acquired), value)| {
                Sample { acquired, ..sample(metric, context, thread, value) }
            }));
        }
        let open = page.open.map(|(context, ns)| (context.unwrap_or(no_stack), ns));
        samples.extend(open.map(|(context, ns)| sample(Metric::Wait, context, thread, ns)));
        builder.profile.accounts.push(page.counts);
    }

    let name = builder.profile.locks[lock as usize].name.clone();
    for (metric, root, value) in [
        (Metric::HandOff, "[hand-off]", handoff),
        (Metric::Unattributed, "[unattributed]", wait - claimed),
    ] {
        if value > 0 {
            let context = builder.markers(root, &[&name]);
            builder.profile.samples.push(sample(metric, context, None, value));
        }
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
