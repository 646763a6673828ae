//! What the benchmarks share: choosing rows, timing commands, and stating a spread.

#![allow(dead_code, reason = "each benchmark uses its own part")]

use std::process::{Command, Stdio};
use std::time::Instant;

use crate::support::{Bench, LOCKPROF};

/// lockprof's default rate, and perf's default copy of the stack.
pub const PERF: [&str; 9] = [
    "perf",
    "record",
    "--quiet",
    "--freq=249",
    "--event=task-clock:u",
    "--call-graph=dwarf",
    "--no-buildid-cache",
    "--output=perf.data",
    "--",
];
pub const RECORD: [&str; 3] = [LOCKPROF, "record", "--"];

/// Whether a row's name has every word of the command line in it.
pub fn is_chosen(name: &str) -> bool {
    std::env::args().skip(1).filter(|word| !word.starts_with('-')).all(|word| name.contains(&word))
}

pub fn turns(default: usize) -> usize {
    let given = std::env::var("TURNS").ok().filter(|text| !text.is_empty());
    given.map_or(default, |text| text.parse().expect("TURNS is a number"))
}

/// `line` has no word with a space in it.
pub fn command(bench: &Bench, prefix: &[&str], line: &str) -> Command {
    let words: Vec<_> = prefix.iter().copied().chain(line.split_whitespace()).collect();
    bench.command(words[0], &words[1..])
}

/// Runs it to its end, and returns the wall time.
#[track_caller]
pub fn seconds(command: &mut Command) -> f64 {
    let start = Instant::now();
    crate::support::run(command.stdout(Stdio::null())).ok();
    start.elapsed().as_secs_f64()
}

#[derive(Clone, Copy)]
pub struct Spread {
    pub median: f64,
    /// The middle half of the values.
    pub middle: [f64; 2],
}

impl Spread {
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut values = Vec::from_iter(values);
        values.sort_by(f64::total_cmp);
        let at = |quarter: usize| {
            let place = (values.len() - 1) * quarter;
            values[place / 4].midpoint(values[place.div_ceil(4)])
        };
        Self { median: at(2), middle: [at(1), at(3)] }
    }

    pub fn ratio(self) -> String {
        let Self { median, middle: [low, high] } = self;
        format!("{median:.3}x ({low:.2}-{high:.2})")
    }
}

pub fn verdict(is_met: bool) -> &'static str {
    if is_met { "met" } else { "MISSED" }
}
