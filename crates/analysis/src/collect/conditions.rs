//! Recognising the waits for conditions, and the joins, in a program that had no agent to time them.

use std::collections::BTreeMap;

use lockprof_profile::file::{Class, Metric, Sample};
use rustc_hash::FxHashMap;

use super::grouping;
use super::kinds::{self, Kind, Mechanism};
use super::locks::Rows;
use crate::builder::Builder;
use crate::libraries::{self, Purpose};
use crate::roles::Roles;
use crate::time::JOINS;

/// Call once the locks have been recognised, so that one which is built on a condition is a lock.
pub fn write(rows: &mut Rows, builder: &mut Builder) {
    let (roles, mut waits) = (Roles::new(&builder.profile), BTreeMap::<_, u64>::new());
    let (mut known, mut joins) = (FxHashMap::default(), FxHashMap::default());
    for index in 0..builder.profile.samples.len() {
        let sample = builder.profile.samples[index];
        if sample.metric() != Metric::WallUnknownLock {
            continue;
        }
        let code = builder.above_marker(sample.context);
        let (purpose, row) = *known.entry(code).or_insert_with(|| {
            let profile = &mut builder.profile;
            let by_runtime = || {
                Some(kinds::of_futex(profile, &roles, code, 0).0)
                    .filter(|kind| kind.class == Class::Condition)
            };
            let purpose = libraries::purpose(profile, code)
                .or_else(|| Some(Purpose::Condition(by_runtime()?.name)));
            let Some(Purpose::Condition(name)) = purpose else { return (purpose, None) };
            let kind = Kind { seen_by: "name", ..Kind::condition(name, Mechanism::Unseen) };
            let name = format!("{name} in {}", grouping::place(profile, &roles, code));
            (purpose, Some(rows.find_or_add(profile, name, kind, None)))
        });
        if let Some(row) = row {
            *waits.entry((row, sample.thread, code)).or_default() += sample.value;
            builder.profile.samples[index].set_metric(Metric::WallCondition);
        } else if purpose == Some(Purpose::Join) {
            joins.insert(sample.context, builder.beneath(code, JOINS[0]));
            builder.profile.samples[index].set_metric(Metric::WallOther);
        }
    }
    for sample in &mut builder.profile.samples {
        sample.context = joins.get(&sample.context).copied().unwrap_or(sample.context);
    }
    let mut totals = BTreeMap::<_, u64>::new();
    for ((lock, thread, context), value) in waits {
        *totals.entry(lock).or_default() += value;
        builder.profile.samples.push(Sample {
            metric: Metric::Wait as i32,
            context,
            thread,
            lock: Some(lock),
            value,
            acquired: None,
        });
    }
    for (lock, wait) in totals {
        builder.profile.locks[lock as usize].is_sampled = true;
        let unattributed = builder.ownerless(Metric::Unattributed, lock, wait);
        builder.profile.samples.push(unattributed);
    }
}
