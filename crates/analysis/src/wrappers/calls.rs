//! The evidence for wrappers: where locks were taken, held and released.

use lockprof_profile::file::{Class, Metric, Profile, Sample};

/// Of a profile with more samples than this, only the heaviest and a random part of the rest are used as evidence.
const MAX_SAMPLES: usize = 100_000;

/// The point in a section at which a stack was seen.
#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    Wait,
    /// A wait that samples found. An unlock that retries looks like one.
    SampledWait,
    /// Taking the lock without waiting.
    Acquire,
    Work,
    Release,
}

#[derive(Clone, Copy)]
pub struct Call {
    pub stage: Stage,
    /// Any number that stands for the lock.
    pub lock: u64,
    /// Whether the lock is a condition that the program uses as one.
    pub is_condition: bool,
    pub thread: Option<u32>,
    pub context: u32,
    /// The frame that took the lock, if known.
    pub acquired: Option<u32>,
    pub weight: u64,
}

/// A condition that does not serve as a lock gives no evidence, since it is meant to be waited for
/// in one function and signalled in another.
pub fn in_samples(profile: &Profile) -> impl Iterator<Item = Call> + Clone {
    let stride = profile.samples.len().div_ceil(MAX_SAMPLES).max(1);
    let heavy = match stride {
        1 => 0,
        _ => profile.samples.iter().map(|sample| sample.value / (MAX_SAMPLES / 4) as u64).sum(),
    };
    // Samples of several metrics may alternate, so a plain stride could miss one.
    let is_chosen = move |&(index, sample): &(usize, &Sample)| {
        sample.value >= heavy || (index.wrapping_mul(0x9e37_79b9) >> 16).is_multiple_of(stride)
    };
    profile.samples.iter().enumerate().filter(is_chosen).filter_map(|(_, sample)| {
        let is_sampled = || sample.lock.is_some_and(|lock| profile.locks[lock as usize].is_sampled);
        let stage = match sample.metric() {
            Metric::Wait if is_sampled() => Stage::SampledWait,
            Metric::Wait => Stage::Wait,
            Metric::Acquire => Stage::Acquire,
            Metric::Held => Stage::Work,
            Metric::Blame | Metric::Blocked => Stage::Release,
            _ => return None,
        };
        let &Sample { thread, context, acquired, value: weight, .. } = sample;
        let is_lock = |&lock: &u32| profile.locks[lock as usize].class() != Class::Condition;
        let lock = sample.lock.filter(is_lock)?;
        let is_condition = profile.locks[lock as usize].kind == "condition";
        Some(Call { stage, lock: lock.into(), is_condition, thread, context, acquired, weight })
    })
}
