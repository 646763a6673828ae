//! Blame, wait and work against each fixture's own log of the same run.
//!
//! `cargo test --test accuracy -- --nocapture` prints the errors.

mod support;

use support::{Bench, MS, alone, assert_near, find, number};

fn check_contention(arguments: &str) {
    let _alone = alone();
    let bench = Bench::with("contend.c");
    let (rate, points, percent) =
        if arguments.starts_with("spin") { ("1000", 5.0, 10.0) } else { ("249", 3.0, 5.0) };
    let command = ["-F", rate, "--", "./app"].into_iter().chain(arguments.split(' '));
    let truth = bench.record(&command.collect::<Vec<_>>());
    let (blame, wait) = (bench.blame(), bench.folded(&["--metric", "wait"]));

    let held = blame.total() - blame.under("[hand-off]");
    let mut worst: f64 = 0.0;
    for (metric, stacks, total) in [("blame", &blame, held), ("wait", &wait, wait.total())] {
        for (context, ns) in truth.by_context(metric) {
            let share = 100.0 * stacks.under(context) as f64 / total as f64;
            let true_share = 100.0 * ns as f64 / truth.total(metric) as f64;
            let error = (share - true_share).abs();
            assert!(error <= points, "{context} has {share:.1}% of {metric}, not {true_share:.1}%");
            worst = worst.max(error);
        }
    }
    let error = 100.0 * (blame.total() as f64 / truth.total("wait") as f64 - 1.0);
    let handoff = 100.0 * blame.under("[hand-off]") as f64 / blame.total() as f64;
    println!("{arguments}: shares {worst:.2} points, total {error:+.2}%, hand-off {handoff:.0}%");
    assert_near(blame.total(), truth.total("wait"), percent, &blame);
    assert_near(held, truth.total("blame"), percent, &blame);
}

macro_rules! contention {
    ($($name:ident: $arguments:literal,)*) => {
        $(#[test] fn $name() { check_contention($arguments) })*
    };
}

contention! {
    mutex_2_threads_15_us: "mutex 2 15 burn 1500",
    mutex_8_threads_15_us: "mutex 8 15 burn 1500",
    mutex_2_threads_1_ms: "mutex 2 1000 burn 1000",
    mutex_8_threads_1_ms: "mutex 8 1000 burn 1000",
    mutex_2_threads_100_ms: "mutex 2 33333 burn 1000",
    mutex_8_threads_100_ms: "mutex 8 33333 burn 1000",
    mutex_2_threads_sleeping_holder: "mutex 2 2000 sleep 1000",
    mutex_8_threads_sleeping_holder: "mutex 8 2000 sleep 1000",
    spin_2_threads_15_us: "spin 2 15 burn 1500",
    spin_8_threads_15_us: "spin 8 15 burn 1500",
    spin_2_threads_100_ms: "spin 2 33333 burn 1000",
    spin_8_threads_100_ms: "spin 8 33333 burn 1000",
    spin_8_threads_sleeping_holder: "spin 8 2000 sleep 1000",
}

/// The fixture's clock readings take as long as its shortest sections, and it counts them as waiting.
#[test]
fn a_rare_long_hold_keeps_its_blame_among_a_million_brief_ones() {
    let _alone = alone();
    let bench = Bench::with("brisk.c");
    for [kind, threads] in [["mutex", "2"], ["mutex", "4"], ["spin", "2"]] {
        let truth = bench.record(&["./app", kind, threads]);
        let (blame, wait) = (bench.blame(), truth.total("wait") as f64);
        let error =
            |name| 100.0 * (blame.under(name) as f64 - truth.of("blame", name) as f64) / wait;
        let ([rare, small, tiny], total) =
            (["rare", "small", "tiny"].map(error), blame.total() as f64 / wait);
        println!(
            "brisk {kind} {threads}: points {rare:+.1}, {small:+.1}, {tiny:+.1}; total {total:.2}"
        );
        assert_near(blame.under("rare"), truth.of("blame", "rare"), 10.0, &blame);
        assert!(small.abs() <= 15.0 && tiny.abs() <= 20.0 && total <= 1.05, "{blame:?}");
        assert!(blame.total() >= truth.total("blame") * 3 / 4, "{blame:?}");
        assert!(blame.under("[unattributed]") <= blame.total() / 100, "{blame:?}");
    }
}

#[test]
fn one_hold_of_100_ms_with_five_waiters_is_500_ms() {
    let _alone = alone();
    let bench = Bench::with("five_waiters.c");
    let truth = bench.record(&["--", "./app", "take"]);
    let blame = bench.blame();
    assert!(truth.of("blame", "long_hold") >= 500 * MS);
    blame.assert_blames(&truth, &["long_hold"]);
    assert!(blame.under("only_waits") < blame.total() / 100, "{blame:?}");
}

#[test]
fn a_thread_that_only_waits_gets_no_blame() {
    let _alone = alone();
    let (bench, truth) = Bench::recorded("five_waiters.c");
    let blame = bench.blame();
    blame.assert_blames(&truth, &["long_hold"]);
    assert_eq!(blame.under("long_hold"), blame.total());
    let threads = bench.json(&["--threads", "--thread", "waiter"]);
    let threads = threads["threads"].as_array().unwrap();
    assert_eq!(threads.len(), 5);
    assert!(threads.iter().all(|one| one["blame_ns"] == 0 && number(&one["wait_ns"]) > 0));
    let locks = bench.json(&["--locks"]);
    assert_eq!(find(&locks["locks"], "name", "gate")["mean_waiters"], 3.0);
}

#[test]
fn try_timed_and_recursive_forms_and_condition_waits_blame_their_holder() {
    let _alone = alone();
    let (bench, truth) = Bench::recorded("lock_forms.c");
    let blame = bench.blame();
    let forms = ["by_trylock", "by_timedlock", "by_timed_condition", "by_recursion"];
    blame.assert_blames(&truth, &forms);
    blame.assert_blames(&truth, &["sleep_until_woken", "after_condition"]);
    assert_eq!(blame.under("inner_unlock"), 0);
    assert_near(blame.total(), truth.total("wait"), 5.0, &blame);
}

#[test]
fn work_is_processor_time_under_either_sampler() {
    let _alone = alone();
    let bench = Bench::with("work.c");
    for sampler in ["auto", "timer"] {
        let truth = bench.record(&["--sampler", sampler, "-F", "1000", "--", "./app"]);
        let work = bench.folded(&["--metric", "work"]);
        for (function, ns) in truth.by_context("work") {
            assert_near(work.under(function), ns, 10.0, &(sampler, &work));
        }
        assert_near(work.total(), truth.of("cpu", "process"), 10.0, &(sampler, &work));
    }
}

#[test]
fn spinning_is_waiting_and_not_work() {
    let _alone = alone();
    let bench = Bench::with("contend.c");
    let truth = bench.record(&["--", "./app", "spin", "2", "20000", "sleep", "600"]);
    let work = bench.folded(&["--metric", "work"]);
    assert!(work.under("helper") < truth.total("wait") / 10, "{work:?}");
}
