//! Long runs with one stall, and traces as Perfetto's own schema decodes them. `make test-apps` installs that.

mod support;

use std::path::Path;

use serde_json::Value;
use support::stalls::{Recorded, overlap};
use support::{Bench, LOCKPROF, MS, alone, assert_near, find, fixture, number, run};

/// The trace's slices, arrows and counters.
fn decode(bench: &Bench, options: &[&str]) -> Value {
    bench.lockprof(&[&["export", "perfetto", "-o", "trace.pftrace"], options].concat()).ok();
    let packages = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("perfetto");
    assert!(packages.exists(), "`make test-apps` installs Perfetto's package in {packages:?}");
    let mut python = bench.command("python3", &[]);
    python.arg(fixture("languages/read_trace.py")).arg("trace.pftrace").env("PYTHONPATH", packages);
    serde_json::from_str(&run(&mut python).ok()).unwrap()
}

fn named<'a>(list: &'a Value, name: &str) -> Vec<&'a Value> {
    list.as_array().unwrap().iter().filter(|one| one["name"] == name).collect()
}

fn length(slice: &Value) -> u64 {
    number(&slice["to"]) - number(&slice["from"])
}

/// `percent` is how far the trace may be from the report, and `error` how far an instant may be from the truth.
fn assert_trace_is_true(recorded: &Recorded, lock: &str, percent: f64, error: u64) {
    let (trace, report) = (decode(&recorded.bench, &[]), recorded.bench.json(&["--locks"]));
    let row = find(&report["locks"], "name", lock);
    let waits = named(&trace["slices"], &format!("wait {lock}"));
    let waited = waits.iter().map(|wait| length(wait)).sum();
    let truth = recorded.waiting_in(&(0..u64::MAX));
    println!("{lock}: {waited} in the trace, {} in the report, {truth} in truth", row["wait_ns"]);
    assert_near(waited, number(&row["wait_ns"]), percent, row);
    assert_near(waited, truth, percent + 5.0, row);
    assert!(waits.iter().all(|wait| wait["process"] == "app" && wait["lock"] == lock));
    let counted = named(&trace["counters"], &format!("waiters for {lock}"))[0];
    assert_near(number(&counted["area"]), number(&row["wait_ns"]), 0.1, counted);

    let (stall, holds) = (recorded.stall(), named(&trace["slices"], &format!("hold {lock}")));
    let hold = holds
        .iter()
        .find(|hold| hold["stack"].as_str().unwrap().contains("compact (stall.c:"))
        .unwrap();
    assert!(number(&hold["from"]).abs_diff(stall.start) <= error, "{hold} {stall:?}");
    assert!(number(&hold["to"]).abs_diff(stall.end) <= error, "{hold} {stall:?}");

    let arrows = trace["arrows"].as_array().unwrap();
    let is_release =
        |arrow: &&Value| arrow["from_thread"] == hold["thread"] && arrow["from"] == hold["to"];
    let freed = |arrow: &Value| {
        let mut own = waits.iter().filter(|wait| wait["thread"] == arrow["to_thread"]);
        own.any(|wait| {
            overlap(&(number(&wait["from"])..number(&wait["to"])), &stall) > length(hold) / 2
        })
    };
    assert!(arrows.iter().filter(is_release).any(freed), "{hold}");
    assert!(
        arrows.iter().all(|one| one["from_thread"] != one["to_thread"]
            && number(&one["from"]) <= number(&one["to"]))
    );
    if row["wait_estimated"] == false {
        assert_eq!(waits.iter().map(|wait| length(wait)).max(), row["longest_wait_ns"].as_u64());
        assert!(arrows.len() >= waits.len() * 8 / 10, "{} for {}", arrows.len(), waits.len());
    }
}

#[test]
fn the_trace_of_a_mutex_agrees_with_the_report_and_the_fixture() {
    let _alone = alone();
    let recorded = Recorded::new("--timeline -- ./app mutex once 2000 3000");
    assert_trace_is_true(&recorded, "table_mutex", 0.5, 10 * MS);

    let window = ["--from", "500ms", "--to", "1.1s"];
    let trace = decode(&recorded.bench, &window);
    let waited = named(&trace["slices"], "wait table_mutex").into_iter().map(length).sum::<u64>();
    assert_eq!(waited, recorded.bench.json(&window)["wait_ns"]);
}

#[test]
fn so_does_that_of_a_lock_that_no_hook_sees() {
    let _alone = alone();
    let recorded = Recorded::new("--timeline -- ./app futex once 2000 3000");
    assert_trace_is_true(&recorded, "table_futex", 15.0, 50 * MS);
}

#[test]
fn so_does_that_of_a_recording_without_the_agent() {
    let _alone = alone();
    let recorded = Recorded::new("--timeline --no-agent -- ./app mutex once 2000 3000");
    assert_trace_is_true(&recorded, "table_mutex", 15.0, 50 * MS);
}

/// `error` is in milliseconds, and `percent` is for the series.
fn assert_first_screen_has_the_stall(arguments: &str, error: u64, percent: u64) {
    let _alone = alone();
    let recorded = Recorded::new(arguments);
    recorded.assert_stall_is_found(error * MS);
    let screen = run(recorded.bench.command(LOCKPROF, &["report"]).env("COLUMNS", "80")).ok();
    println!("{screen}");
    assert!(screen.contains("Stall of ") && screen.lines().count() <= 24);
    recorded.assert_series_is_true(percent);
}

#[test]
fn one_stall_in_twenty_seconds_is_found_among_work() {
    assert_first_screen_has_the_stall("-- ./app mutex once 20000 30000 busy", 10, 2);
}

#[test]
fn one_stall_in_twenty_seconds_is_found_among_other_waits() {
    assert_first_screen_has_the_stall("-- ./app mutex once 20000 500", 10, 2);
}

#[test]
fn one_stall_in_twenty_seconds_is_found_without_the_agent() {
    assert_first_screen_has_the_stall("--no-agent -- ./app mutex once 20000 500", 50, 10);
}

#[test]
fn a_stall_of_a_spin_lock_is_found() {
    assert_first_screen_has_the_stall("-- ./app spin once 4000 10000", 50, 25);
}
