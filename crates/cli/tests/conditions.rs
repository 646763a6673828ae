//! Waits that another thread ends, and waits that never end.

mod support;

use serde_json::Value;
use support::{Bench, MS, Truth, alone, assert_near, find, number};

const CONDITIONS: [&str; 2] = ["--waits", "conditions"];

#[test]
fn the_thread_that_is_late_gets_the_blame_but_not_in_the_default_view() {
    let _alone = alone();
    let bench = Bench::with("late.c");
    bench.build("late.c", "with-openmp", &["-fopenmp"]);
    for way in ["signal", "broadcast", "c11", "barrier", "semaphore", "openmp"] {
        let truth = bench.record(&[if way == "openmp" { "./with-openmp" } else { "./app" }, way]);
        let blame = bench.folded(&CONDITIONS);
        assert!(truth.of("blame", "latecomer") >= 1000 * MS);
        blame.assert_blames(&truth, &["latecomer"]);
        let wait = bench.folded(&["--waits", "conditions", "--metric", "wait"]);
        assert_eq!(blame.total(), wait.total());
        assert_near(wait.under("punctual"), truth.of("wait", "punctual"), 5.0, &wait);
        // The mutex that goes with a condition can be contended for a moment.
        let contention = bench.blame();
        let has_mutex = ["signal", "broadcast", "c11"].contains(&way);
        assert!(
            contention.total() <= if has_mutex { blame.total() / 100 } else { 0 },
            "{way}: {contention:?}"
        );
        assert_eq!(bench.folded(&["--waits", "all"]).total(), blame.total() + contention.total());
    }
}

#[test]
fn each_signal_is_blamed_for_the_wait_that_it_ended() {
    let _alone = alone();
    let (bench, truth) = Bench::recorded("signals.c");
    let blame = bench.folded(&CONDITIONS);
    for (signaller, ns) in truth.by_context("signal") {
        assert_near(blame.under(signaller), ns, 5.0, &(signaller, &blame));
    }
    let locks = bench.json(&["--locks", "--waits", "conditions"]);
    let never = find(&locks["locks"], "name", "never");
    assert_near(number(&never["unattributed_ns"]), truth.of("timeout", "never"), 5.0, never);
    assert_eq!(find(&locks["locks"], "name", "cancelled")["holders"], Value::Array(Vec::new()));

    // A signaller that keeps the mutex is causing contention.
    let contention = bench.blame();
    for measured in [contention.under("lingerer"), contention.total()] {
        assert_near(measured, truth.of("retake", "lingerer"), 5.0, &contention);
    }
}

#[test]
fn workers_that_are_idle_at_the_end_are_not_stuck_on_their_mutex() {
    let _alone = alone();
    let (bench, truth) = Bench::recorded("idle_pools.c");
    let open =
        |waits| bench.json(&["--waits", waits])["open_waits"].as_array().unwrap().len() as u64;
    assert_eq!((open("locks"), open("conditions")), (0, truth.of("workers", "idle")));
    assert!(!bench.report(&[]).contains("warning"));
}

#[test]
fn an_interrupted_deadlock_shows_its_waits_stacks_and_holders() {
    let _alone = alone();
    let bench = Bench::with("deadlock.c");
    let ran = bench.lockprof(&["record", "./app"]);
    assert_eq!(ran.status, Some(130), "{ran:?}");
    let (truth, report) = (Truth(ran.stdout), bench.json(&[]));
    assert_eq!(report["open_waits"].as_array().unwrap().len(), 4, "{report:#}");
    for (lock, function, is_deadlocked) in [
        ("left", "right_then_left", true),
        ("right", "left_then_right", true),
        ("moved", "take_and_keep", false),
        ("retaken", "await_signal", false),
    ] {
        let wait = find(&report["open_waits"], "lock", lock);
        assert_eq!(wait["holder"]["tid"], truth.of("holder", lock), "{wait:#}");
        assert_eq!(wait["deadlocked"], is_deadlocked);
        assert!(number(&wait["wait_ns"]) >= 300 * MS);
        find(&wait["stack"], "function", function);
    }
    bench.blame();
    let text = bench.report(&[]);
    let holder = format!("for left, held by app ({})", truth.of("holder", "left"));
    assert!(text.contains("Deadlock: 2 threads") && text.contains(&holder), "{text}");
    let twice = bench.json(&["-i", "lockprof.data", "-i", "lockprof.data", "--lock", "left"]);
    assert_eq!(twice["open_waits"].as_array().unwrap().len(), 2);
}
