//! Running a program that meets a hazard, plain and recorded. See `fixtures/hazards/hazard.h`.

use super::{Bench, LOCKPROF, Ran, Truth, assert_near};

/// A hang fails the test instead of the whole run.
const DEADLINE: [&str; 2] = ["--signal=KILL", "300"];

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

/// Records `command` with `prefix` in front of lockprof, at 5000 Hz, under each of `samplers` and then
/// with `--order`.
#[track_caller]
pub fn check_under(bench: &Bench, prefix: &[&str], samplers: &[&str], command: &[&str]) {
    let plain = run(bench, &[prefix, command]);
    assert_eq!((plain.status, &*plain.stderr), (Some(0), ""), "when run plain");
    let ways = samplers.iter().map(|&sampler| vec!["--sampler", sampler]);
    let ways = ways.chain([vec!["--sampler", samplers[0], "--order"]]);
    for way in ways.cycle().take(rounds().max(samplers.len() + 1)) {
        let ran =
            run(bench, &[prefix, &[LOCKPROF, "record", "-F", "5000"], &way, &["--"], command]);
        assert!(ran.stderr.lines().all(|line| line.starts_with("lockprof: ")), "{ran:#?}");
        let truth = Truth(ran.ok());
        assert_eq!(results(&truth.0), results(&plain.stdout));
        assert_finds_planted(bench, &truth);
        if way.contains(&"--order") {
            let json = bench.json(&["--fairness"]);
            let locks = json["locks"].as_array().unwrap();
            assert!(locks.iter().all(|lock| lock["exclusion_violations"] == 0), "{json:#}");
        }
    }
}

#[track_caller]
pub fn check(bench: &Bench, command: &[&str]) {
    check_under(bench, &[], &["auto", "timer"], command);
}

/// Builds a hazard as `./app`. Lazy binding would need more stack than some of them leave.
pub fn built(source: &str, flags: &[&str]) -> Bench {
    let bench = Bench::new();
    bench.build(&format!("hazards/{source}"), "app", &[&["-Wl,-z,now"], flags].concat());
    bench
}
