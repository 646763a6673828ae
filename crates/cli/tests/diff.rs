//! `diff` across a rebuild, and the gates for CI.

mod support;

use std::process::Stdio;

use lockprof_profile::file::Metric;
use support::invented::Invented;
use support::{Bench, LOCKPROF, MS, Truth, assert_near, find, number, run, svg_texts};

/// Two builds under two names, recorded as `old` and `new`.
fn revised(flags: &[&str]) -> (Bench, [Truth; 2]) {
    let bench = Bench::new();
    let truths = [("old", "-UREVISED"), ("new", "-DREVISED")].map(|(name, revision)| {
        let program = format!("./{name}-app");
        bench.build("revised.c", &program, &[flags, &[revision]].concat());
        bench.record(&["-o", name, &program])
    });
    (bench, truths)
}

#[test]
fn locks_and_contexts_are_matched_across_a_rebuild_and_what_vanished_shows() {
    let (bench, [old, new]) = revised(&[]);
    let json = bench.json_of(&["diff", "old", "new", "--json"]);
    let context = |name: &str| {
        json["contexts"].as_array().unwrap().iter().find(|one| one["function"] == name).unwrap()
    };
    for name in ["stays", "on_heap"] {
        assert_near(number(&context(name)["old_ns"]), old.of("blame", name), 5.0, &json);
        assert_near(number(&context(name)["new_ns"]), new.of("blame", name), 5.0, &json);
    }
    let (gone, arrived) = (context("vanishes"), context("arrives"));
    assert_eq!((&gone["status"], &arrived["status"]), (&"gone".into(), &"new".into()));
    assert_near(number(&gone["old_ns"]), old.of("blame", "vanishes"), 5.0, gone);
    assert_eq!(gone["change_ns"], -gone["old_ns"].as_i64().unwrap());
    assert_eq!(json["contexts"][0], *gone);

    let lock = |name| find(&json["locks"], "name", name);
    assert_eq!(json["locks"].as_array().unwrap().len(), 4, "{json:#}");
    assert_eq!(
        (&lock("table")["old_name"], &lock("table")["name"]),
        (&"table+0x8".into(), &"table+0x70".into())
    );
    assert_eq!(
        (&lock("log_lock")["status"], &lock("log_lock")["old_contended"]),
        (&"gone".into(), &4.into())
    );
    assert_eq!(lock("cache_lock")["status"], "new");
    for (side, key) in [("old", "old_ns"), ("new", "new_ns")] {
        for list in ["locks", "contexts"] {
            let sum: u64 = json[list].as_array().unwrap().iter().map(|one| number(&one[key])).sum();
            assert_eq!(sum, bench.folded(&["-i", side]).total());
        }
    }

    let text = bench.lockprof(&["diff", "old", "new", "--flamegraph", "change.svg"]).ok();
    assert!(text.starts_with("Lock contention fell from"), "{text}");
    assert!(text.lines().any(|row| row.contains("gone") && row.contains("vanishes")), "{text}");
    let tips = svg_texts(&std::fs::read_to_string(bench.path("change.svg")).unwrap(), "title");
    let tip = |name| tips.iter().find(|tip| tip.starts_with(name)).unwrap();
    assert!(tip("vanishes").ends_with("gone)") && tip("arrives").ends_with("new)"), "{tips:?}");

    for name in ["table+0x8", "table+0x70"] {
        let moved = bench.json_of(&["diff", "old", "new", "--json", "--lock", name]);
        assert_eq!(
            [&moved["old_ns"], &moved["new_ns"]],
            [&lock("table")["old_ns"], &lock("table")["new_ns"]]
        );
    }
    let sum = bench.json(&["--locks", "-i", "old", "new", "new"]);
    assert_eq!(find(&sum["locks"], "name", "heap lock")["contended"], 3);

    let only_gone = bench.lockprof(&["diff", "old", "new", "--lock", "log_lock"]).ok();
    assert!(only_gone.starts_with("Lock contention is gone"), "{only_gone}");
    bench.lockprof(&["diff", "old", "new", "--lock", "absent"]).fails(1, "matches 'absent'");
    bench.lockprof(&["diff", "old", "absent"]).fails(1, "absent does not exist");
    assert_eq!(bench.lockprof(&["diff", "old", "new", "--flamegraph", "old"]).status, Some(1));
    assert!(bench.lockprof(&["diff", "old", "old"]).ok().contains("is unchanged"));
}

#[test]
fn stripped_code_is_matched_within_a_build_and_owned_up_to_across_builds() {
    let (bench, _) = revised(&["-s"]);
    bench.record(&["-o", "again", "./old-app"]);
    let same = bench.json_of(&["diff", "old", "again", "--json", "--min-percent", "10"]);
    let contexts = same["contexts"].as_array().unwrap();
    assert!(contexts.len() >= 3 && same["warnings"].as_array().unwrap().is_empty(), "{same:#}");
    let is_matched = |one: &&serde_json::Value| one["old_ns"] != 0 && one["new_ns"] != 0;
    assert_eq!(contexts.iter().filter(is_matched).count(), contexts.len(), "{same:#}");
    assert!(
        bench.lockprof(&["diff", "old", "new"]).ok().contains("cannot be matched across builds")
    );
}

#[test]
fn shares_compare_runs_of_different_lengths_and_callers_keep_contexts_apart() {
    let bench = Bench::new();
    Invented::contended(100 * MS, 300 * MS).write(&bench.path("short"));
    let mut long = Invented::contended(800 * MS, 3000 * MS);
    long.add(Metric::Blame, &["main", "other", "holder"], 200 * MS);
    long.add(Metric::Wait, &["main", "waiter"], 200 * MS);
    long.write(&bench.path("long"));
    let json =
        |options: &[&str]| bench.json_of(&[&["diff", "short", "long", "--json"], options].concat());
    assert_eq!(
        (&json(&[])["status"], &json(&["--shares"])["status"]),
        (&"more".into(), &"same".into())
    );
    for name in ["runs/1", "runs/2"] {
        long.write(&bench.path(name));
    }
    assert!(bench.lockprof(&["diff", "long", "runs"]).ok().contains("--shares allows for that"));
    let contexts = json(&["--shares"])["contexts"].clone();
    let status_of = |depth| {
        let mut all = contexts.as_array().unwrap().iter();
        &all.find(|one| one["stack"].as_array().unwrap().len() == depth).unwrap()["status"]
    };
    assert_eq!([status_of(2), status_of(3)], ["less", "new"]);
}

#[test]
fn a_gate_fails_past_its_limit_and_not_at_it() {
    let bench = Bench::new();
    Invented::contended(125 * MS, 875 * MS).write(&bench.path("low"));
    Invented::contended(250 * MS, 750 * MS).write(&bench.path("high"));
    // Neither of these is exact in binary.
    Invented::contended(70 * MS, 930 * MS).write(&bench.path("seven"));
    Invented::contended(140 * MS, 860 * MS).write(&bench.path("fourteen"));
    for (line, status) in [
        ("report -i high --fail-above 25", 0),
        ("report -i seven --fail-above 7", 0),
        ("report -i high --fail-above 24.9%", 3),
        ("report -i high --fail-above 24.9 --json --metric work", 3),
        ("report -i high --fail-above 0 --function worker", 0),
        ("diff low high --fail-on-growth 12.5", 0),
        ("diff seven fourteen --fail-on-growth 7", 0),
        ("diff low high --fail-on-growth 12", 3),
        ("diff high low --fail-on-growth 0", 0),
        ("diff high low --fail-above 12", 3),
    ] {
        let arguments = Vec::from_iter(line.split(' '));
        let ran = bench.lockprof(&arguments);
        assert_eq!(
            (ran.status, ran.stderr.contains("failed:")),
            (Some(status), status == 3),
            "{line}: {ran:?}"
        );
        assert!(!ran.stdout.is_empty());
        // As under `| head`.
        let (_, closed) = std::io::pipe().unwrap();
        assert_eq!(
            run(bench.command(LOCKPROF, &arguments).stdout(Stdio::from(closed))).status,
            Some(status)
        );
    }
    assert_eq!(bench.lockprof(&["report", "-i", "high", "--fail-above", "101"]).status, Some(2));
}

#[test]
fn a_gate_warns_when_it_passes_a_recording_that_saw_only_part_of_the_run() {
    let bench = Bench::new();
    let mut partial = Invented::contended(0, MS);
    partial.write(&bench.path("whole"));
    partial.profile.runs[0].incomplete = true;
    partial.write(&bench.path("partial"));
    for line in ["report -i partial --fail-above 5", "diff whole partial --fail-on-growth 5"] {
        let ran = bench.lockprof(&Vec::from_iter(line.split(' ')));
        assert!(ran.status == Some(0) && ran.stderr.contains("out of sight"), "{ran:?}");
    }
}
