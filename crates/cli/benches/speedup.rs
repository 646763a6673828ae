//! Compares each predicted speed-up with the gain of the real fix, and fails if the errors are too large.

mod measure;
#[path = "../tests/support/mod.rs"]
mod support;

use std::process::ExitCode;

use measure::{RECORD, Spread, command, is_chosen, seconds, turns, verdict};
use support::Bench;

const TURNS: usize = 5;
/// For the median of the programs' errors, and for the largest.
const BOUNDS: [f64; 2] = [0.10, 0.25];

/// A name, a program, and the arguments that follow `shared` or `fixed`.
const CASES: &[(&str, &str, &str)] = &[
    ("2 threads, 20 ns sections", "fixable", "mutex 2 6000000 20 40"),
    ("2 threads, 50 ns spin lock", "fixable", "spin 2 4000000 50 100"),
    ("2 threads, 300 ns sections", "fixable", "mutex 2 1000000 300 300"),
    ("2 threads, 3 µs sections", "fixable", "mutex 2 120000 3000 2000"),
    ("2 threads, 50 µs sections", "fixable", "mutex 2 12000 50000 20000"),
    ("2 threads, 2 ms sections", "fixable", "mutex 2 300 2000000 500000"),
    ("2 threads, light contention", "fixable", "mutex 2 10000 10000 100000"),
    ("4 threads, 1 ms sections", "fixable", "mutex 4 300 1000000 200000"),
    ("8 threads, cores full", "fixable", "mutex 8 50000 500 5000"),
    ("16 threads, 100 ns sections", "fixable", "mutex 16 400000 100 200"),
    ("4 threads, holders sleep", "fixable", "mutex 4 250 1000us 200000"),
    ("16 threads, holders sleep", "fixable", "mutex 16 200 300us 1000us"),
    ("8 threads, a second lock", "fixable", "mutex 8 150 1000us 20000 400us"),
    ("2 threads, malloc with one arena", "fixable", "malloc 2 2500000 0 100"),
    ("2 threads, SQLite's statistics", "sqlite_memory", ""),
];

/// The prediction and its range, for the lock that has the most waiting.
fn predicted(bench: &Bench) -> [f64; 3] {
    let lock = &bench.json(&["--locks"])["locks"][0];
    [&lock["speedup"], &lock["speedup_range"][0], &lock["speedup_range"][1]]
        .map(|one| one.as_f64().unwrap_or(1.0))
}

fn main() -> ExitCode {
    let chosen =
        Vec::from_iter(CASES.iter().filter(|(name, ..)| is_chosen(&format!("speedup {name}"))));
    if chosen.is_empty() {
        return ExitCode::SUCCESS;
    }
    let (bench, turns) = (Bench::new(), turns(TURNS));
    bench.build("bench/fixable.c", "fixable", &[]);
    bench.build("bench/sqlite_memory.c", "sqlite_memory", &["-lsqlite3"]);
    println!("Predicted and measured speed-ups: the medians of {turns} interleaved turns.\n");
    println!(
        "{:<36}{:<24}{:<24}error  recorded/plain",
        "program", "predicted (range)", "measured (middle half)"
    );
    let mut errors = Vec::new();
    for (name, program, arguments) in chosen {
        let time = |prefix: &[&str], mode| {
            seconds(&mut command(&bench, prefix, &format!("./{program} {mode} {arguments}")))
        };
        let turn = |_| {
            let plain = time(&[], "shared");
            let gain = plain / time(&[], "fixed");
            time(&RECORD, "shared");
            (
                gain,
                predicted(&bench),
                bench.json(&[])["runs"][0]["duration_ns"].as_f64().unwrap() / 1e9 / plain,
            )
        };
        let all = Vec::from_iter((0..turns).map(turn));
        let measured = Spread::of(all.iter().map(|turn| turn.0));
        let [likely, low, high] =
            [0, 1, 2].map(|column| Spread::of(all.iter().map(|turn| turn.1[column])).median);
        let (error, prediction) =
            (likely / measured.median - 1.0, format!("{likely:.2}x ({low:.2}-{high:.2})"));
        let disturbance = Spread::of(all.iter().map(|turn| turn.2)).median;
        println!(
            "{name:<36}{prediction:<24}{:<24}{:>+4.0}%  {disturbance:.2}x",
            measured.ratio(),
            100.0 * error
        );
        errors.push(error.abs());
    }
    let found =
        [Spread::of(errors.iter().copied()).median, errors.iter().copied().fold(0.0, f64::max)];
    for ((name, error), bound) in ["median", "worst"].into_iter().zip(found).zip(BOUNDS) {
        println!(
            "{name} error {:.0}%, bound {:.0}%: {}",
            100.0 * error,
            100.0 * bound,
            verdict(error < bound)
        );
    }
    if found[0] < BOUNDS[0] && found[1] < BOUNDS[1] { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
