//! Finding when each hold began to keep others waiting.
//!
//! The agent knows when a hold ended and how much waiting it caused, but only a bound on its start. The waits for the
//! same lock show how far back that much waiting reaches.

use lockprof_profile::file::{Event, EventKind};
use rustc_hash::FxHashMap;

use super::intervals::Interval;

/// A hold's blame may exceed the waits by this much. It must not reach back to an earlier, unrelated wait for that.
const SLACK_NS: u64 = 1000;

/// From `at` until the next step, `waiters` threads were waiting. `before` is all the waiting until then.
struct Step {
    at: u64,
    waiters: u64,
    before: u128,
}

/// The waiting for one lock, summed over time.
struct Waiting(Vec<Step>);

impl Waiting {
    fn new<'a>(waits: impl Iterator<Item = &'a Event>) -> Self {
        let mut edges = Vec::from_iter(waits.flat_map(|one| [(one.from_ns, 1), (one.to_ns(), -1)]));
        edges.sort_unstable_by_key(|&(at, change): &(u64, i64)| (at, -change));
        let mut steps = vec![Step { at: 0, waiters: 0, before: 0 }];
        for (at, change) in edges {
            let last = &steps[steps.len() - 1];
            let before = last.until(at);
            steps.push(Step { at, waiters: last.waiters.saturating_add_signed(change), before });
        }
        Self(steps)
    }

    fn until(&self, at: u64) -> u128 {
        self.0[self.0.partition_point(|step| step.at <= at) - 1].until(at)
    }

    /// The last moment by which there had been no more waiting than `ns`, if there was more later.
    fn moment_of(&self, ns: u128) -> Option<u64> {
        let step = &self.0[self.0.partition_point(|step| step.before <= ns) - 1];
        Some(step.at + (ns - step.before).checked_div(step.waiters.into())? as u64)
    }
}

impl Step {
    fn until(&self, at: u64) -> u128 {
        self.before + u128::from(self.waiters) * u128::from(at - self.at)
    }
}

/// Afterwards no two holds of one lock overlap.
pub fn trim(all: &mut [Interval]) {
    let mut instances = FxHashMap::<u32, Vec<&mut Interval>>::default();
    for one in all.iter_mut().filter(|one| one.event.lock.is_some()) {
        instances.entry(one.event.instance).or_default().push(one);
    }
    for mut own in instances.into_values() {
        let waiting = Waiting::new(own.iter().map(|one| &one.event).filter(|one| one.is_wait()));
        own.retain(|one| one.event.kind() == EventKind::Hold);
        own.sort_by_key(|hold| hold.event.to_ns());
        let mut released = 0;
        for hold in own {
            let (to, before) = (hold.event.to_ns(), hold.event.length_ns);
            trim_one(&mut hold.event, released, &waiting);
            hold.weight = crate::timeline::part(hold.weight, hold.event.length_ns, before);
            released = to;
        }
    }
}

fn trim_one(hold: &mut Event, last_release: u64, waiting: &Waiting) {
    let (mut from, to) = (hold.from_ns.max(last_release), hold.to_ns());
    let (before, after) = (waiting.until(from), waiting.until(to));
    if hold.is_sampled {
        hold.value_ns = (after - before).min(1 << 54) as u64;
    } else if after > before {
        let blame = hold.value_ns - SLACK_NS.min(hold.value_ns / 16);
        let start = waiting.moment_of(after.saturating_sub(blame.into()).max(before));
        from = start.unwrap_or(from).clamp(from, to);
    }
    (hold.from_ns, hold.length_ns) = (from, to - from);
}

#[test]
fn a_hold_reaches_back_to_its_first_waiter_and_no_further() {
    const MS: u64 = 1_000_000;
    let interval = |kind, from, to, value| {
        let mut new = Interval::new(kind, 0, 0, (from * MS, to * MS));
        (new.event.lock, new.event.value_ns) = (Some(0), value * MS);
        new
    };
    let mut all = [
        interval(EventKind::Hold, 100, 500, 400),
        interval(EventKind::Wait, 150, 160, 10),
        interval(EventKind::Wait, 250, 501, 251),
        interval(EventKind::Wait, 350, 502, 152),
    ];
    trim(&mut all);
    assert_eq!((all[0].event.from_ns / MS, all[0].event.to_ns()), (250, 500 * MS));
}
