//! `diff` across a rebuild and over repeated runs, and the gates for CI.

mod support;

use std::process::Stdio;

use lockprof_profile::file::{self, Metric};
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
        (&"table.lock".into(), &"table.lock".into())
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

/// A run that waits for `wait_ms` in a second of effort, and lasts half a second longer than that.
fn run_of(wait_ms: u64) -> Invented {
    let mut run = Invented::contended(wait_ms * MS, (1000 - wait_ms) * MS);
    run.profile.runs[0].duration_ns = (500 + wait_ms) * MS;
    run
}

/// Writes a directory of such runs. `adjust` gets each with its number.
fn write_runs(bench: &Bench, name: &str, waits_ms: &[u64], adjust: impl Fn(&mut Invented, u32)) {
    for (&wait_ms, number) in waits_ms.iter().zip(0..) {
        let mut run = run_of(wait_ms);
        adjust(&mut run, number);
        run.write(&bench.path(&format!("{name}/{number}.data")));
    }
}

#[test]
fn a_change_is_judged_by_the_means_and_spread_of_the_runs() {
    let bench = Bench::new();
    write_runs(&bench, "old", &[90, 100, 110], |_, _| {});
    write_runs(&bench, "new", &[190, 200, 210], |_, _| {});
    let json = bench.json_of(&["diff", "old", "new", "--json"]);
    // Student's t is 2.776 for 4 degrees of freedom.
    let margin = 2.776 * 10.0 * (2f64 / 3.0).sqrt();
    let shares = bench.json_of(&["diff", "old", "new", "--json", "--shares"]);
    for (noise, unit) in [
        (&json["noise"], 1e6),
        (&json["locks"][0]["noise"], 1e6),
        (&json["elapsed"]["noise"], 1e6),
        (&json["contention_noise"], 1e-3),
        (&shares["noise"], 1e-3),
    ] {
        for (key, ms) in [("change_low", 100.0 - margin), ("change_high", 100.0 + margin)] {
            assert!((noise[key].as_f64().unwrap() / unit - ms).abs() < 0.01, "{noise}");
        }
        assert_eq!(noise["beyond_noise"], true);
    }
    assert_eq!([&json["elapsed"]["old_ns"], &json["elapsed"]["new_ns"]], [600 * MS, 700 * MS]);
    let text = bench.lockprof(&["diff", "old", "new"]).ok();
    assert!(text.contains("That is beyond the noise of 3 old and 3 new runs"), "{text}");
    assert!(text.contains("from 600 ms to 700 ms: 1.17x as long, beyond the noise"), "{text}");

    // The sum rises, and the mean falls.
    write_runs(&bench, "many", &[49, 51, 50, 50, 48, 52, 50], |_, _| {});
    let json = bench.json_of(&["diff", "old", "many", "--json"]);
    assert_eq!((&json["status"], number(&json["new_ns"])), (&"more".into(), 350 * MS));
    assert!(json["noise"]["change_high"].as_f64().unwrap() < 0.0, "{json:#}");
    let text = bench.lockprof(&["diff", "old", "many"]).ok();
    assert!(text.starts_with("Lock contention per run fell from 100 ms"), "{text}");
    assert!(!text.contains("350 ms") && !text.contains("warning"), "{text}");
}

#[test]
fn each_lock_has_its_own_verdict_and_filters_choose_alike_in_every_run() {
    let bench = Bench::new();
    // `lock_b` comes first, and `lock` and `holder` are absent from a run in which nobody waits for them.
    let with_other = |other_ms: u64| {
        move |run: &mut Invented, _| {
            let (first, other) = (run.profile.samples.len(), run.profile.locks[0].clone());
            run.add(Metric::Blame, &["main", "holder_b"], other_ms * MS);
            run.add(Metric::Wait, &["main", "waiter_b"], other_ms * MS);
            let profile = &mut run.profile;
            profile.locks[0].name = "lock_b".into();
            if profile.samples[0].value == 0 {
                profile.functions[1].name = "idle".into();
            } else {
                profile.locks.push(other);
                profile.samples[..first - 1].iter_mut().for_each(|sample| sample.lock = Some(1));
            }
        }
    };
    write_runs(&bench, "old", &[0, 300, 150], with_other(20));
    write_runs(&bench, "new", &[400, 0, 200], with_other(30));
    let json = bench.json_of(&["diff", "old", "new", "--json"]);
    let verdicts = json["locks"].as_array().unwrap().iter();
    let verdicts =
        verdicts.map(|one| (one["name"].as_str(), one["noise"]["beyond_noise"].as_bool()));
    assert_eq!(
        Vec::from_iter(verdicts),
        [(Some("lock"), Some(false)), (Some("lock_b"), Some(true))]
    );
    for (filter, name, mean) in
        [("--lock", "lock", 150e6), ("--function", "holder", 150e6), ("--thread", "app", 170e6)]
    {
        let json = bench.json_of(&["diff", "old", "new", "--json", filter, name]);
        assert_eq!(json["noise"]["old_mean"], mean, "{filter}");
    }
}

#[test]
fn the_gate_passes_growth_within_the_spread_of_repeats_and_of_nothing_else() {
    let bench = Bench::new();
    for (name, waits_ms) in [
        ("steady", &[99, 100, 101][..]),
        ("grown", &[199, 200, 201]),
        ("one", &[200]),
        ("flat", &[100, 100]),
        ("flat-grown", &[200, 200, 200]),
    ] {
        write_runs(&bench, name, waits_ms, |_, _| {});
    }
    let noisy = [20, 380, 100, 300];
    let rank = |rank, ranks| move |run: &mut file::Run| (run.rank, run.ranks) = (Some(rank), ranks);
    write_runs(&bench, "noisy", &noisy, |_, _| {});
    write_runs(&bench, "job", &noisy, |run, at| rank(at, 4)(&mut run.profile.runs[0]));
    write_runs(&bench, "jobs", &noisy, |run, at| rank(at % 2, 2)(&mut run.profile.runs[0]));
    write_runs(&bench, "uneven", &noisy, |run, at| rank(at % 3, 3)(&mut run.profile.runs[0]));
    write_runs(&bench, "suite", &noisy, |run, at| run.profile.runs[0].command.push(at.to_string()));
    for (old, new, limit, status, warns, why_not) in [
        ("steady", "grown", "5", 3, false, None),
        ("steady", "grown", "10", 0, false, None),
        ("steady", "noisy", "5", 0, true, None),
        ("steady", "noisy", "10", 0, false, None),
        ("flat", "flat-grown", "5", 3, false, None),
        ("flat", "flat", "0", 0, false, None),
        ("steady", "one", "5", 3, false, Some("one_run")),
        ("steady", "job", "5", 3, false, Some("one_job")),
        // The ranks differ widely, but both jobs wait for 400 ms.
        ("steady", "jobs", "5", 3, false, None),
        ("steady", "uneven", "5", 3, false, Some("uneven_ranks")),
        ("steady", "suite", "5", 3, false, Some("different_commands")),
    ] {
        let ran = bench.lockprof(&["diff", old, new, "--fail-on-growth", limit]);
        let said =
            (ran.stderr.contains("vary too much"), ran.stdout.contains("Noise cannot be judged"));
        assert_eq!(
            (ran.status, said),
            (Some(status), (warns, why_not.is_some())),
            "{new}: {ran:?}"
        );
        let json = bench.json_of(&["diff", old, new, "--json"]);
        assert_eq!(json["new_repeats"]["why_not"].as_str(), why_not);
        assert_eq!(json["noise"].is_null(), why_not.is_some());
    }
    // A job lasts as long as its slowest rank.
    for (name, ms) in [("job", 880), ("jobs", 840)] {
        assert_eq!(
            bench.json_of(&["diff", "steady", name, "--json"])["elapsed"]["new_ns"],
            ms * MS
        );
    }
}
