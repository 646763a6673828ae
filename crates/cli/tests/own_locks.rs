//! Locks that are not private pthread locks, and ways of waiting that only look like them.
//!
//! `cargo test --test own_locks -- --nocapture` prints the errors.

mod support;

use support::own_locks::{Errors, record};
use support::{Bench, LOCKPROF, alone, find, number};

/// A sampled figure has a random error of 2 or 3 points, so the median of up to three runs decides.
fn check(kind: &str, threads: &str, milliseconds: &str, seen_by: &str) -> Bench {
    let _alone = alone();
    let (bench, mut runs) = (Bench::new(), Vec::new());
    let is_good = |errors: &&Errors| errors.total.abs() <= 10.0 && errors.share.abs() <= 5.0;
    while runs.len() < 3 {
        runs.push(record(&bench, kind, &[threads, "200", milliseconds]));
        println!("{kind}, {threads} threads: {:.1?}", runs.last().unwrap());
        if runs.iter().all(|errors| is_good(&errors)) {
            break;
        }
    }
    assert!(2 * runs.iter().filter(is_good).count() > runs.len(), "{kind}: {runs:.1?}");

    let blame = bench.blame();
    assert!(blame.under("[unattributed]") <= blame.total() / 20, "{kind}: {blame:?}");
    let bystanders = blame.under("innocent") + blame.under("idle_worker");
    assert!(bystanders <= blame.total() / 100, "{kind}: {blame:?}");
    let locks = bench.json(&["--locks"]);
    let lock = &locks["locks"][0];
    assert!(number(&lock["wait_ns"]) >= blame.total() / 10 * 9, "{kind}: {locks:#}");
    assert_eq!((&lock["class"], &lock["seen_by"]), (&"lock".into(), &seen_by.into()), "{kind}");
    bench
}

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
fn locks_built_from_conditions_and_semaphores() {
    for kind in ["CONDITION", "BROADCAST", "SEMAPHORE"] {
        let bench = check(kind, "4", "700", "behaviour");
        assert_eq!(bench.json(&["--locks"])["locks"][0]["wait_estimated"], false);
    }
}

#[test]
fn locks_between_processes() {
    for (kind, seen_by) in [
        ("MUTEX", "hook"),
        ("READ_WRITE", "hook"),
        ("CONDITION", "behaviour"),
        ("SEMAPHORE", "behaviour"),
        ("SYSTEM_V", "behaviour"),
    ] {
        check(&format!("{kind} -DACROSS"), "3", "700", seen_by);
    }
}

#[test]
fn file_locks_are_named_by_their_paths() {
    for kind in ["FLOCK", "FLOCK_AND_CLOSE", "FCNTL", "TRY_FCNTL"] {
        let locks = check(&format!("{kind} -DACROSS"), "3", "700", "hook").json(&["--locks"]);
        assert_eq!(find(&locks["locks"], "name", "/guard")["kind"], "file");
    }
}

#[test]
fn trying_a_mutex_again_after_a_sleep() {
    check("TRY_MUTEX", "3", "700", "hook");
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
