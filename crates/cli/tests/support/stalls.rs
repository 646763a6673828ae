//! Recording `stall.c`, and reading its own log of each use of its lock.

use std::ops::Range;

use lockprof_profile::file::{self, Profile};
use serde_json::Value;

use super::{Bench, MS, number};

/// Times count from the start of the run.
#[derive(Debug)]
pub struct Use {
    pub function: String,
    pub wait: Range<u64>,
    pub hold: Range<u64>,
}

pub struct Recorded {
    pub bench: Bench,
    pub uses: Vec<Use>,
}

pub fn overlap(one: &Range<u64>, other: &Range<u64>) -> u64 {
    one.end.min(other.end).saturating_sub(one.start.max(other.start))
}

impl Recorded {
    /// `arguments` are those of `record`, separated by spaces.
    pub fn new(arguments: &str) -> Self {
        let bench = Bench::with("stall.c");
        let truth = bench.record(&Vec::from_iter(arguments.split(' ')));
        let mut recorded = Self { bench, uses: Vec::new() };
        let start = recorded.profile().runs[0].started_ns;
        for line in truth.0.lines().filter_map(|line| line.strip_prefix("use ")) {
            let words = Vec::from_iter(line.split(' '));
            let at = |word: usize| words[word].parse::<u64>().unwrap().saturating_sub(start);
            recorded.uses.push(Use {
                function: words[0].into(),
                wait: at(1)..at(2),
                hold: at(2)..at(3),
            });
        }
        recorded
    }

    pub fn profile(&self) -> Profile {
        file::read(&std::fs::read(self.bench.path("lockprof.data")).unwrap()[..]).unwrap()
    }

    pub fn waiting_in(&self, range: &Range<u64>) -> u64 {
        self.uses.iter().map(|one| overlap(&one.wait, range)).sum()
    }

    /// The part of the long hold for which others were waiting.
    pub fn stall(&self) -> Range<u64> {
        let hold = &self.uses.iter().find(|one| one.function == "compact").unwrap().hold;
        let waits = self.uses.iter().filter(|one| overlap(&one.wait, hold) > 0);
        waits.map(|one| one.wait.start).min().unwrap().max(hold.start)..hold.end
    }

    /// Asserts that the summary has the true stall, to within `error` at each end, and returns it.
    #[track_caller]
    pub fn assert_stall_is_found(&self, error: u64) -> Value {
        let (summary, truth) = (self.bench.json(&[]), self.stall());
        let mut stalls = summary["stalls"].as_array().unwrap().iter();
        let stall = stalls.find(|one| one["holder"]["function"] == "compact");
        let stall = stall.unwrap_or_else(|| panic!("{truth:?} is not in {summary:#}"));
        let errors = [
            number(&stall["from_ns"]).abs_diff(truth.start),
            number(&stall["to_ns"]).abs_diff(truth.end),
        ];
        println!("the stall's ends are off by {:?} ms", errors.map(|ns| ns as f64 / MS as f64));
        assert!(errors.iter().all(|&ns| ns <= error), "{truth:?} {stall:#}");
        stall.clone()
    }

    /// Asserts that the series adds up, and that each quarter of it is within `percent` of all the true waiting. A sampled
    /// lock's total has errors of its own, so only the shape of its series is compared.
    #[track_caller]
    pub fn assert_series_is_true(&self, percent: u64) {
        let lock = &self.bench.json(&["--locks"])["locks"][0];
        let values =
            Vec::from_iter(lock["over_time"]["wait_ns"].as_array().unwrap().iter().map(number));
        assert_eq!(values.iter().sum::<u64>(), lock["wait_ns"]);
        let (buckets, all) = (values.len().div_ceil(4), self.waiting_in(&(0..u64::MAX)));
        let width = buckets as u64 * number(&lock["over_time"]["bucket_ns"]);
        for (part, number) in values.chunks(buckets).zip(0..) {
            let (measured, truth) = (
                part.iter().sum::<u64>(),
                self.waiting_in(&(number * width..(number + 1) * width)),
            );
            let measured = match lock["wait_estimated"] == true {
                true => (measured as f64 * all as f64 / values.iter().sum::<u64>() as f64) as u64,
                false => measured,
            };
            println!("quarter {number}: {measured} for {truth}");
            assert!(
                measured.abs_diff(truth) <= all * percent / 100,
                "{measured} for {truth} of {all}"
            );
        }
    }
}
