//! Estimating contention and overhead from sampled sections, and choosing the mode.
//!
//! Only the mode in use can be measured. So while there is contention the other one is tried for one
//! window now and then, which costs a few percent of the difference between them at most.

use std::time::{Duration, Instant};

use super::gate::Mode;

/// Samples are gathered in windows. A window ends once it has lasted this long and has this many
/// samples.
const WINDOW: Duration = Duration::from_micros(500);
const WINDOW_SAMPLES: u32 = 16;
/// A sample costs a few hundred nanoseconds, so one is taken for about this much time spent in
/// sections.
const SAMPLE_EVERY_NS: f64 = 30_000.0;
const MAX_SAMPLING_BITS: u32 = 10;
/// How many windows pass between trials of the other mode. The number starts at the minimum, and
/// doubles after each trial that does not change the choice.
const MIN_WINDOWS: u32 = 4;
const MAX_WINDOWS: u32 = 64;
/// If the time of a section changes by this factor, the workload has changed, and the last trial no
/// longer applies.
const WORKLOAD_CHANGE: f64 = 4.0;
/// With fewer contenders than this, transactions could not gain enough to be worth a trial.
const MIN_CONTENDERS: f64 = 1.1;

pub struct Sample {
    pub mode: Mode,
    /// The time of the section or, for a transaction, of its last try.
    pub time: Duration,
    pub tries: u32,
    pub contenders: f64,
}

#[derive(Default)]
struct Sums {
    samples: u32,
    /// The sum of the logarithms of the times. A geometric mean keeps a pre-empted section from
    /// being taken for a slow one.
    time: f64,
    tries: f64,
    contenders: f64,
}

pub struct Chooser {
    cores: f64,
    since: Instant,
    sums: Sums,
    /// The mode that is being measured, and the one that was last chosen.
    measured: Mode,
    pub chosen: Mode,
    windows_left: u32,
    trial_interval: u32,
    /// The time of a section under the mutex, and the time of one try as a transaction.
    times: [Option<f64>; 2],
    pub nominal: f64,
    pub actual: Option<f64>,
    pub switches: u64,
}

impl Chooser {
    pub fn new(cores: usize) -> Self {
        Self {
            cores: cores as f64,
            since: Instant::now(),
            sums: Sums::default(),
            measured: Mode::Mutex,
            chosen: Mode::Mutex,
            windows_left: 0,
            trial_interval: MIN_WINDOWS,
            times: [None; 2],
            nominal: 1.0,
            actual: None,
            switches: 0,
        }
    }

    /// How many times longer a try takes than a section under the mutex. A transaction does all the
    /// same work and more, so a ratio below 1 can only be stale or noise.
    pub fn overhead(&self) -> Option<f64> {
        Some((self.times[1]? / self.times[0]?).max(1.0))
    }

    /// Returns `n`, where one section in `2^n` is to be sampled.
    pub fn sampling_bits(&self) -> u32 {
        let time = self.times[self.chosen as usize].unwrap_or(SAMPLE_EVERY_NS);
        ((SAMPLE_EVERY_NS / time).log2() as u32).min(MAX_SAMPLING_BITS)
    }

    /// Returns the mode to use, whenever a window ends.
    pub fn add(&mut self, sample: &Sample, now: Instant) -> Option<Mode> {
        if sample.mode != self.measured {
            return None;
        }
        let sums = &mut self.sums;
        sums.samples += 1;
        sums.time += (1.0 + sample.time.as_nanos() as f64).ln();
        sums.tries += f64::from(sample.tries);
        sums.contenders += sample.contenders.min(self.cores);
        if sums.samples < WINDOW_SAMPLES || now.duration_since(self.since) < WINDOW {
            return None;
        }
        let Sums { samples, time, tries, contenders } = std::mem::take(sums);
        let mean = |sum: f64| sum / f64::from(samples);
        self.since = now;
        let time = mean(time).exp();
        let before = self.times[sample.mode as usize].replace(time).unwrap_or(time);
        if time.max(before) > WORKLOAD_CHANGE * time.min(before) {
            (self.trial_interval, self.windows_left) = (MIN_WINDOWS, 0);
        }
        self.nominal = mean(contenders);
        if sample.mode == Mode::Transactions {
            self.actual = Some(mean(tries));
        }
        self.measured = self.choose();
        Some(self.measured)
    }

    fn choose(&mut self) -> Mode {
        let cost = self.actual.zip(self.overhead()).map(|(actual, overhead)| actual * overhead);
        let best = if cost.is_none_or(|cost| cost >= self.nominal) {
            Mode::Mutex
        } else {
            Mode::Transactions
        };
        let was_trial = self.measured != self.chosen;
        if best != self.chosen {
            self.switches += 1;
            (self.chosen, self.trial_interval, self.windows_left) =
                (best, MIN_WINDOWS, MIN_WINDOWS);
        } else if was_trial {
            self.trial_interval = (2 * self.trial_interval).min(MAX_WINDOWS);
            self.windows_left = self.trial_interval;
        } else if self.windows_left > 0 {
            self.windows_left -= 1;
        } else if self.nominal >= MIN_CONTENDERS {
            return if best == Mode::Mutex { Mode::Transactions } else { Mode::Mutex };
        }
        best
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of 1,000 windows that are transactions, where a section takes 1 µs under the mutex.
    fn share(chooser: &mut Chooser, contenders: f64, tries: u32, overhead: f64) -> f64 {
        let mut transactions = 0.0;
        for _ in 0..1000 {
            let (mode, now) = (chooser.measured, chooser.since + WINDOW);
            let (tries, scale) = if mode == Mode::Mutex { (1, 1.0) } else { (tries, overhead) };
            let sample =
                Sample { mode, time: Duration::from_micros(1).mul_f64(scale), tries, contenders };
            // One of each window's was pre-empted.
            chooser.add(&Sample { time: Duration::from_millis(1), ..sample }, now);
            while chooser.add(&sample, now).is_none() {}
            transactions += f64::from(mode == Mode::Transactions) / 1000.0;
        }
        transactions
    }

    #[test]
    fn the_mutex_is_chosen_when_tries_times_overhead_reach_the_contenders() {
        let chooser = &mut Chooser::new(8);
        assert_eq!(share(chooser, 1.0, 1, 1.1), 0.0);
        for (contenders, tries, overhead, is_mutex) in [
            (4.0, 1, 1.5, false),
            (4.0, 3, 1.5, true),
            (6.0, 3, 1.5, false),
            (2.0, 1, 2.5, true),
            (100.0, 2, 3.0, false),
            // There are only 8 cores.
            (100.0, 3, 3.0, true),
        ] {
            let share = share(chooser, contenders, tries, overhead);
            assert!(
                if is_mutex { share < 0.1 } else { share > 0.9 },
                "{contenders} {tries}: {share}"
            );
        }
    }
}
