//! `lockprof tune`. What it measures of speed is for the benchmark; these check what it concludes.

mod support;

use std::fs::{self, File};
use std::process::Stdio;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use support::approx::{installed, rust};
use support::{Bench, LOCKPROF, alone, eventually, find};

fn tune(bench: &Bench, arguments: &[&str]) -> Value {
    let quickly = ["tune", "--json", "--runs", "1", "--confirm", "3"];
    serde_json::from_str(&bench.lockprof(&[&quickly[..], arguments].concat()).ok()).unwrap()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text"))
}

/// The status of a command that the report has given.
fn repeat(bench: &Bench, failure: &Value) -> Option<i32> {
    bench
        .run(
            "timeout",
            &["2", "sh", "-c", &format!("ulimit -c 0; exec env {}", text(&failure["command"]))],
        )
        .status
}

#[test]
fn the_queue_is_rejected_with_commands_that_repeat_its_failures() {
    let bench = installed(&["queue.c"]);
    for program in ["./queue", &rust("queue")] {
        let found = tune(&bench, &[program, "0.05"]);
        let section = |name| find(&found["sections"], "name", name);
        assert_eq!(
            ["push", "pop", "richest"].map(|name| text(&section(name)["verdict"])),
            ["rejected", "rejected", "partial"]
        );
        assert_eq!(section("push")["entries"], 200);
        assert_eq!(section("richest")["shares_lock_with"], serde_json::json!(["pop", "push"]));
        assert!(text(&section("push")["failure"]["reason"]).starts_with("hung"));
        assert_eq!(repeat(&bench, &section("push")["failure"]), Some(124));
        assert!(
            ![Some(0), Some(124), Some(127)].contains(&repeat(&bench, &section("pop")["failure"]))
        );
        assert!(
            found["settings"]
                .as_array()
                .unwrap()
                .iter()
                .all(|one| text(&one["setting"]).starts_with("richest="))
        );
    }
}

#[test]
fn delays_at_ordinary_locks_bring_out_a_failure() {
    let bench = installed(&["naps.c"]);
    let found = tune(&bench, &["./naps", "race"]);
    let failure = &found["sections"][0]["failure"];
    assert!(
        text(&failure["reason"]).contains("status 99 (") && repeat(&bench, failure) == Some(99),
        "{found:#}"
    );
    assert_eq!(
        (&found["best"], text(&found["answer"])),
        (&Value::Null, "No section survives skipping.")
    );
}

#[test]
fn every_stage_runs_and_the_scores_are_those_of_the_outputs() {
    let bench = installed(&["naps.c"]);
    let found = tune(&bench, &["--accuracy", "60%", "./naps"]);
    assert!(found["sections"].as_array().unwrap().iter().all(|one| one["verdict"] == "complete"));
    let settings = found["settings"].as_array().unwrap();
    for stage in ["sweep", "refinement", "combination"] {
        assert!(settings.iter().any(|one| one["stage"] == stage), "{found:#}");
    }
    for policy in ["rate", "counting", "timed"] {
        assert!(settings.iter().any(|one| one["policy"] == policy));
    }
    // Each section's count is one of the output's two numbers.
    for one in settings {
        let weight = if one["policy"] == "combination" { 1.0 } else { 0.5 };
        let expected = 1.0 - weight * one["skipped_share"].as_f64().unwrap();
        assert!(
            (one["accuracy"].as_f64().unwrap() - expected).abs() < 1e-9
                || one["worst_accuracy"].as_f64() < Some(0.6),
            "{one}"
        );
    }

    let finalist = &found["finalist"];
    assert!(
        finalist["worst_accuracy"].as_f64() >= Some(0.6) && finalist["pairs"] == 3,
        "{found:#}"
    );
    let output = bench.run("sh", &["-c", &format!("{} ./naps", text(&finalist["assignment"]))]);
    assert!(output.stderr.is_empty() && output.ok() != "first: 200\nsecond: 200\n");

    let read =
        |name: &str| fs::read_to_string(bench.path(&format!("lockprof-tune/{name}"))).unwrap();
    assert_eq!(serde_json::from_str::<Value>(&read("report.json")).unwrap(), found);
    assert!(read("report.txt").starts_with(text(&found["answer"])));
    let picture = read("trade-off.svg");
    let picture = roxmltree::Document::parse(&picture).unwrap();
    let titles = picture.descendants().filter(|node| node.has_tag_name("title"));
    assert_eq!(
        titles.filter(|title| title.text().unwrap().contains("x at ")).count(),
        settings.len()
    );
    assert!(picture.descendants().any(|node| node.text() == Some("<second>")));
}

#[test]
fn a_section_that_fails_near_the_top_is_tuned_below_it() {
    let bench = installed(&["naps.c"]);
    let script =
        "case $LOCKPROF_SKIP in first=rate:9?%*|first=rate:100%*) kill -SEGV $$; esac; exec ./naps";
    let found = tune(&bench, &["--section=first", "--accuracy=50%", "sh", "-c", script]);
    let first = find(&found["sections"], "name", "first");
    assert_eq!((&first["verdict"], &first["highest_rate"]), (&"complete".into(), &0.8.into()));
    let report = fs::read_to_string(bench.path("lockprof-tune/report.txt")).unwrap();
    let failures = found["failures"].as_array().unwrap();
    assert!(failures.len() >= 2 && !found["finalist"].is_null(), "{found:#}");
    for failure in failures {
        assert!(report.contains(text(&failure["command"])) && repeat(&bench, failure) != Some(0));
    }
    let rates = found["settings"].as_array().unwrap().iter().filter_map(|one| {
        text(&one["setting"]).strip_prefix("first=rate:")?.trim_end_matches('%').parse::<u8>().ok()
    });
    assert_eq!(rates.max(), Some(80));
}

#[test]
fn a_line_that_varies_is_shown_and_the_suggested_option_leaves_it_out() {
    let bench = installed(&["naps.c"]);
    let command = ["--section=first", "sh", "-c", r#"./naps; echo "took (ms): a$$""#];
    let ran = bench.lockprof(&[&["tune"], &command[..]].concat());
    let error = ran.stderr.lines().last().unwrap();
    assert!(ran.status == Some(1) && error.contains("line 3 is 'took (ms): a"), "{ran:#?}");
    let pattern = error.split_once("--ignore-lines '").unwrap().1.split_once('\'').unwrap().0;
    for scoring in ["--compare=numeric", r#"--score=! grep took "$1" "$2""#] {
        let found = tune(&bench, &[&[scoring, "--ignore-lines", pattern], &command[..]].concat());
        assert!(found["exact_accuracy"] == 1.0 && found["failures"][0].is_null(), "{found:#}");
    }
    let found = tune(&bench, &[&["--accuracy=40%"], &command[..]].concat());
    assert!(
        found["exact_difference"]["line"] == 3 && text(&found["warnings"][0]).contains(pattern),
        "{found:#}"
    );
    let bad = bench.lockprof(&["tune", "--ignore-lines=(", "./naps"]);
    assert!(bad.status == Some(2) && bad.stderr.contains("not a regular expression"), "{bad:#?}");
}

#[test]
fn a_recording_tells_which_sections_can_matter_in_c_and_rust() {
    let bench = installed(&["kmeans.c"]);
    let _alone = alone();
    for program in ["./kmeans", &rust("kmeans")] {
        let found = tune(&bench, &["--section=update", "--section=progress", program, "0.3"]);
        let section = |name| find(&found["sections"], "name", name);
        let predicted = |name| section(name)["predicted_speedup"].as_f64().unwrap();
        assert!(predicted("update") > 1.5 && predicted("progress") < 1.02, "{found:#}");
        assert_eq!(
            (&found["sections"][0]["name"], &section("progress")["verdict"]),
            (&"update".into(), &"complete".into())
        );
    }
}

#[test]
fn a_setting_that_gains_nothing_is_not_offered() {
    let bench = installed(&["naps.c"]);
    // Whatever is skipped, the run then takes far longer.
    let script = r#"./naps; case $LOCKPROF_SKIP in first=*) sleep 0.3; esac"#;
    let found = tune(&bench, &["--section", "first", "--accuracy", "0.9", "sh", "-c", script]);
    assert!(
        found["best"].is_null() && text(&found["answer"]).starts_with("Nothing beats noise"),
        "{found:#}"
    );
    assert_eq!(find(&found["sections"], "name", "second")["verdict"], "untried");
}

#[test]
fn the_users_command_scores_a_result_file_and_its_failure_rejects() {
    let bench = installed(&["naps.c"]);
    fs::write(bench.path("input"), "fed\n").unwrap();
    let score = r#"grep -q fed "$2" && grep -q 'second: 200' "$2" && awk '/first/ { print "kept", $2 / 2 "%" }' "$2""#;
    let found = tune(
        &bench,
        &[
            "--stdin=input",
            "--result=my result",
            "--score",
            score,
            "sh",
            "-c",
            "{ cat; ./naps; } > 'my result'",
        ],
    );
    let failure = &find(&found["sections"], "name", "second")["failure"];
    assert!(
        text(&failure["reason"]).contains("did not pass the check")
            && text(&failure["command"]).ends_with("< input")
    );
    let half = find(&found["settings"], "setting", "first=rate:50%");
    assert!(
        (half["accuracy"].as_f64().unwrap() + half["skipped_share"].as_f64().unwrap() - 1.0).abs()
            < 1e-9
    );
}

#[test]
fn a_search_that_is_stopped_leaves_no_process_and_resumes() {
    let bench = installed(&["naps.c"]);
    let lock_file = File::create(bench.path("stray")).unwrap();
    let arguments = ["--section=first", "sh", "-c", "echo >> runs; exec ./naps stray"];
    let runs = || fs::read(bench.path("runs")).map_or(0, |lines| lines.len() as u64);
    for (signal, after) in [(Signal::SIGINT, 8), (Signal::SIGTERM, 16)] {
        let mut command = bench.command(
            "env",
            &[&["--default-signal", LOCKPROF, "tune", "--runs=1"], &arguments[..]].concat(),
        );
        let mut tuner = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        eventually(|| runs() >= after);
        kill(Pid::from_raw(tuner.id() as i32), signal).unwrap();
        assert_eq!(tuner.wait().unwrap().code(), Some(128 + signal as i32));
        lock_file.try_lock().expect("no process holds the file");
        lock_file.unlock().unwrap();
    }
    let found = tune(&bench, &arguments);
    lock_file.try_lock().expect("no process holds the file");
    // Only the two runs that were cut short can have been made twice.
    assert!(
        found["complete"] == true && runs() <= found["runs"].as_u64().unwrap() + 2,
        "{} {found:#}",
        runs()
    );
}

#[test]
fn a_hung_program_does_not_outlive_a_tuner_that_is_killed() {
    let bench = Bench::new();
    let lock_file = File::create(bench.path("held")).unwrap();
    let mut command = bench
        .command(LOCKPROF, &["tune", "sh", "-c", "flock held sh -c ': > ready; sleep 600'; true"]);
    let mut tuner = command.stderr(Stdio::null()).spawn().unwrap();
    eventually(|| bench.path("ready").exists());
    bench.lockprof(&["tune", "true"]).fails(1, "another lockprof tune");
    tuner.kill().and_then(|()| tuner.wait()).unwrap();
    eventually(|| lock_file.try_lock().is_ok());
}

#[test]
fn a_budget_cuts_the_search_short_and_says_so() {
    let bench = installed(&["naps.c"]);
    let command = ["sh", "-c", "sleep 0.1; ./naps"];
    let ran = bench.lockprof(&[&["tune", "--runs=100", "--budget=8"], &command[..]].concat());
    assert!(ran.stderr.contains(" left (") && ran.ok().contains("The budget ran out"));
    let again = bench.lockprof(&[&["tune", "--budget=1ms"], &command[..]].concat());
    assert!(again.stderr.contains("resuming after"), "{again:#?}");
}

#[test]
fn a_changed_input_is_not_resumed_and_a_blind_score_is_doubted() {
    let bench = installed(&["naps.c"]);
    let arguments = ["--section=first", "sh", "-c", "echo >> runs; ./naps >&2; cat $0", "input"];
    fs::write(bench.path("input"), "1\n").unwrap();
    let mut command = bench.command(LOCKPROF, &[&["tune"], &arguments[..]].concat());
    let mut tuner = command.stderr(Stdio::null()).spawn().unwrap();
    eventually(|| bench.path("runs").metadata().is_ok_and(|runs| runs.len() > 5));
    tuner.kill().and_then(|()| tuner.wait()).unwrap();
    let changed = |name| bench.path(name).metadata().unwrap().modified().unwrap();
    eventually(|| {
        fs::write(bench.path("input"), "5\n").unwrap();
        changed("input") > changed("lockprof-tune/journal")
    });

    let found = tune(&bench, &arguments);
    assert!(text(&found["warnings"][0]).starts_with("Every setting scored 100%"), "{found:#}");
    assert_eq!(fs::read_dir(bench.path("lockprof-tune")).unwrap().count(), 5);
}

#[test]
fn what_cannot_be_tuned_is_named() {
    let bench = installed(&["naps.c"]);
    for (arguments, words) in [
        (&["./absent"][..], "cannot run ./absent: no such file"),
        (&["true"], "no named section"),
        (
            &["sh", "-c", "echo broken >&2; exit 3"],
            "with nothing skipped, the program failed with status 3 (broken)",
        ),
        (&["--timeout=0.1", "sleep", "600"], "hung"),
        (&["sh", "-c", "./naps >&2; echo run$$"], "two exact runs score only 0.0%"),
        (&["--budget=0.5", "--score=sleep 600 #", "./naps"], "the budget ran out"),
        (&["--section=third", "./naps"], "no section 'third', only '<second>' first"),
        (&["--ignore-lines=.", "./naps"], "matches every line"),
        (&["--result=naps", "./naps"], "did not write naps"),
        (&["--score=echo 93 #", "./naps"], "above 1 or 100%"),
        (&["--score=no-such-scorer", "./naps"], "not found"),
        (&["--stdin=absent", "./naps"], "--stdin absent is not a file"),
        (&["-o", "naps/results", "./naps"], "cannot write in naps/results"),
    ] {
        let ran = bench.lockprof(&[&["tune"], arguments].concat());
        assert!(
            ran.status == Some(1) && ran.stderr.lines().last().unwrap().contains(words),
            "{ran:#?}"
        );
    }
}
