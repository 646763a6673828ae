//! Running a program that meets a hazard, plain and recorded. See `fixtures/hazards/hazard.h`.

use super::{Bench, LOCKPROF, Ran, Truth, assert_near, number};

/// A hang fails the test instead of the whole run.
const DEADLINE: [&str; 2] = ["--signal=KILL", "300"];

pub const SAMPLERS: [&str; 2] = ["auto", "timer"];

/// `make soak` raises this.
pub fn rounds() -> usize {
    std::env::var("SOAK_ROUNDS")
        .map_or(1, |rounds| rounds.parse().expect("SOAK_ROUNDS is a number"))
}

fn run(bench: &Bench, words: &[&[&str]]) -> Ran {
    bench.run("timeout", &[&DEADLINE[..], &words.concat()].concat())
}

fn results(output: &str) -> Vec<&str> {
    output.lines().filter(|line| line.starts_with("result")).collect()
}

/// Asserts that each wait that was planted has been found.
#[track_caller]
pub fn assert_finds_planted(bench: &Bench, truth: &Truth) {
    let blame = bench.blame();
    let mut planted = truth.by_context("blame");
    planted.retain(|holder, _| holder.starts_with("planted"));
    assert!(!planted.is_empty(), "{truth:?}");
    for (holder, ns) in planted {
        assert_near(blame.under(holder), ns, 20.0, &(holder, &blame));
    }
}

#[track_caller]
fn check_ways(bench: &Bench, prefix: &[&str], ways: &[Vec<&str>], rounds: usize, command: &[&str]) {
    let plain = run(bench, &[prefix, command]);
    assert_eq!((plain.status, &*plain.stderr), (Some(0), ""), "when run plain");
    for way in ways.iter().cycle().take(rounds.max(ways.len())) {
        let ran = run(bench, &[prefix, &[LOCKPROF, "record", "-F", "5000"], way, &["--"], command]);
        assert!(ran.stderr.lines().all(|line| line.starts_with("lockprof: ")), "{ran:#?}");
        let truth = Truth(ran.ok());
        assert_eq!(results(&truth.0), results(&plain.stdout));
        assert_finds_planted(bench, &truth);
    }
}

/// Records `command` with `prefix` in front of lockprof, at 5000 Hz, under each of `samplers`.
#[track_caller]
pub fn check_under(bench: &Bench, prefix: &[&str], samplers: &[&str], command: &[&str]) {
    let ways = Vec::from_iter(samplers.iter().map(|&sampler| vec!["--sampler", sampler]));
    check_ways(bench, prefix, &ways, rounds(), command);
}

/// The same under `--order`, for a tenth of the rounds. Returns the last one's violations of exclusion.
#[track_caller]
pub fn check_order(bench: &Bench, options: &[&str], command: &[&str]) -> u64 {
    check_ways(bench, &[], &[[&["--order"], options].concat()], rounds() / 10, command);
    let json = bench.json(&["--fairness"]);
    json["locks"].as_array().unwrap().iter().map(|lock| number(&lock["exclusion_violations"])).sum()
}

#[track_caller]
pub fn check(bench: &Bench, command: &[&str]) {
    check_under(bench, &[], &SAMPLERS, command);
    assert_eq!(check_order(bench, &[], command), 0);
}

/// Builds a hazard as `./app`. Lazy binding would need more stack than some of them leave.
pub fn built(source: &str, flags: &[&str]) -> Bench {
    let bench = Bench::new();
    bench.build(&format!("hazards/{source}"), "app", &[&["-Wl,-z,now"], flags].concat());
    bench
}
