//! Telling a stall from a steady cost.
//!
//! A *delay* is one hold for which others waited. Where holds are not all seen, one wait is a delay too. A thread that
//! starves while a hooked lock changes hands is none. A lock's longest delays are stalls if the delays that are
//! anywhere near that long take up little of the run.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use lockprof_profile::file::{Event, EventKind, Profile, Stall};
use rustc_hash::FxHashSet;

use super::intervals::Interval;
use super::largest_of_each_class;
use crate::timeline::{MAX_STALLS, clipped};

const SHORTEST_NS: u64 = 50_000_000;
/// Delays are alike if one is at most this many times as long as the other.
const ALIKE: u64 = 4;
/// Up to this many delays may take up a quarter of the run. More may take up a twentieth.
const FEW: usize = 3;
const LISTED_PER_LOCK: usize = 4;

/// Delays that overlap.
struct Cluster<'a> {
    longest: &'a Event,
    from: u64,
    to: u64,
    /// The part of the run that it stands for.
    weight: u64,
}

pub fn find(all: &[Interval], duration_ns: u64, profile: &Profile) -> Vec<Stall> {
    let mut by_lock = BTreeMap::<u32, Vec<&Interval>>::new();
    for one in all {
        one.event.lock.inspect(|&lock| by_lock.entry(lock).or_default().push(one));
    }
    let stalls = by_lock.into_iter().flat_map(|(lock, own)| of_lock(lock, &own, duration_ns));
    largest_of_each_class(profile, stalls.collect(), MAX_STALLS, |one| (one.lock, one.length_ns))
}

fn of_lock(lock: u32, own: &[&Interval], duration_ns: u64) -> Vec<Stall> {
    let mut clusters = clusters(delays(own));
    let covered = clusters.iter().map(|one| one.weight).fold(0, u64::saturating_add);
    if covered > duration_ns / if clusters.len() <= FEW { 4 } else { 20 } {
        return Vec::new();
    }
    clusters.retain(|one| one.longest.length_ns >= SHORTEST_NS);
    clusters.sort_by_key(|one| Reverse(one.longest.length_ns));
    let listed = clusters.iter().take(LISTED_PER_LOCK).filter_map(|one| describe(one.longest, own));
    let counted = listed.map(|mut stall| {
        (stall.lock, stall.count) = (lock, clusters.len() as u64);
        stall
    });
    counted.collect()
}

/// The lock's longest delay and those like it, if it is long enough to be a stall.
fn delays<'a>(own: &[&'a Interval]) -> Vec<&'a Interval> {
    let holds = own.iter().filter(|one| one.event.kind() == EventKind::Hold);
    let with_holds = FxHashSet::from_iter(holds.map(|hold| hold.event.instance));
    let is_delay = |one: &&Interval| match one.event.kind() {
        EventKind::Hold => true,
        EventKind::Wait if one.event.is_sampled => one.is_measured,
        EventKind::Wait => !with_holds.contains(&one.event.instance),
        _ => false,
    };
    let mut delays = Vec::from_iter(own.iter().copied().filter(is_delay));
    let longest = delays.iter().map(|one| one.event.length_ns).max().unwrap_or(0);
    delays.retain(|one| longest >= SHORTEST_NS && one.event.length_ns >= longest / ALIKE);
    delays.sort_by_key(|one| one.event.from_ns);
    delays
}

fn clusters(delays: Vec<&Interval>) -> Vec<Cluster<'_>> {
    let mut clusters = Vec::<Cluster>::new();
    for Interval { event, weight, .. } in delays {
        match clusters.last_mut().filter(|last| event.from_ns < last.to) {
            Some(last) => {
                last.to = last.to.max(event.to_ns());
                last.weight = last.weight.max(*weight).max(last.to - last.from);
                if event.length_ns > last.longest.length_ns {
                    last.longest = event;
                }
            }
            None => {
                let (from, to) = (event.from_ns, event.to_ns());
                clusters.push(Cluster { longest: event, from, to, weight: *weight });
            }
        }
    }
    clusters
}

/// Finds the waiters and the holder of `delay`.
fn describe(delay: &Event, own: &[&Interval]) -> Option<Stall> {
    let same_lock = own.iter().map(|one| &one.event).filter(|one| one.instance == delay.instance);
    let during = same_lock.filter_map(|one| clipped(one, delay.from_ns..delay.to_ns()));
    let (waits, holds): (Vec<_>, Vec<_>) = during.partition(Event::is_wait);
    // The short holds at the end of a long wait did not cause it.
    let hold = holds.iter().max_by_key(|hold| hold.length_ns);
    let hold = hold.filter(|hold| hold.length_ns >= delay.length_ns / ALIKE);

    let mut stall = Stall::default();
    (stall.from_ns, stall.length_ns) = (delay.from_ns, delay.length_ns);
    stall.is_sampled = delay.is_sampled;
    stall.waiter = waits.iter().max_by_key(|wait| wait.length_ns)?.context;
    let others = waits.iter().filter(|wait| hold.is_none_or(|hold| hold.thread != wait.thread));
    stall.waiters = FxHashSet::from_iter(others.map(|wait| wait.thread)).len().max(1) as u64;
    stall.wait_ns = waits.iter().map(|wait| wait.length_ns).fold(0, u64::saturating_add);
    (stall.holder, stall.release) = hold.map(|hold| (hold.thread, hold.context)).unzip();
    stall.acquired = hold.and_then(|hold| hold.acquired);
    Some(stall)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: u64 = 1_000_000;

    /// The starts of the stalls in a run of 20 s with these holds, each of which has a waiter.
    fn stalls(holds: impl Iterator<Item = (u64, u64)>) -> Vec<u64> {
        let all = Vec::from_iter(holds.flat_map(|(from, ms)| {
            let times = (from * MS, (from + ms) * MS);
            [
                Interval::new(EventKind::Hold, 0, 0, times),
                Interval::new(EventKind::Wait, 1, 0, times),
            ]
        }));
        let found = of_lock(0, &Vec::from_iter(&all), 20_000 * MS);
        found.iter().map(|stall| stall.from_ns / MS).collect()
    }

    #[test]
    fn a_rare_long_hold_is_a_stall_whatever_the_background() {
        let busy =
            (0..2000).map(|step| (step * 10, 10)).filter(|one| !(7000..7200).contains(&one.0));
        assert_eq!(stalls(busy.chain([(7000, 200)])), [7000]);
        assert_eq!(stalls([(1000, 150), (9000, 300)].into_iter()), [9000, 1000]);
    }

    #[test]
    fn frequent_long_holds_and_rare_short_ones_are_not() {
        assert_eq!(stalls((0..20).map(|step| (step * 1000, 200))), [0; 0]);
        assert_eq!(stalls([(0, 15_000)].into_iter()), [0; 0]);
        assert_eq!(stalls([(5000, 40)].into_iter()), [0; 0]);
    }
}
