//! The installed library, from C and C++, and what a recording makes of its locks.

mod support;

use support::approx::{build, installed, rust};
use support::{Bench, LOCKPROF, Ran, Truth, alone, assert_near, find, run};

const TRIES: u64 = 200_000;

fn with_setting(bench: &Bench, setting: &str, command: &[&str]) -> Ran {
    run(bench.command(command[0], &command[1..]).env("LOCKPROF_SKIP", setting))
}

#[test]
fn policies_come_from_the_code_or_the_environment_and_skips_are_counted() {
    let bench = installed(&["interface.cpp"]);
    build(&bench, "interface.cpp", "static", &["-static", "-std=c++11", "-O0"]);
    for program in ["./interface", "./static"] {
        for (setting, in_code, rates) in [
            ("", "exact", [0.0, 0.0]),
            ("", "rate:25%", [0.25, 0.0]),
            ("by c=rate:0.6, by_guard=rate:90%", "rate:25%", [0.6, 0.9]),
            ("*=exact", "rate:100%", [0.0, 0.0]),
        ] {
            let truth = Truth(with_setting(&bench, setting, &[program, in_code]).ok());
            for (name, rate) in ["by_c", "by_guard"].into_iter().zip(rates) {
                let skipped = 1.0 - truth.of("entered", name) as f64 / TRIES as f64;
                assert!((skipped - rate).abs() <= rate / 40.0, "{setting}: {truth:?}");
            }
            assert_eq!(truth.of("counted", "skipped"), TRIES - truth.of("entered", "by_c"));
        }
        for policy in ["counting:0.1", "timed:0.1"] {
            let truth = Truth(with_setting(&bench, "", &[program, policy]).ok());
            assert_eq!(truth.of("counted", "entered"), truth.of("entered", "by_c"));
            assert_eq!(truth.total("counted"), TRIES);
        }
    }
}

#[test]
fn forked_children_choose_and_count_for_themselves() {
    let bench = installed(&["forks.c"]);
    let truth = Truth(with_setting(&bench, "section=rate:50%", &["./forks"]).ok());
    let patterns = std::collections::BTreeSet::from_iter(truth.by_context("pattern").into_values());
    assert_eq!((patterns.len(), truth.total("tries")), (4, 4 * 64), "{truth:?}");
}

#[test]
fn a_malformed_policy_is_a_clear_error() {
    let bench = installed(&["interface.cpp"]);
    for program in ["./interface", &rust("queue")] {
        let words = r#"LOCKPROF_SKIP: for "push", "rat:5%" is not a policy"#;
        with_setting(&bench, "push=rat:5%", &[program]).fails(2, words);
        let ran = with_setting(&bench, "pusher=rate:5%", &[program]);
        assert!(
            ran.stderr.contains(r#"used no section "pusher""#) && ran.status == Some(0),
            "{ran:?}"
        );
    }
    let ran = with_setting(&bench, "", &["./interface", "rate:120%"]);
    assert!(ran.stderr.contains("not from 0 to 1"), "{ran:?}");
    let truth = Truth(ran.ok());
    assert_eq!(
        (truth.of("status", "set"), truth.of("entered", "by_c")),
        (libc::EINVAL as u64, TRIES)
    );
}

#[test]
fn waits_that_spin_sleep_or_give_up_are_blamed_on_the_holder() {
    let bench = installed(&["impatient.c"]);
    let _alone = alone();
    for (policy, hold) in
        [("timed:0.5", "60"), ("timed:0.5", "2000"), ("counting:1", "2000"), ("rate:50%", "2000")]
    {
        let command = [LOCKPROF, "record", "./impatient", hold];
        let truth = Truth(with_setting(&bench, &format!("impatient={policy}"), &command).ok());
        assert_eq!(truth.of("skipped", "impatient") > 0, policy != "counting:1");
        let blame = bench.blame();
        assert_near(
            blame.under("slow_holder"),
            truth.of("blame", "slow_holder"),
            15.0,
            &(policy, hold, &blame),
        );
        let locks = bench.json(&["--locks"]);
        let waiter =
            find(&find(&locks["locks"], "name", "lock")["waiters"], "function", "passer_by")
                .clone();
        assert!(waiter["file"].as_str().unwrap().ends_with("impatient.c"), "{locks:#}");
    }
}
