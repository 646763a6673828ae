//! `record --order` and `report --fairness`, on locks whose order is known.

mod support;

use serde_json::Value;
use support::approx::rust;
use support::{Bench, LOCKPROF, Truth, find, fixture, number, run};

fn built() -> Bench {
    let bench = Bench::new();
    bench.build("order.c", "app", &["-I", fixture("../crates/sync/include").to_str().unwrap()]);
    bench
}

fn logged(bench: &Bench, command: &[&str], lock: &str) -> (Value, Truth) {
    let truth = bench.record(&[&["--order", "--"], command].concat());
    (find(&bench.json(&["--fairness"])["locks"], "name", lock).clone(), truth)
}

fn figures<const N: usize>(lock: &Value, fields: [&str; N]) -> [u64; N] {
    fields.map(|field| number(&lock[field]))
}

#[test]
fn a_scripted_order_gives_exactly_its_violations_contenders_and_starvation() {
    let bench = built();
    let fields = [
        "acquisitions",
        "exclusion_violations",
        "fcfs_violations",
        "lru_violations",
        "most_passed",
    ];
    for (order, expected, contenders) in [
        ("0123", [4, 0, 0, 0, 3], 4 + 3 + 2 + 1),
        ("3210", [4, 0, 3, 0, 3], 4 + 3 + 2 + 1),
        ("1023", [4, 0, 1, 0, 3], 4 + 3 + 2 + 1),
        // Main barges in, and from its second turn it has also had the lock more recently.
        ("mmm0123", [7, 0, 3, 2, 6], 5 * 3 + 4 + 3 + 2 + 1),
        // The first to come is never served.
        ("12m3", [4, 0, 4, 0, 4], 4 + 3 + 3 + 2),
    ] {
        let (lock, _) = logged(&bench, &["./app", "serve", order], "turnstile");
        assert_eq!(figures(&lock, fields), expected, "{order}: {lock:#}");
        assert_eq!(lock["mean_contenders"], contenders as f64 / expected[0] as f64, "{order}");
    }
    // The program is over before this recorder is back from starting it.
    bench.build("slow_fork.c", "slow.so", &["-shared", "-fPIC"]);
    let mut record = bench.command(LOCKPROF, &["record", "--order", "./app", "serve", "mmm0123"]);
    run(record.env("LD_PRELOAD", "./slow.so")).ok();
    let lock = &bench.json(&["--fairness"])["locks"][0];
    assert_eq!(lock["threads"][0]["share"], 3.0 / 7.0);
    assert!(number(&lock["longest_wait_ns"]) >= 3 * support::MS);
    let twice = bench.json(&["--fairness", "-i", "lockprof.data", "lockprof.data.old"]);
    assert_eq!(figures(&twice["locks"][0], ["acquisitions", "fcfs_violations"]), [11, 7]);
}

#[test]
fn the_bakeries_keep_their_order_and_test_and_set_does_not() {
    let bench = Bench::new();
    for threads in ["2", "6"] {
        let run = |name| {
            let (lock, truth) =
                logged(&bench, &[&rust("fair"), name, threads, "150", "100", "1000"], "counter");
            assert_eq!(
                figures(&lock, ["acquisitions", "exclusion_violations"]),
                [truth.total("holds"), 0]
            );
            let sorted = |mut counts: Vec<u64>| {
                counts.retain(|&count| count > 0);
                counts.sort_unstable();
                counts
            };
            let own =
                lock["threads"].as_array().unwrap().iter().map(|one| number(&one["acquisitions"]));
            assert_eq!(
                sorted(own.collect()),
                sorted(truth.by_context("holds").into_values().collect())
            );
            println!(
                "{name}, {threads} threads: {:?}",
                figures(&lock, ["acquisitions", "fcfs_violations", "lru_violations"])
            );
            lock
        };
        for name in ["Bakery", "BlackWhite", "Clustered", "Bounded"] {
            let lock = run(name);
            assert!(
                lock["fcfs_violations"] == 0 && lock["mean_contenders"] != 1.0,
                "{name}: {lock:#}"
            );
            assert!(number(&lock["most_passed"]) < threads.parse().unwrap(), "{name}: {lock:#}");
        }
        for name in ["Aravind", "AravindRechecked"] {
            let lock = run(name);
            assert!(
                number(&lock["most_passed"]) < 2 * threads.parse::<u64>().unwrap(),
                "{name}: {lock:#}"
            );
        }
        assert!(number(&run("TestAndSet")["fcfs_violations"]) > 100);
    }
}

#[test]
fn glibcs_mutex_is_unfair() {
    let bench = built();
    let (lock, truth) = logged(&bench, &["./app", "mutex"], "mutex");
    let all = 4 * truth.of("count", "rounds");
    assert_eq!(figures(&lock, ["acquisitions", "exclusion_violations"]), [all, 0]);
    assert!(number(&lock["fcfs_violations"]) > all / 10, "{lock:#}");
    let text = bench.report(&["--fairness"]);
    assert!(text.contains("of mutex went ahead of a thread that had come first"), "{text}");
    bench.blame();
}

#[test]
fn late_marks_invent_no_violation() {
    let bench = built();
    let (lock, _) = logged(&bench, &["./app", "tickets"], "tickets");
    assert!(lock["fcfs_violations"] == 0 && lock["mean_contenders"] != 1.0, "{lock:#}");
    assert!(bench.report(&["--fairness"]).contains("tickets does not mark its arrivals"));
}

#[test]
fn a_broken_lock_is_caught_as_often_as_it_fails() {
    let bench = built();
    let (lock, truth) = logged(&bench, &["./app", "broken"], "broken");
    assert!(truth.of("count", "intrusions") > 0);
    assert_eq!(lock["exclusion_violations"], truth.of("count", "intrusions"));
    assert!(bench.report(&["--fairness"]).starts_with("broken is broken"));
    assert!(bench.report(&["--locks"]).contains("Advice (broken exclusion)"));
}

#[test]
fn readers_recursion_failed_tries_and_conditions_break_nothing() {
    let bench = built();
    let truth = bench.record(&["--order", "./app", "everything"]);
    let (json, count) = (bench.json(&["--fairness"]), |name| truth.of("count", name));
    let rounds = count("rounds");
    for (name, acquisitions) in [
        ("shared", 4 * rounds),
        ("recursive", 2 * rounds),
        ("mutex", count("tries")),
        ("guard", count("guard")),
    ] {
        let lock = find(&json["locks"], "name", name);
        assert_eq!(
            figures(lock, ["acquisitions", "exclusion_violations"]),
            [acquisitions, 0],
            "{name}"
        );
    }
    assert_eq!(json["complete"], true);
}

#[test]
fn a_full_log_or_a_window_judges_its_part_and_harms_nothing_else() {
    let (bench, fair) = (Bench::new(), rust("fair"));
    let command = [&fair, "Bakery", "2", "1500", "0", "0"];
    for (options, is_complete) in
        [(&["--table-size", "1"][..], false), (&["--delay", "200ms", "--duration", "100ms"], true)]
    {
        let truth = bench.record(&[&["--order"], options, &command].concat());
        let json = bench.json(&["--fairness"]);
        let lock = find(&json["locks"], "name", "counter");
        assert!((1..truth.total("holds")).contains(&number(&lock["acquisitions"])), "{lock:#}");
        assert_eq!(figures(lock, ["exclusion_violations", "fcfs_violations"]), [0, 0]);
        assert_eq!(
            (&json["complete"], &json["runs"][0]["incomplete"]),
            (&is_complete.into(), &false.into())
        );
        assert_eq!(bench.report(&["--fairness"]).contains("The log was full"), !is_complete);
        assert!(bench.path("lockprof.data").metadata().unwrap().len() < 50_000);
    }
    bench.record(&["true"]);
    bench.lockprof(&["report", "--fairness"]).fails(1, "record --order");
}
