//! Estimating contention and overhead from sampled sections, and choosing the mode.
//!
//! Only the mode in use can be measured. So while there is contention the other one is tried for one
//! window now and then, which costs a few percent of the difference between them at most.

use std::time::{Duration, Instant};

use super::gate::Mode;

/// A window lasts until it has both.
const WINDOW: Duration = Duration::from_micros(500);
const WINDOW_SAMPLES: u32 = 16;
/// A sample costs a few hundred nanoseconds, so one is taken in about this many of sections.
const SAMPLE_EVERY_NS: f64 = 30_000.0;
const MOST_SAMPLING_BITS: u32 = 10;
/// The windows between trials. They double, from the fewest, while trials change nothing.
const FEWEST_WINDOWS: u32 = 4;
const MOST_WINDOWS: u32 = 64;
/// Sections whose time changes by this factor are other sections, and the last trial says nothing of them.
const NEW_WORK: f64 = 4.0;
/// With fewer contenders than this, transactions could not gain enough to be worth a trial.
const CONTENDED: f64 = 1.1;

pub struct Sample {
    pub mode: Mode,
    /// Of the section or, for a transaction, of its last try.
    pub time: Duration,
    pub tries: u32,
    pub contenders: f64,
}

#[derive(Default)]
struct Sums {
    samples: u32,
    /// Of logarithms, so that a pre-empted section is not taken for a slow one.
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
    patience: u32,
    /// A section's time under the mutex, and a try's as a transaction.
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
            patience: FEWEST_WINDOWS,
            times: [None; 2],
            nominal: 1.0,
            actual: None,
            switches: 0,
        }
    }

    /// A transaction does all that the section does under the mutex, so less is an old or a noisy figure.
    pub fn overhead(&self) -> Option<f64> {
        Some((self.times[1]? / self.times[0]?).max(1.0))
    }

    /// One section in two to this power is to be sampled.
    pub fn sampling_bits(&self) -> u32 {
        let time = self.times[self.chosen as usize].unwrap_or(SAMPLE_EVERY_NS);
        ((SAMPLE_EVERY_NS / time).log2() as u32).min(MOST_SAMPLING_BITS)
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
        if time.max(before) > NEW_WORK * time.min(before) {
            (self.patience, self.windows_left) = (FEWEST_WINDOWS, 0);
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
            (self.chosen, self.patience, self.windows_left) =
                (best, FEWEST_WINDOWS, FEWEST_WINDOWS);
        } else if was_trial {
            self.patience = (2 * self.patience).min(MOST_WINDOWS);
            self.windows_left = self.patience;
        } else if self.windows_left > 0 {
            self.windows_left -= 1;
        } else if self.nominal >= CONTENDED {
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
