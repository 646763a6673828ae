//! Counting waits that the agent did not time as waits for locks. Their time comes from the wall time.

use std::collections::BTreeMap;

use lockprof_profile::file::{Metric, Profile, Sample};
use rustc_hash::FxHashMap;

use crate::builder::Builder;
use crate::time::YIELD;

/// How a sample of wall time is waiting.
#[derive(Clone, Copy)]
pub struct Waiting {
    /// `WallSpin`, or the metric of the sleep.
    pub metric: Metric,
    /// Its context without the markers at its leaf.
    pub code: u32,
    /// The context of the spinning or the sleep. For runnable time, that is its parent.
    pub context: u32,
}

/// The samples of wall time that are waiting which the agent has not timed, by their indexes.
pub fn waits(builder: &Builder) -> Vec<(usize, Waiting)> {
    use Metric::{WallIo, WallOther, WallRunnable, WallSleep, WallSpin, WallUnknownLock};
    let profile = &builder.profile;
    let is_wait = |sample: &&Sample| {
        matches!(sample.metric(), WallIo | WallSleep | WallUnknownLock | WallOther | WallSpin)
    };
    let metrics = FxHashMap::from_iter(
        profile.samples.iter().filter(is_wait).map(|one| (one.context, one.metric())),
    );
    let waiting = |sample: &Sample| {
        let (context, metric) = match sample.metric() {
            WallRunnable => {
                let parent = profile.contexts[sample.context as usize].parent?;
                (
                    parent,
                    if leaf_name(profile, parent) == YIELD {
                        WallSpin
                    } else {
                        *metrics.get(&parent)?
                    },
                )
            }
            metric => is_wait(&sample).then_some((sample.context, metric))?,
        };
        Some(Waiting { metric, code: builder.above_marker(context), context })
    };
    profile
        .samples
        .iter()
        .enumerate()
        .filter_map(|(index, sample)| Some((index, waiting(sample)?)))
        .collect()
}

fn leaf_name(profile: &Profile, context: u32) -> &str {
    let frame = profile.frames[profile.contexts[context as usize].frame as usize];
    &profile.functions[frame.function as usize].name
}

/// Makes each of these [`waits`] a wait for locks, which divide it in the given amounts. Returns each lock's total, for
/// the caller to blame.
pub fn count(
    profile: &mut Profile,
    waits: impl IntoIterator<Item = (usize, Waiting, Vec<(u32, u64)>)>,
) -> BTreeMap<u32, u64> {
    let (mut totals, mut new) = (BTreeMap::new(), BTreeMap::<_, u64>::new());
    // Spinning was work until now, and a thread that waits for a lock is not dormant.
    let mut excess = FxHashMap::<_, u64>::default();
    for (index, waiting, parts) in waits {
        let sample = &mut profile.samples[index];
        let also = if sample.metric() == Metric::WallSpin { Metric::Work } else { Metric::Dormant };
        *excess.entry((also, sample.thread, sample.context)).or_default() += sample.value;
        sample.set_metric(Metric::WallLock);
        for (lock, ns) in parts {
            *new.entry((sample.thread, waiting.code, lock)).or_default() += ns;
            *totals.entry(lock).or_default() += ns;
        }
    }
    for sample in &mut profile.samples {
        if let Some(excess) = excess.get_mut(&(sample.metric(), sample.thread, sample.context)) {
            let ns = sample.value.min(*excess);
            (sample.value, *excess) = (sample.value - ns, *excess - ns);
        }
    }
    profile.samples.extend(new.into_iter().map(|((thread, context, lock), value)| Sample {
        metric: Metric::Wait as i32,
        context,
        thread,
        lock: Some(lock),
        value,
        acquired: None,
    }));
    profile.samples.retain(|sample| sample.value > 0);
    totals
}
