//! Waiting over time, stalls and windows, against the fixture's own log of each wait and hold.

mod support;

use serde_json::Value;
use support::stalls::{Recorded, overlap};
use support::{LOCKPROF, MS, alone, assert_near, number, run};

/// What the clocks of the recorder and the fixture may differ by, on a busy machine.
const ERROR: u64 = 20 * MS;

fn seconds(ns: u64) -> String {
    (ns as f64 / 1e9).to_string()
}

fn series_total(lock: &Value) -> u64 {
    lock["over_time"]["wait_ns"].as_array().unwrap().iter().map(number).sum()
}

#[test]
fn a_plain_recording_has_the_stall_on_its_first_screen() {
    let _alone = alone();
    let recorded = Recorded::new("-- ./app mutex once 1500 3000");
    let (bench, stall) = (&recorded.bench, recorded.assert_stall_is_found(ERROR));
    assert_eq!(stall["lock"], "table_mutex");
    assert_near(number(&stall["wait_ns"]), recorded.waiting_in(&recorded.stall()), 10.0, &stall);
    recorded.assert_series_is_true(5);

    let screen = run(bench.command(LOCKPROF, &["report"]).env("COLUMNS", "80")).ok();
    let sentence = screen.replace('\n', " ");
    assert!(sentence.contains("Stall of ") && sentence.contains(") held table_mutex"), "{screen}");
    assert!(screen.lines().count() <= 24, "{screen}");
    assert!(bench.report(&["--locks"]).contains('█'));

    let twice = bench.json(&["--locks", "--loops", "lockprof.data", "lockprof.data"]);
    let lock = &twice["locks"][0];
    assert_eq!(series_total(lock), lock["wait_ns"]);
    let stalls = lock["stalls"].as_array().unwrap().iter();
    let same = stalls.filter(|one| {
        one["from_ns"] == stall["from_ns"] && one["holder"]["line"] == stall["holder"]["line"]
    });
    assert_eq!(Vec::from_iter(same.map(|one| number(&one["run"]))), [0, 1], "{lock:#}");

    assert_eq!(bench.json(&["--as-idle", "member"])["stalls"], Value::Array(Vec::new()));
    let idle =
        &bench.json(&["--locks", "--as-idle", "member", "--waits", "conditions"])["locks"][0];
    assert_eq!(series_total(idle), idle["wait_ns"]);

    bench.lockprof(&["report", "--from", "1"]).fails(1, "record again with --timeline");
    bench.lockprof(&["export", "perfetto"]).fails(1, "record again with --timeline");
}

#[test]
fn long_holds_that_keep_coming_are_no_stall() {
    let _alone = alone();
    let recorded = Recorded::new("-- ./app mutex steady 600 3000");
    // A busy machine may cause a true one.
    let longest = recorded.uses.iter().map(|one| one.hold.end - one.hold.start).max().unwrap();
    let summary = recorded.bench.report(&[]);
    assert!(longest > 200 * MS || !summary.contains("Stall"), "{summary}");
    recorded.assert_series_is_true(5);
}

#[test]
fn a_window_has_the_waiting_and_the_blame_of_its_time() {
    let _alone = alone();
    let recorded = Recorded::new("--timeline -- ./app mutex once 1500 3000");
    let (bench, stall) = (&recorded.bench, recorded.stall());
    let (whole, again) = (bench.json(&[]), bench.json(&["--from", "0"]));
    for key in ["wait_ns", "work_ns"] {
        assert_near(number(&again[key]), number(&whole[key]), 1.0, &key);
    }
    assert_near(
        bench.folded(&["--from", "0"]).under("compact"),
        bench.folded(&[]).under("compact"),
        1.0,
        &whole,
    );

    // This begins before the stall, and cuts it and its waits in two.
    let window = stall.start - 300 * MS..stall.start.midpoint(stall.end);
    let (from, to) = (seconds(window.start), seconds(window.end));
    let narrowed = ["--from", &from, "--to", &to];
    let blame = bench.folded(&[&narrowed[..], &["--loops"]].concat());
    assert_near(blame.total(), recorded.waiting_in(&window), 10.0, &blame);
    assert_near(
        blame.under("compact"),
        recorded.waiting_in(&(stall.start..window.end)),
        10.0,
        &blame,
    );
    let locks = bench.json(&[&narrowed[..], &["--locks"]].concat());
    assert_eq!(
        (series_total(&locks["locks"][0]), number(&locks["wait_ns"])),
        (blame.total(), blame.total())
    );
    assert_eq!(bench.folded(&["--to", &from]).under("compact"), 0);
    assert!(!bench.report(&["--to", &from]).contains("compact"));

    let summary = bench.report(&["--function", "compact"]);
    let pasted = summary.split_once(" (--from ").unwrap().1.split_once("):").unwrap().0;
    let pasted = Vec::from_iter(["--from"].into_iter().chain(pasted.split(' ')));
    assert_near(bench.folded(&pasted).under("compact"), recorded.waiting_in(&stall), 5.0, &summary);
    assert!(bench.report(&[&pasted[..], &["--pairs"]].concat()).contains("compact"));
    assert!(bench.lockprof(&[&["annotate"], &pasted[..]].concat()).ok().contains("compact"));

    let refuses = |arguments: &str, words| {
        bench
            .lockprof(&Vec::from_iter(["report"].into_iter().chain(arguments.split(' '))))
            .fails(1, words)
    };
    refuses("--from 1 --to 500ms", "must be later than --from");
    refuses("--from 1 --to 1", "must be later than --from");
    refuses("--from 1h", "after the end of the run");
    refuses("--from 1 lockprof.data lockprof.data", "a sum of 2");
    refuses("--from 1 --metric cause", "only for the whole run");
    refuses("--to 1 --time", "only for the whole run");
}

#[test]
fn a_full_timeline_keeps_the_longest_and_gives_no_all_clear() {
    let _alone = alone();
    let recorded = Recorded::new("--timeline --table-size 1 -- ./app mutex once 1400 500");
    let (bench, profile) = (&recorded.bench, recorded.profile());
    let floor = profile.timeline.as_ref().unwrap().floor_ns;
    assert!(floor > 0 && bench.report(&[]).contains("the timeline ran out of room"));
    let waits = Vec::from_iter(profile.events().iter().filter(|event| event.is_wait()));
    // The fixture's waits include the time for which it was pre-empted outside the lock call.
    let long = Vec::from_iter(
        recorded.uses.iter().filter(|one| one.wait.end - one.wait.start > 2 * floor + ERROR),
    );
    let is_kept =
        |times| waits.iter().any(|wait| overlap(&(wait.from_ns..wait.to_ns()), times) > floor);
    assert!(long.iter().filter(|one| is_kept(&one.wait)).count() > long.len() / 2, "{long:?}");
    assert_near(
        bench.folded(&["--from", "0"]).under("compact"),
        recorded.waiting_in(&recorded.stall()),
        5.0,
        &floor,
    );

    let end = recorded.uses.iter().map(|one| one.hold.end).max().unwrap();
    let late = bench.report(&["--from", &seconds(end - 300 * MS)]);
    assert!(
        late.contains("this window is incomplete") && !late.contains("No thread waited"),
        "{late}"
    );
}

#[test]
fn a_lock_that_no_hook_sees_has_its_stall_and_its_series() {
    let _alone = alone();
    let recorded = Recorded::new("--timeline -- ./app futex once 1500 3000");
    let stall = recorded.assert_stall_is_found(3 * ERROR);
    assert_eq!((&stall["lock"], &stall["estimated"]), (&"table_futex".into(), &true.into()));
    recorded.assert_series_is_true(20);
    let truth = recorded.stall();
    let blame =
        recorded.bench.folded(&["--from", &seconds(truth.start), "--to", &seconds(truth.end)]);
    assert_near(blame.under("compact"), recorded.waiting_in(&truth), 30.0, &blame);
}
