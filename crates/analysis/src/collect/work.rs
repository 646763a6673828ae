//! The metrics that have no exact total to add up to: samples of running threads, and what sections
//! do.

use std::collections::BTreeMap;

use lockprof_profile::file::{Metric, Sample};
use lockprof_profile::live::{self, Arena};

use super::balance::apportion;
use super::tallies::Tally;
use super::{DROPPED, Indexes, amount};
use crate::builder::Builder;

pub fn write(
    arena: Arena,
    period: u64,
    indexes: &Indexes,
    tallies: &[Tally],
    builder: &mut Builder,
) {
    let (mut sums, is_agentless) = (BTreeMap::new(), super::is_agentless(arena));
    let mut in_kernel = BTreeMap::<u32, Vec<&Tally>>::new();
    for tally in tallies {
        let metric = match tally.metric {
            // The observer's samples give only the proportions of a thread's work.
            live::Metric::Kernel | live::Metric::Work
                if is_agentless || tally.metric == live::Metric::Kernel =>
            {
                in_kernel.entry(tally.thread).or_default().push(tally);
                continue;
            }
            live::Metric::Work => Metric::Work,
            live::Metric::Held => Metric::Held,
            live::Metric::HeldOuter => Metric::HeldOuter,
            live::Metric::Blocked => Metric::Blocked,
            live::Metric::Signals => Metric::Signals,
            live::Metric::Awaits => Metric::Awaits,
            live::Metric::Nests => Metric::Nests,
            live::Metric::Transfers => Metric::Transfers,
            live::Metric::Allocates => Metric::Allocates,
            live::Metric::Threads => Metric::Threads,
            _ => continue,
        };
        let key = (metric as i32, tally.thread, tally.context, indexes.row(tally), tally.acquired);
        *sums.entry(key).or_default() += tally.weight;
    }
    for thread in arena.records::<live::Thread>() {
        let Some(&index) = indexes.threads.get(&thread.id) else { continue };
        let seen = amount(&thread.work) + amount(&thread.not_work);
        let unseen = amount(&thread.cpu).saturating_sub(seen);
        // A perf event drops the samples that fall in the kernel, and those are whole periods.
        let kernel = match live::Sampler::load(&thread.sampler) {
            _ if is_agentless => amount(&thread.in_kernel).min(unseen),
            Some(live::Sampler::Perf) => unseen - unseen % period.max(1),
            _ => 0,
        };
        let calls = in_kernel.remove(&index).unwrap_or_default();
        let placed = if is_agentless { unseen - kernel } else { unseen };
        let shares = apportion(placed, &Vec::from_iter(calls.iter().map(|tally| tally.weight)));
        let unplaced = unseen - shares.iter().sum::<u64>();
        for (tally, ns) in calls.into_iter().zip(shares) {
            *sums.entry((Metric::Work as i32, index, tally.context, None, None)).or_default() += ns;
        }
        for (name, ns) in [
            ("[kernel]", kernel.min(unplaced)),
            ("[unsampled]", unplaced.saturating_sub(kernel)),
            (DROPPED, amount(&thread.dropped_work)),
        ] {
            sums.insert((Metric::Work as i32, index, builder.markers(name, &[]), None, None), ns);
        }
    }
    builder.profile.samples.extend(sums.into_iter().map(
        |((metric, thread, context, lock, acquired), value)| Sample {
            metric,
            context,
            thread: Some(thread),
            lock,
            value,
            acquired,
        },
    ));
}
