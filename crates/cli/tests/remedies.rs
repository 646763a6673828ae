//! Advice, and the remedies as lockprof sees them.

mod support;

use lockprof_profile::file::{Account, Metric, Order};
use serde_json::Value;
use support::approx::rust;
use support::invented::Invented;
use support::{Bench, MS, Truth, alone, find, line_of, number};

fn advice(bench: &Bench) -> Value {
    find(&bench.json(&["--locks"])["locks"], "name", "lock")["advice"].clone()
}

#[test]
fn advice_tells_sleep_from_work_and_is_silent_without_cause() {
    let _cores = alone();
    let bench = Bench::with("symptoms.c");
    for (case, symptom, holder) in [
        ("sleep", "I/O under the lock", "sleeps_inside"),
        ("read", "I/O under the lock", "reads_inside"),
        ("compute", "one long section", "computes_inside"),
    ] {
        bench.record(&["./app", case]);
        let advice = advice(&bench);
        assert!(
            advice["symptom"] == symptom && advice["evidence"].as_str().unwrap().contains(holder),
            "{advice}"
        );
        assert!(
            bench
                .report(&["--locks"])
                .contains(&format!("Advice ({symptom}): {holder} (symptoms.c:"))
        );
    }
    bench.record(&["./app", "neither"]);
    assert_eq!(advice(&bench), Value::Null);
}

#[test]
fn each_other_symptom_needs_its_own_evidence() {
    let _cores = alone();
    let bench = Bench::new();
    let symptom = |handoff: u64, change: fn(&mut Invented)| {
        let mut invented = Invented::contended(0, 100 * MS);
        invented.add(Metric::Wait, &["main", "waiter"], 100 * MS);
        invented.add(Metric::HandOff, &["[hand-off]"], handoff * MS);
        for holder in ["first", "second", "third", "fourth"] {
            invented.add(Metric::Blame, &["main", holder], (100 - handoff) * MS / 4);
        }
        let waits = vec![0, 0, 5000];
        invented.profile.accounts =
            vec![Account { contended: 5000, waits, hold_ns: 90 * MS, ..Account::default() }];
        invented.profile.runs[0].sees_risks = true;
        change(&mut invented);
        invented.write(&bench.path("lockprof.data"));
        advice(&bench)["symptom"].clone()
    };
    fn waited<const PASSED: u64>(invented: &mut Invented) {
        let order =
            Order { longest_wait_ns: 80 * MS, longest_wait_passed: PASSED, ..Order::default() };
        invented.profile.orders = vec![order];
    }
    assert_eq!(symptom(80, |_| {}), "mostly hand-off");
    let spins = |one: &mut Invented| {
        (one.profile.locks[0].kind, one.profile.accounts[0].waiters) = ("spin".into(), 20_000);
    };
    assert_eq!(symptom(80, spins), "idle spinners");
    assert_eq!(symptom(20, |_| {}), "many sections");
    assert_eq!(
        symptom(20, |one| one.profile.accounts[0].hold_off_cpu_ns = 80 * MS),
        "pre-empted holders"
    );
    assert_eq!(symptom(20, waited::<4000>), "starved thread");
    assert_eq!(symptom(20, waited::<1>), "many sections");
    assert_eq!(symptom(80, |one| one.profile.accounts[0].waits = vec![0, 0, 3]), Value::Null);
}

#[test]
fn fair_and_adaptive_locks_show_by_name_with_their_users_lines() {
    let _cores = alone();
    let bench = Bench::new();
    for (program, arguments, name, function) in [
        ("fair", "Bounded 3 200 0 20000", "counter", "body(&mut seat.lock())"),
        ("adaptive", "mutex 3 20000 table", "store", "self.lock.run("),
    ] {
        bench.record(&Vec::from_iter([&*rust(program)].into_iter().chain(arguments.split(' '))));
        let locks = bench.json(&["--locks"]);
        let lock = &locks["locks"][0];
        assert_eq!((&lock["name"], &lock["kind"]), (&name.into(), &"marked".into()), "{locks:#}");
        let line = line_of(&format!("rust/src/bin/{program}.rs"), function);
        assert_eq!(figures(lock), [line, line], "{lock:#}");
        assert!(number(&lock["unattributed_ns"]) < number(&lock["wait_ns"]) / 10, "{lock:#}");
        bench.blame();
    }

    fn figures(lock: &Value) -> [u64; 2] {
        ["holders", "waiters"].map(|role| number(&lock[role][0]["line"]))
    }
}

const BODIES: u64 = 256 << 10;

#[test]
fn tree_locking_is_blamed_at_the_top_of_the_tree_and_the_others_lose_that_blame() {
    let _cores = alone();
    let bench = Bench::new();
    let record =
        |version| bench.record(&["-o", version, &rust("barnes_hut"), "4", "65536", "0", version]);
    record("tree-locking");
    let locks = bench.json(&["--locks", "-i", "tree-locking"]);
    let top = &locks["locks"][0];
    assert_eq!(top["name"], "level 0 of the tree", "{locks:#}");
    assert!(top["holders"][0]["function"].as_str().unwrap().contains("insert"), "{top:#}");
    for version in ["update-locking", "exact", "final-check", "racy"] {
        record(version);
        let diff = bench.json_of(&["diff", "tree-locking", version, "--json"]);
        assert_eq!(
            find(&diff["locks"], "name", "level 0")["status"],
            "gone",
            "{version}: {diff:#}"
        );
    }
}

#[test]
fn exact_versions_agree_to_the_bit_and_racy_ones_drop_under_a_hundredth_of_a_percent() {
    let _cores = alone();
    let run = |line: &str| {
        Truth(Bench::new().run(&rust("barnes_hut"), &Vec::from_iter(line.split(' '))).ok())
    };
    let exact = run("4 3000 5 update-locking tree-locking exact hyperaccurate");
    let distances =
        ["tree-locking", "exact", "hyperaccurate"].map(|version| exact.of("distance", version));
    assert!(distances[..2] == [0, 0] && distances[2] > 0, "{distances:?}");

    // A build in which a thread is pre-empted at the top of the tree can lose any number.
    assert_eq!(run(&format!("4 {BODIES} 0 exact")).total("dropped/exact"), 0);
    for (version, steps) in [("final-check", 0), ("racy", 5)] {
        let builds = run(&format!("2 {BODIES} {steps} {version}"));
        let mut dropped =
            Vec::from_iter(builds.by_context(&format!("dropped/{version}")).into_values());
        dropped.sort_unstable();
        assert!(dropped[dropped.len() / 2] < BODIES / 10_000, "{version}: {dropped:?}");
    }
}
