//! The symptom that a lock's measurements show, where they show one plainly.

use lockprof_profile::file::{Class, Metric, Order};
use rustc_hash::FxHashMap;

use crate::locks::{self, Row, Site};
use crate::{Measure, Selection, fairness};

/// A lock that costs less of all effort needs no remedy.
const NOTABLE_EFFORT: f64 = 0.01;
/// The share of a lock's waiting, or of its hold time, that explains it.
const MOST: f64 = 0.5;
/// The share of a lock's blame for which a holder must have slept.
const NOTABLE_SLEEP: f64 = 0.25;
/// Waking a sleeper takes about this long, so a shorter wait is not a long section's doing.
const LONG_WAIT_NS: u64 = 50_000;
/// With fewer, a share of hand-off says more about one wake-up than about the lock.
const MANY_WAITS: u64 = 50;
/// A starved thread was passed by this many acquisitions for each thread, in one wait this long.
const STARVING_PASSES: u64 = 20;
const STARVING_NS: u64 = 50_000_000;

pub enum Symptom {
    /// Two threads were inside at once, this many times.
    Broken(u64),
    /// The holder sleeps or does I/O in its section, for this long.
    Sleeps {
        holder: Site,
        ns: u64,
    },
    /// The thread and its longest wait.
    Starves(Order),
    /// Holders lose the processor without having asked to.
    Preempted,
    HandOff,
    LongSection(Site),
    /// No holder stands out.
    Crowded,
}

/// By lock.
pub fn symptoms(selection: &Selection, rows: &[Row]) -> FxHashMap<u32, Symptom> {
    let orders = fairness::rows(selection);
    let orders: FxHashMap<_, _> = orders.iter().map(|row| (row.index, row)).collect();
    let mut sleeps: FxHashMap<u32, Vec<Site>> = FxHashMap::default();
    for site in locks::sites(selection, Metric::Blocked) {
        sleeps.entry(site.lock).or_default().push(site);
    }
    let sees_sleep = selection.profile.runs.iter().all(|run| run.sees_risks);
    let mut waits: FxHashMap<u32, u64> = FxHashMap::default();
    for sample in selection.samples_of(Measure::Wait) {
        *waits.entry(sample.lock.unwrap_or(u32::MAX)).or_default() += sample.value;
    }

    let symptom = |row: &Row| {
        let order = orders.get(&row.index);
        if let Some(times @ 1..) = order.map(|order| order.all.exclusion_violations) {
            return Some(Symptom::Broken(times));
        }
        let share = |ns: u64| ns as f64 / row.wait as f64;
        // A filter that leaves part of a lock leaves no ground for a verdict on it.
        if row.lock.class() != Class::Lock
            || waits.get(&row.index) != Some(&row.wait)
            || (row.wait as f64) < NOTABLE_EFFORT * selection.effort.total() as f64
            || share(row.unattributed) > MOST
        {
            return None;
        }
        let sleeper =
            row.holders.iter().take_while(|one| share(one.value) >= NOTABLE_SLEEP).find_map(
                |&holder| {
                    let place = selection.location(holder.frame);
                    let mut sites = sleeps.get(&row.index)?.iter();
                    let ns = sites.find(|site| selection.location(site.frame) == place)?.value;
                    // Each moment of a hold is blamed once for every waiter.
                    let explains =
                        ns as f64 * row.mean_waiters() >= NOTABLE_SLEEP * holder.value as f64;
                    explains.then_some(Symptom::Sleeps { holder, ns })
                },
            );
        let starved = order.and_then(|order| {
            let is_starved = |one: &&&Order| {
                one.longest_wait_ns >= STARVING_NS
                    && one.longest_wait_passed >= STARVING_PASSES * order.threads.len() as u64
            };
            order.threads.iter().filter(is_starved).max_by_key(|one| one.longest_wait_ns)
        });
        let is_frequent = row.wait_count() >= MANY_WAITS;
        let is_off_cpu = row.hold_off_cpu as f64 > MOST * row.hold as f64;
        let first = row.holders.first().filter(|first| share(first.value) >= MOST);
        starved.map(|&&one| Symptom::Starves(one)).or(sleeper).or(match first {
            _ if is_frequent && share(row.handoff) > MOST => Some(Symptom::HandOff),
            _ if is_frequent && is_off_cpu && sees_sleep && !sleeps.contains_key(&row.index) => {
                Some(Symptom::Preempted)
            }
            Some(&first) if row.mean_wait() >= LONG_WAIT_NS => Some(Symptom::LongSection(first)),
            _ if is_frequent => Some(Symptom::Crowded),
            _ => None,
        })
    };
    rows.iter().filter_map(|row| Some((row.index, symptom(row)?))).collect()
}
