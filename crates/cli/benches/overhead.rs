//! What recording costs: the wall time of `lockprof record`, start and finish included, over that
//! of the same command run plain. Words on the command line choose the rows that contain them.

#[path = "../tests/support/mod.rs"]
mod support;

use std::time::Instant;

use support::{Bench, LOCKPROF};

const SECONDS: f64 = 3.0;
/// Each turn runs plain, recorded and plain again, so that drift in the machine's speed cancels.
const TURNS: usize = 7;

struct Workload {
    name: &'static str,
    kind: &'static str,
    /// Besides main, which works only if there are none.
    threads: u32,
    /// Acquisitions a second in each thread, or `None` for as many as it can make.
    rate: Option<f64>,
    target: f64,
}

const WORKLOADS: [Workload; 5] = [
    Workload { name: "shared mutex", kind: "mutex", threads: 2, rate: Some(30e3), target: 1.05 },
    Workload { name: "shared spin", kind: "spin", threads: 2, rate: Some(30e3), target: 1.05 },
    Workload { name: "empty mutex loop", kind: "mutex", threads: 1, rate: None, target: 1.5 },
    Workload { name: "empty mutex loop", kind: "mutex", threads: 0, rate: None, target: 1.5 },
    Workload { name: "empty spin loop", kind: "spin", threads: 1, rate: None, target: 1.5 },
];

impl Workload {
    /// A tenth of the `steps` of each round are inside the section.
    fn command(&self, rounds: f64, steps: f64) -> Vec<String> {
        let Self { kind, threads, .. } = self;
        let line =
            format!("./app {kind} {threads} {rounds:.0} {:.0} {:.0}", steps * 0.9, steps * 0.1);
        line.split(' ').map(String::from).collect()
    }

    /// The rounds and steps that make a plain run last [`SECONDS`] at the workload's rate.
    fn calibrate(&self, bench: &Bench) -> (f64, f64) {
        let fastest = |rounds, steps| {
            let runs = (0..3).map(|_| seconds(bench, &self.command(rounds, steps)));
            runs.fold(f64::INFINITY, f64::min)
        };
        let Some(rate) = self.rate else {
            return (SECONDS * 3e7 / fastest(3e7, 0.0), 0.0);
        };
        let steps = (0..2).fold(1e4, |steps, _| steps * 1e4 / rate / fastest(1e4, steps));
        (SECONDS * rate, steps)
    }
}

fn seconds(bench: &Bench, command: &[String]) -> f64 {
    let words: Vec<_> = command.iter().map(String::as_str).collect();
    let start = Instant::now();
    bench.run(words[0], &words[1..]).ok();
    start.elapsed().as_secs_f64()
}

/// The lowest, the median and the highest.
fn spread(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    [values[0], values[values.len() / 2], values[values.len() - 1]]
}

fn measure(bench: &Bench, workload: &Workload) {
    let (rounds, steps) = workload.calibrate(bench);
    let plain = workload.command(rounds, steps);
    let recorded = [&[LOCKPROF, "record", "--"].map(String::from)[..], &plain].concat();
    let turns: [_; TURNS] =
        std::array::from_fn(|_| [&plain, &recorded, &plain].map(|command| seconds(bench, command)));

    let [_, rate, _] = spread(turns.iter().map(|[before, ..]| rounds / before));
    let cost = spread(turns.iter().map(|[before, under, after]| 2.0 * under / (before + after)));
    let noise = spread(turns.iter().map(|[before, _, after]| after / before));
    let show = |[low, median, high]: [f64; 3]| format!("{median:.3}x ({low:.2}-{high:.2})");
    let Workload { name, threads, target, .. } = workload;
    let verdict = if cost[1] <= *target { "met" } else { "MISSED" };
    println!(
        "{name:<17}{threads:>8}{rate:>14.0}  {:<20}{:<20}{target:.2}x {verdict}",
        show(cost),
        show(noise)
    );
}

fn main() {
    let words: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let bench = Bench::with("bench.c");
    println!("Median (range) of {TURNS} interleaved turns, with runs of about {SECONDS} s.\n");
    println!(
        "{:<17}{:>8}{:>14}  {:<20}{:<20}target",
        "workload", "threads", "locks/s each", "recorded / plain", "plain / plain"
    );
    for workload in &WORKLOADS {
        if words.iter().all(|word| workload.name.contains(word)) {
            measure(&bench, workload);
        }
    }
}
