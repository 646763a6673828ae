//! What holders and bystanders do meanwhile: `held`, `suspect` and hold times.

mod support;

use support::{Bench, alone, assert_near, find, number};

#[test]
fn victim_suspect_and_perpetrator_are_three_answers() {
    let _alone = alone();
    let (bench, truth) = Bench::recorded("three_answers.c");
    for (metric, function) in
        [("wait", "victim"), ("suspect", "bystander"), ("blame", "perpetrator")]
    {
        let stacks = bench.folded(&["--metric", metric]);
        assert!(stacks.under(function) * 100 >= stacks.total() * 95, "{metric}: {stacks:?}");
        // A suspect answers only for the time in which it ran.
        let due =
            if metric == "suspect" { truth.of("cpu", "unwanted") } else { truth.total("wait") };
        assert_near(stacks.total(), due, 10.0, &(metric, stacks.heaviest()));
    }

    let locks = bench.json(&["--locks"]);
    let locks = locks["locks"].as_array().unwrap();
    for (name, hold) in truth.by_context("hold") {
        let lock = locks.iter().find(|lock| lock["name"] == name).unwrap();
        assert_near(number(&lock["hold_ns"]), hold, 5.0, lock);
        let off_cpu = hold - truth.by_context("cpu").get(name).unwrap_or(&0);
        assert!(number(&lock["hold_off_cpu_ns"]).abs_diff(off_cpu) < hold / 20, "{lock:#}");
    }
    let cause = &bench.json(&[])["causes"][0];
    assert_eq!((&cause["function"], &cause["state"]), (&"perpetrator".into(), &"asleep".into()));
}

#[test]
fn held_is_the_work_inside_sections() {
    let _alone = alone();
    let bench = Bench::with("holding.c");
    let truth = bench.record(&["-F", "1000", "./app"]);
    for (filter, inside) in [
        (&[][..], &["in_outer", "in_both", "in_inner"][..]),
        (&["--lock", "outer"], &["in_outer", "in_both"]),
        (&["--lock", "inner"], &["in_both", "in_inner"]),
    ] {
        let held = bench.folded(&[&["--metric", "held"], filter].concat());
        for (function, ns) in truth.by_context("work") {
            match inside.contains(&function) {
                true => assert_near(held.under(function), ns, 10.0, &held),
                false => assert_eq!(held.under(function), 0, "{held:?}"),
            }
        }
    }
    let locks = bench.json(&["--locks"]);
    let log = find(&locks["locks"], "name", "log_lock");
    assert_near(number(&log["hold_ns"]), truth.of("hold", "log_lock"), 15.0, log);
    assert_near(number(&log["hold_off_cpu_ns"]), truth.of("off", "log_lock"), 15.0, log);
}
