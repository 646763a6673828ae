//! Narrowing a profile to a part of its run, by counting its events again.

use std::collections::BTreeMap;
use std::mem::take;
use std::ops::Range;

use lockprof_profile::file::{Account, Event, EventKind, Metric, Pair, Profile, Sample, Series};
use lockprof_profile::{WAIT_CLASSES, wait_class};
use rustc_hash::FxHashSet;

use super::releases::Holds;
use super::{Buckets, clipped, lacks_holds, missing_waits, part, waits_by_lock};
use crate::builder::Builder;

/// The waiting that a narrowed profile lacks, because the timeline has no events for it.
#[derive(Clone, Copy, Default)]
#[non_exhaustive]
pub struct Missing {
    pub in_run_ns: u64,
    /// An estimate of the part of that which was in the window.
    pub in_window_ns: u64,
}

/// A metric, a context, a thread, a lock, and the frame that took it.
type Key = (i32, u32, Option<u32>, Option<u32>, Option<u32>);

#[derive(Default)]
struct Sums {
    samples: BTreeMap<Key, u64>,
    /// By lock, holder and waiter.
    pairs: BTreeMap<(u32, u32, u32), u64>,
    /// By lock, the waiting for which no hold is known.
    unheld: BTreeMap<u32, u64>,
}

impl Sums {
    fn add(&mut self, metric: Metric, event: &Event, lock: Option<u32>, ns: u64) {
        let key = (metric as i32, event.context, Some(event.thread), lock, event.acquired);
        *self.samples.entry(key).or_default() += ns;
    }

    fn add_wait(&mut self, wait: &Event, lock: u32, holds: &Holds) {
        self.add(Metric::Wait, wait, Some(lock), wait.value_ns);
        let mut left = wait.value_ns;
        for hold in holds.during(wait).filter(|hold| hold.thread != wait.thread) {
            let Some(shared) = clipped(wait, hold.from_ns..hold.to_ns()) else { continue };
            let ns = shared.value_ns.min(left);
            left -= ns;
            self.add(Metric::Blame, hold, Some(lock), ns);
            *self.pairs.entry((lock, hold.context, wait.context)).or_default() += ns;
        }
        *self.unheld.entry(lock).or_default() += left;
    }
}

/// Leaves in `profile`, which has a timeline, only the wait, blame and work within `window`.
pub fn narrow(profile: &mut Profile, window: Range<u64>) -> Missing {
    let lacking = missing_waits(profile);
    let missing = estimate_missing(profile, &lacking, &window);
    let events =
        Vec::from_iter(profile.events().iter().filter_map(|one| clipped(one, window.clone())));
    let (mut sums, holds) = (Sums::default(), Holds::new(&events));
    for event in &events {
        match (event.kind(), event.lock) {
            (EventKind::Work, _) => sums.add(Metric::Work, event, None, event.value_ns),
            (_, Some(lock)) if event.is_wait() => sums.add_wait(event, lock, &holds),
            _ => {}
        }
    }
    add_unsampled_work(profile, &window, &mut sums);
    write_samples(profile, sums);
    profile.accounts = accounts(&events);
    profile.series = series(profile, &events, &window);
    profile.stalls.retain(|one| one.from_ns < window.end && window.start < one.to_ns());
    let open = events.iter().filter(|event| event.kind() == EventKind::OpenWait);
    let open = FxHashSet::from_iter(open.map(|wait| wait.thread));
    profile.open_waits.retain(|wait| open.contains(&wait.thread));
    (profile.orders, profile.chains, profile.predictions, profile.skips) = Default::default();
    for lock in &mut profile.locks {
        // Its holds and its other acquisitions are known only for the whole run.
        if lock.seen_by.is_empty() && !lock.only_waits_seen {
            lock.seen_by = "hook".into();
        }
        lock.only_waits_seen = true;
    }
    profile.timeline.get_or_insert_default().events = events;
    missing
}

/// A lock's series says when its missing waiting was. Without one, that is taken to be even.
fn estimate_missing(profile: &Profile, lacking: &[u64], window: &Range<u64>) -> Missing {
    let duration = crate::runs::duration_ns(profile);
    let in_window = |(lock, &ns): (u32, &u64)| {
        let series = profile.series.iter().find(|one| one.lock == lock).filter(|_| ns > 0);
        let unexplained = series.map(|series| unexplained(profile, series, window));
        match unexplained.filter(|&(_, all)| all > 0) {
            Some((some, all)) => part(ns, some, all),
            None => part(ns, window.end - window.start, duration).min(ns),
        }
    };
    Missing {
        in_run_ns: lacking.iter().sum(),
        in_window_ns: (0..).zip(lacking).map(in_window).sum(),
    }
}

/// What `series` has beyond its lock's events: within `window`, and in all.
fn unexplained(profile: &Profile, series: &Series, window: &Range<u64>) -> (u64, u64) {
    let whole = series.start_ns..series.start_ns + series.bucket_ns * series.wait_ns.len() as u64;
    let mut known = Buckets::new(whole.clone());
    let waits =
        profile.events().iter().filter(|one| one.is_wait() && one.lock == Some(series.lock));
    for wait in waits.filter_map(|wait| clipped(wait, whole.clone())) {
        known.add(wait.from_ns..wait.to_ns(), wait.value_ns);
    }
    let (mut some, mut all) = (0, 0);
    for ((total, known), number) in series.wait_ns.iter().zip(known.values).zip(0..) {
        let (ns, from) = (total.saturating_sub(known), whole.start + number * series.bucket_ns);
        let shared = window.end.min(from + series.bucket_ns).saturating_sub(window.start.max(from));
        (some, all) = (some + part(ns, shared, series.bucket_ns), all + ns);
    }
    (some, all)
}

/// The work of a thread that has no samples in the timeline is taken to be even over its life.
fn add_unsampled_work(profile: &Profile, window: &Range<u64>, sums: &mut Sums) {
    let work = profile.events().iter().filter(|event| event.kind() == EventKind::Work);
    let sampled = FxHashSet::from_iter(work.map(|event| event.thread));
    for sample in profile.samples.iter().filter(|sample| sample.metric() == Metric::Work) {
        let Some(thread) = sample.thread.filter(|one| !sampled.contains(one)) else { continue };
        let life = &profile.threads[thread as usize];
        let shared =
            window.end.min(life.ended_ns).saturating_sub(window.start.max(life.started_ns));
        let ns = part(sample.value, shared, life.ended_ns.saturating_sub(life.started_ns));
        *sums
            .samples
            .entry((sample.metric, sample.context, sample.thread, None, None))
            .or_default() += ns;
    }
}

/// Waiting that has no hold is hand-off and unattributed in the same proportions as in the whole run. If holds may be
/// missing, it is all unattributed.
fn write_samples(profile: &mut Profile, sums: Sums) {
    let lacks_holds = lacks_holds(profile, profile.events());
    let mut ownerless = vec![[0; 2]; profile.locks.len()];
    for sample in take(&mut profile.samples) {
        if let (metric @ (Metric::HandOff | Metric::Unattributed), Some(lock)) =
            (sample.metric(), sample.lock)
        {
            ownerless[lock as usize][usize::from(metric == Metric::Unattributed)] += sample.value;
        }
    }
    let mut builder = Builder::extending(take(profile));
    let mut samples = Vec::from_iter(sums.samples.into_iter().map(
        |((metric, context, thread, lock, acquired), value)| Sample {
            metric,
            context,
            thread,
            lock,
            value,
            acquired,
        },
    ));
    for (lock, ns) in sums.unheld {
        let [handoff, unattributed] = ownerless[lock as usize];
        let free = if lacks_holds[lock as usize] {
            0
        } else {
            part(ns, handoff, handoff + unattributed).min(handoff)
        };
        samples.push(builder.ownerless(Metric::HandOff, lock, free));
        samples.push(builder.ownerless(Metric::Unattributed, lock, ns - free));
    }
    samples.retain(|sample| sample.value > 0);
    let pair = |((lock, holder, waiter), ns)| Pair::new(lock, holder, waiter, ns);
    *profile =
        Profile { samples, pairs: sums.pairs.into_iter().map(pair).collect(), ..builder.profile };
}

/// `events` are in the order of their starts.
fn accounts(events: &[Event]) -> Vec<Account> {
    let (mut accounts, mut ends) = (BTreeMap::new(), BTreeMap::<u32, Vec<u64>>::new());
    for wait in events.iter().filter(|event| event.is_wait() && !event.is_sampled) {
        let Some(lock) = wait.lock else { continue };
        let new = || Account {
            thread: wait.thread,
            lock,
            waits: vec![0; WAIT_CLASSES],
            ..Account::default()
        };
        let account = accounts.entry((lock, wait.thread)).or_insert_with(new);
        let present = ends.entry(wait.instance).or_default();
        present.retain(|&end| end > wait.from_ns);
        present.push(wait.to_ns());
        account.waiters += present.len() as u64;
        account.contended += u64::from(wait.kind() == EventKind::Wait);
        account.waits[wait_class(wait.value_ns)] += 1;
        account.longest_wait_ns = account.longest_wait_ns.max(wait.value_ns);
    }
    accounts.into_values().collect()
}

/// The series of the locks that had one, and that were waited for in `window`.
fn series(profile: &Profile, events: &[Event], window: &Range<u64>) -> Vec<Series> {
    let waits = waits_by_lock(profile);
    let locks = profile.series.iter().map(|one| one.lock).filter(|&lock| waits[lock as usize] > 0);
    let mut all = BTreeMap::from_iter(locks.map(|lock| (lock, Buckets::new(window.clone()))));
    for wait in events.iter().filter(|event| event.is_wait()) {
        if let Some(buckets) = wait.lock.and_then(|lock| all.get_mut(&lock)) {
            buckets.add(wait.from_ns..wait.to_ns(), wait.value_ns);
        }
    }
    all.into_iter().map(|(lock, buckets)| buckets.into_series(lock)).collect()
}
