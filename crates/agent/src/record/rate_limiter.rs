//! Chooses which lock events are worth an unwind. Totals are exact either way: sampling decides
//! only how well they are shared among contexts.

use crate::os::Random;

/// This many first events are all unwound, however fast they come, so that short runs are exact.
const OPENING_UNWINDS: u32 = 2048;
const WINDOW_NS: u64 = 50_000_000;
/// 4,000 a second.
const UNWINDS_PER_WINDOW: u32 = 200;
const MAX_LEVEL: u32 = 24;

/// Holds one thread's unwinds of one kind to a steady rate. Each level halves the rate.
#[derive(Default)]
pub struct RateLimiter {
    level: u32,
    opening: u32,
    window_start: u64,
    in_window: u32,
}

impl RateLimiter {
    /// For an event of known size: unwinds with probability `ns / T` and returns the weight
    /// `max(ns, T)`, which is unbiased for any threshold `T`.
    pub fn by_size(&mut self, ns: u64, now: u64, random: &mut Random) -> Option<u64> {
        self.decay(now);
        let threshold = if self.level == 0 { 0 } else { 32 << self.level };
        (random.below(threshold) < ns).then(|| {
            self.count_unwind(now);
            ns.max(threshold)
        })
    }

    /// For an event whose size is not known yet: returns how many events this one stands for.
    pub fn by_count(&mut self, now: u64, random: &mut Random) -> Option<u64> {
        self.decay(now);
        let stride = 1 << self.level;
        (random.below(stride) == 0).then(|| {
            self.count_unwind(now);
            stride
        })
    }

    /// Whether events are coming too fast for each to be unwound.
    pub fn is_busy(&self) -> bool {
        self.level > 0
    }

    fn decay(&mut self, now: u64) {
        let elapsed = now.saturating_sub(self.window_start);
        if elapsed >= WINDOW_NS {
            let windows = (elapsed / WINDOW_NS).min(MAX_LEVEL.into()) as u32;
            let busy = self.in_window > UNWINDS_PER_WINDOW / 3;
            self.level = self.level.saturating_sub(windows - u32::from(busy));
            (self.window_start, self.in_window) = (now, 0);
        }
    }

    fn count_unwind(&mut self, now: u64) {
        if self.opening < OPENING_UNWINDS {
            self.opening += 1;
            return;
        }
        self.in_window += 1;
        if self.in_window > UNWINDS_PER_WINDOW {
            self.level = (self.level + 1).min(MAX_LEVEL);
            (self.window_start, self.in_window) = (now, 0);
        }
    }
}

/// Spaces the samples of uncontended acquisitions, without a clock: every one at first, then about
/// a thousandth of the count so far. The gaps are random, so a loop's pattern cannot hide a lock.
#[derive(Default)]
pub struct AcquisitionGaps {
    counted: u64,
}

impl AcquisitionGaps {
    pub fn next_gap(&mut self, random: &mut Random) -> u32 {
        let mean = (self.counted / 1024).clamp(1, 16_384);
        let gap = 1 + random.below(2 * mean - 1);
        self.counted += gap;
        gap as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rare_long_and_frequent_short_events_both_keep_their_weight() {
        let (mut limiter, mut random) = (RateLimiter::default(), Random::new(1));
        let (mut truth, mut estimate, mut unwinds) = ([0u64; 2], [0u64; 2], 0);
        for step in 0..5_000_000u64 {
            let long = usize::from(step % 1000 == 0);
            let ns = [100, 100_000][long];
            truth[long] += ns;
            if let Some(weight) = limiter.by_size(ns, step * 1000, &mut random) {
                estimate[long] += weight;
                unwinds += 1;
            }
        }
        for (truth, estimate) in truth.into_iter().zip(estimate) {
            assert!(truth.abs_diff(estimate) < truth / 25, "{estimate} for {truth}");
        }
        assert!(unwinds < 5 * 6000, "{unwinds} unwinds in five seconds");
    }

    #[test]
    fn a_quiet_spell_makes_the_limiter_exact_again() {
        let (mut limiter, mut random) = (RateLimiter::default(), Random::new(1));
        let seen: u64 =
            (0..2_000_000).filter_map(|at| limiter.by_count(at * 1000, &mut random)).sum();
        assert!(seen.abs_diff(2_000_000) < 100_000, "{seen}");
        assert!(limiter.level > 5);
        assert_eq!(limiter.by_count(4_000_000_000, &mut random), Some(1));
    }
}
