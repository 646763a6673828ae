//! Locks that only samples find, and ways of waiting that only look like locks.

mod support;

use support::own_locks::check;
use support::{Bench, LOCKPROF, alone, find, number};

#[test]
fn spinning() {
    for (kind, threads) in
        [("TEST_AND_SET", "2"), ("BACK_OFF -O0", "2"), ("TICKET", "2"), ("YIELD", "4")]
    {
        let bench = check(kind, threads, "3000", "behaviour");
        let locks = bench.json(&["--locks"]);
        assert_eq!(find(&locks["locks"], "name", "own_gate")["wait_estimated"], true);
    }
}

#[test]
fn a_queue_lock() {
    let bench = check("QUEUE", "2", "3000", "behaviour");
    // With more threads, the one just ahead in the queue need not be the holder.
    let _alone = alone();
    let (truth, blame) = (bench.record(&["./app", "3", "200", "2000"]), bench.blame());
    support::assert_near(blame.under("[unattributed]"), truth.total("wait"), 25.0, &blame);
}

#[test]
fn futexes_that_no_hook_sees() {
    check("INLINE_FUTEX", "3", "3000", "behaviour");
    check("INLINE_FUTEX -DACROSS", "3", "3000", "behaviour");
    let screen = check("STREAM", "3", "3000", "name").report(&[]);
    assert!(screen.contains("stdio stream"), "{screen}");
}

#[test]
fn without_watchpoints_the_wait_counts_and_no_holder_is_guessed() {
    let _alone = alone();
    let bench = Bench::with("without_perf.c");
    std::fs::rename(bench.path("app"), bench.path("without_perf")).unwrap();
    for kind in ["-DBACK_OFF", "-DINLINE_FUTEX", "-DSTREAM"] {
        bench.build("own_lock.c", "app", &[kind]);
        let command = [LOCKPROF, "record", "./app", "2", "200", "2000"];
        let truth = support::Truth(bench.run("./without_perf", &command).ok());
        let (blame, screen) = (bench.blame(), bench.report(&[]));
        support::assert_near(blame.under("[unattributed]"), truth.total("wait"), 20.0, &screen);
        assert!(blame.under("long_holder") + blame.under("short_holder") == 0, "{blame:?}");
        assert!(screen.contains("holder is unknown") && screen.contains("watchpoints"), "{screen}");
    }
}

#[test]
fn look_alikes_are_not_contention_whether_stripped_or_not() {
    let _alone = alone();
    let bench = Bench::with("not_locks.c");
    bench.run("strip", &["-o", "stripped", "app"]).ok();
    let names = bench.run("./app", &[]).ok();
    assert!(names.lines().count() > 10);
    for (name, program) in names.lines().flat_map(|name| [(name, "./app"), (name, "./stripped")]) {
        bench.record(&[program, name]);
        let summary = bench.json(&[]);
        let share = number(&summary["wait_ns"]) as f64 / number(&summary["effort_ns"]) as f64;
        assert!(share < 0.03, "{program} {name}: {}", bench.report(&[]));
    }
}
