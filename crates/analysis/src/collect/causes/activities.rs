//! What a section's holders were doing while others waited, from the samples that fell in it.
//!
//! The agent samples processor time and the observer samples sleep. Each gives an estimate of its own part. The
//! time that neither explains was spent without a processor, as far as the scheduler's totals allow, and the
//! rest is sampling error.

use std::collections::BTreeMap;

use lockprof_profile::file::{Metric, Profile, Sample};
use rustc_hash::{FxHashMap, FxHashSet};

use super::delays::Delays;
use super::sweep::{Samples, Section};
use super::{Cause, Mixture, section};
use crate::builder::Builder;
use crate::roles::Roles;
use crate::time::RUNNABLE;

/// Beneath a release, for time in its section in which no sample fell.
const UNSAMPLED: &str = "[unsampled]";
/// An estimate from few samples may be corrected by only this many standard deviations.
const MAX_CORRECTION: f64 = 3.0;
const MANY_SAMPLES: u64 = 32;
/// Processor time is sampled at regular intervals, so its estimate varies this many times less than one from random
/// samples would.
const REGULARITY: f64 = 4.0;
/// About three periods of sampling. A smaller shortfall may be chance.
const MIN_SHORTFALL_NS: f64 = 12e6;
/// If the holders queued for this long in all, pre-emption is the likeliest reason even for a small shortfall.
const CROWDED_NS: f64 = 120e6;

/// The blame of one section, or a lock's unattributed waiting.
#[derive(Default)]
pub struct Blamed {
    pub ns: u64,
    pub samples: Vec<Sample>,
}

pub fn blamed(profile: &Profile, roles: &Roles) -> BTreeMap<Section, Blamed> {
    let mut all = BTreeMap::<_, Blamed>::new();
    for sample in &profile.samples {
        let (lock, release) = match (sample.metric(), sample.lock) {
            (Metric::Blame, Some(lock)) => (lock, Some(sample.context)),
            (Metric::Unattributed, Some(lock)) => (lock, None),
            _ => continue,
        };
        let blamed = all.entry(section(profile, roles, lock, release)).or_default();
        blamed.ns += sample.value;
        blamed.samples.push(*sample);
    }
    all
}

pub struct Estimator<'a> {
    roles: &'a Roles,
    /// By thread.
    delays: &'a [Delays],
    /// The samples of work in sections, by the lock and the function that releases it.
    held: FxHashMap<(u32, u32), Mixture>,
}

impl<'a> Estimator<'a> {
    pub fn new(
        profile: &Profile,
        roles: &'a Roles,
        delays: &'a [Delays],
        blamed: &BTreeMap<Section, Blamed>,
    ) -> Self {
        let function = |frame: u32| profile.frames[frame as usize].function;
        let sections = blamed.keys().filter_map(|&(lock, frame)| Some((lock, function(frame?))));
        let mut held = FxHashMap::from_iter(sections.map(|key| (key, Mixture::new())));
        let overhead = profile.samples.iter().filter(|one| one.metric() == Metric::Overhead);
        let in_lock_calls = FxHashSet::from_iter(overhead.map(|one| one.context));
        for sample in profile
            .samples
            .iter()
            .filter(|one| matches!(one.metric(), Metric::Held | Metric::HeldOuter))
        {
            let Some(lock) = sample.lock.filter(|_| !in_lock_calls.contains(&sample.context))
            else {
                continue;
            };
            let callers = std::iter::successors(Some(sample.context), |&at| {
                profile.contexts[at as usize].parent
            });
            let mut keys = callers.map(|at| (lock, function(profile.contexts[at as usize].frame)));
            if let Some(key) = keys.find(|key| held.contains_key(key)) {
                held.entry(key).or_default().push((Cause::of(sample), sample.value as f64));
            }
        }
        Self { roles, delays, held }
    }

    /// For waiting that the log says nothing of, such as that behind very short holds. If no work at all was sampled
    /// in the section, only its release is known.
    pub fn without_log(&self, blamed: &Blamed, builder: &mut Builder) -> Mixture {
        let key =
            blamed.samples.first().filter(|one| one.metric() == Metric::Blame).and_then(|one| {
                let (lock, frame) =
                    section(&builder.profile, self.roles, one.lock?, Some(one.context));
                Some((lock, builder.profile.frames[frame? as usize].function))
            });
        let held = key.and_then(|key| self.held.get(&key)).filter(|held| !held.is_empty());
        held.cloned().unwrap_or_else(|| self.at_release(blamed, UNSAMPLED, builder))
    }

    fn at_release(&self, blamed: &Blamed, marker: &str, builder: &mut Builder) -> Mixture {
        let cause = |sample: &Sample| {
            let context = match sample.metric() {
                Metric::Blame => {
                    builder.beneath(self.roles.site(&builder.profile, sample.context), marker)
                }
                _ => sample.context,
            };
            (Cause { context, ..Cause::of(sample) }, sample.value as f64)
        };
        blamed.samples.iter().map(cause).collect()
    }

    /// Divides the `ns` of waiting for which the log shows the section's holder to be the root. If `is_relative`,
    /// the log has only some of that waiting.
    pub fn within(
        &self,
        blamed: &Blamed,
        samples: &Samples,
        (ns, is_relative): (f64, bool),
        builder: &mut Builder,
    ) -> Mixture {
        let acquired =
            blamed.samples.iter().max_by_key(|one| one.value).and_then(|one| one.acquired);
        let [running, asleep] = samples.weights.each_ref().map(|weights| {
            let cause =
                |(&(thread, context), &ns)| (Cause { thread: Some(thread), context, acquired }, ns);
            Mixture::from_iter(weights.iter().map(cause))
        });
        let estimates = [&running, &asleep].map(|part| part.iter().map(|&(_, ns)| ns).sum::<f64>());
        let sampled = estimates[0] + estimates[1];
        if is_relative && sampled > 0.0 {
            return [running, asleep].concat();
        }

        let mut holders = Vec::from_iter(blamed.samples.iter().filter_map(|one| one.thread));
        holders.sort_unstable();
        holders.dedup();
        let sum = |field: fn(&Delays) -> u64| {
            holders.iter().map(|&thread| field(&self.delays[thread as usize]) as f64).sum::<f64>()
        };
        let dependents = (samples.dependents / samples.count.max(1) as f64).max(1.0);
        let deviation = (samples.variances[0] + samples.variances[1]).sqrt();
        // With few samples, a shortfall shows nothing.
        let queued = sum(|one| one.queued);
        let least = if queued > CROWDED_NS { MIN_SHORTFALL_NS / 6.0 } else { MIN_SHORTFALL_NS };
        let is_short = ns - sampled > deviation.max(least * dependents);
        let runnable = if is_short { (ns - sampled).min(queued * dependents) } else { 0.0 };
        let most = if samples.count < MANY_SAMPLES { MAX_CORRECTION * deviation } else { f64::MAX };
        let error = (ns - sampled - runnable).min(most);
        let variances = [samples.variances[0] / REGULARITY, samples.variances[1]];
        let part = |kind: usize| {
            estimates[kind] + error * variances[kind] / (variances[0] + variances[1]).max(1.0)
        };
        let (on_processor, off) = (part(0).max(0.0), part(1).max(0.0));

        // Each time that a holder woke, or was pre-empted, is taken to have cost the same.
        let mut waiting = super::blend([
            (&running, 1.0 + sum(|one| one.preemptions)),
            (&asleep, sum(|one| one.wakes)),
        ]);
        waiting
            .iter_mut()
            .for_each(|(cause, _)| cause.context = builder.beneath(cause.context, RUNNABLE));
        if waiting.is_empty() && runnable > 0.0 {
            waiting = self.at_release(blamed, RUNNABLE, builder);
        }
        let rest = ns - runnable - on_processor - off;
        let unexplained = match rest {
            ..1.0 => Mixture::new(),
            _ if rest < MIN_SHORTFALL_NS * dependents => self.without_log(blamed, builder),
            _ => self.at_release(blamed, UNSAMPLED, builder),
        };
        super::blend([
            (&running, on_processor),
            (&asleep, off),
            (&waiting, runnable),
            (&unexplained, rest),
        ])
    }
}
