//! Accounting for all of every thread's time, against fixtures' own logs of the same run.

mod support;

use serde_json::Value;
use support::{Bench, LOCKPROF, MS, Stacks, Truth, alone, assert_near, find, number, svg_texts};

const CLASSES: [&str; 8] =
    ["compute", "lock_wait", "lock_overhead", "condition", "io", "sleep", "runnable", "other"];

fn class(time: &Value, name: &str) -> u64 {
    number(&time[format!("{name}_ns")])
}

fn wall(bench: &Bench) -> Stacks {
    bench.folded(&["--metric", "wall"])
}

fn has_calls(frames: &[String], calls: &[&str]) -> bool {
    frames.windows(calls.len()).any(|part| part == calls)
}

#[test]
fn each_class_has_its_time_and_a_whole_stack() {
    let _alone = alone();
    for flags in [&[][..], &["-fno-omit-frame-pointer"], &["-O0"]] {
        let bench = Bench::new();
        bench.build("every_way.c", "app", flags);
        let (truth, time) = (bench.record(&["./app"]), &bench.json(&["--time"])["time"]);
        assert_eq!(CLASSES.map(|name| class(time, name)).iter().sum::<u64>(), class(time, "total"));
        assert_near(class(time, "total"), truth.total("life"), 1.0, time);

        let stacks = wall(&bench);
        assert_eq!(stacks.total(), class(time, "total"));
        for name in ["compute", "lock_wait", "condition", "io", "sleep", "other"] {
            assert_near(class(time, name), truth.total(name), 10.0, &(name, time));
            for (function, ns) in truth.by_context(name).into_iter().filter(|one| one.0 != "main") {
                let whole = stacks.sum(|frames| {
                    has_calls(frames, &["one_way", "outer", "inner", function])
                        && frames.iter().filter(|frame| *frame == "inner").count() == 1
                        && !frames[0].starts_with('[')
                        // The fixture times a wait up to its return, and computing by the processor's clock.
                        && (name != "compute" || frames.last().unwrap() != "[runnable]")
                });
                assert_near(whole, ns, 10.0, &(flags, function, &stacks));
            }
        }
    }
}

#[test]
fn kernel_time_is_charged_to_the_code_that_made_the_call() {
    let _alone = alone();
    let (bench, truth) = Bench::recorded("every_way.c");
    let work = bench.folded(&["--metric", "work"]);
    for function in ["computes", "computes_in_kernel"] {
        assert_near(work.under(function), truth.of("compute", function), 10.0, &work);
    }
    assert!(work.under("[kernel]") < work.total() / 20, "{work:?}");
}

#[test]
fn too_many_threads_show_as_runnable_time() {
    let _alone = alone();
    let bench = Bench::with("every_way.c");
    let (truth, json) = (bench.record(&["./app", "crowded"]), bench.json(&["--time"]));
    let groups = json["groups"].as_array().unwrap();
    let crowd = groups.iter().find(|group| group["start"]["function"] == "crowded").unwrap();
    assert_eq!(crowd["threads"], 4);
    for name in ["compute", "runnable"] {
        assert_near(class(&crowd["time"], name), truth.total(name), 10.0, &json);
    }
    assert!(bench.report(&[]).contains("for a processor"));
}

#[test]
fn wall_time_is_in_every_view_and_export() {
    let _alone = alone();
    let (bench, _) = Bench::recorded("every_way.c");
    let (metric, total) = (["--metric", "wall"], wall(&bench).total());
    for view in ["--top-down", "--bottom-up", "--flat", "--threads", "--processes", "--locks"] {
        let options = [&metric[..], &[view]].concat();
        assert_eq!(number(&bench.json(&options)["total_ns"]), total, "{view}");
        assert!(bench.report(&options).lines().count() > 3, "{view}");
    }
    let threads = bench.json(&["--threads"]);
    let each = threads["threads"].as_array().unwrap().iter().map(|one| number(&one["wall_ns"]));
    assert_eq!(each.sum::<u64>(), total);

    let with_metric = |words: &[&str]| bench.lockprof(&[words, &metric].concat()).ok();
    assert!(with_metric(&["report"]).contains("of all time"));
    assert!(with_metric(&["report", "--top-down"]).contains("[read pipe]"));
    assert!(with_metric(&["annotate", "reads"]).contains("CHECK(read(pipe_ends[0]"));
    assert!(with_metric(&["diff", "lockprof.data", "lockprof.data"]).starts_with("Wall time"));
    let titles = svg_texts(&with_metric(&["export", "flamegraph"]), "title");
    assert!(titles.iter().any(|title| title.starts_with("polls_nothing")));
    for format in ["html", "firefox"] {
        assert!(with_metric(&["export", format]).contains("calls_futex"), "{format}");
    }
}

#[test]
fn a_lock_that_is_not_recognised_is_on_the_first_screen_and_the_user_can_count_it() {
    let _alone = alone();
    let (bench, truth) = Bench::recorded("unknown_lock.c");
    let (screen, summary) = (bench.report(&[]), bench.json(&[]));
    assert!(screen.lines().next().unwrap().contains("may be for locks"), "{screen}");
    assert!(screen.contains("--as-lock enter_room") && !screen.contains("idle_worker"), "{screen}");
    let first = &summary["other_waits"][0];
    assert_eq!(first["class"], "condition");
    find(&first["stack"], "function", "enter_room");
    assert_near(number(&first["wait_ns"]), truth.total("wait"), 10.0, first);

    let gate =
        |options: &[&str]| bench.lockprof(&[&["report", "--fail-above", "20"], options].concat());
    let passed = gate(&[]);
    assert!(passed.status == Some(0) && passed.stderr.contains("unexplained"), "{passed:?}");
    assert_eq!(gate(&["--as-lock", "enter_room"]).status, Some(3));
    let idle = gate(&["--as-idle", "enter_room"]);
    assert_eq!((idle.status, &*idle.stderr), (Some(0), ""));

    let counted = ["--as-lock", "enter_room"];
    let waits = bench.folded(&[&counted[..], &["--metric", "wait"]].concat());
    assert_near(waits.under("enter_room"), truth.total("wait"), 10.0, &waits);
    assert_eq!(bench.folded(&counted).total(), waits.total());
    let time = &bench.json(&[&counted[..], &["--time"]].concat())["time"];
    assert_eq!(class(time, "lock_wait"), waits.total());

    bench.lockprof(&["report", "--as-lock", "enter_rom"]).fails(1, "did you mean 'enter_room'");
    bench.lockprof(&["export", "folded", "--as-idle", "qqq"]).fails(1, "matches 'qqq'");
    bench.lockprof(&["report", "--as-lock", "main", "--as-idle", "main"]).fails(1, "both");
}

#[test]
fn the_user_can_move_any_wait_into_contention_or_out_of_it() {
    let _alone = alone();
    let (bench, truth) = Bench::recorded("every_way.c");
    let options = ["--as-idle", "locks", "--as-lock", "reads", "--as-lock", "calls_futex"];
    let waits = bench.folded(&[&options[..], &["--metric", "wait"]].concat());
    assert_eq!(waits.under("locks"), 0);
    assert_near(waits.under("reads"), truth.of("io", "reads"), 10.0, &waits);
    assert_near(waits.under("calls_futex"), truth.of("other", "calls_futex"), 10.0, &waits);
    assert_eq!(bench.folded(&options).total(), waits.total());
    let time = &bench.json(&[&options[..], &["--time"]].concat())["time"];
    assert_eq!(class(time, "total"), wall(&bench).total());

    // The thread that ended a condition wait is known, and takes the blame.
    let (bench, _) = Bench::recorded("idle_pools.c");
    let signaller = bench.folded(&["--waits", "all"]).under("main");
    assert_near(bench.folded(&["--as-lock", "worker"]).under("main"), signaller, 1.0, &"blame");
}

#[test]
fn an_idle_pool_is_no_contention() {
    let _alone = alone();
    let bench = Bench::with("unknown_lock.c");
    bench.record(&["./app", "idle"]);
    let ran = bench.lockprof(&["report", "--fail-above", "1"]);
    assert_eq!(ran.stderr, "");
    assert_eq!(bench.json(&[])["unexplained_ns"], 0);
    let screen = ran.ok();
    assert!(screen.starts_with("No contention") && screen.contains("conditions 9"), "{screen}");
}

#[test]
fn threads_that_come_and_go_have_no_invented_stacks() {
    let _alone = alone();
    for flag in ["-fomit-frame-pointer", "-fno-omit-frame-pointer"] {
        let bench = Bench::new();
        bench.build("churn.c", "app", &[flag]);
        let ran = bench.lockprof(&["record", "./app"]);
        assert!(ran.status == Some(0) && !ran.stderr.contains("warning"), "{ran:?}");
        let stacks = wall(&bench);
        for (leaf, caller) in [("red_leaf", "red"), ("blue_leaf", "blue")] {
            let right = stacks.sum(|frames| {
                ["both", "main"].iter().any(|&root| has_calls(frames, &[root, caller, leaf]))
            });
            assert!(right > 100 * MS && right == stacks.under(leaf), "{stacks:#?}");
        }
    }
}

#[test]
fn where_the_observer_is_refused_locks_are_still_recorded() {
    let _alone = alone();
    let bench = Bench::with("every_way.c");
    bench.build("without_tracing.c", "without_tracing", &[]);
    let ran = bench.run("./without_tracing", &[LOCKPROF, "record", "./app", "undumpable"]);
    let truth = Truth(ran.ok());
    assert_near(bench.blame().under("one_way"), truth.total("lock_wait"), 5.0, &truth);
    let screen = bench.report(&[]);
    assert!(screen.contains("could not be observed") && screen.contains("trace"), "{screen}");
    let stacks = wall(&bench);
    assert_near(stacks.total(), truth.total("life"), 1.0, &stacks);
    assert!(stacks.under("[unobserved]") > truth.total("sleep"), "{stacks:?}");
}

#[test]
fn a_profile_without_wall_time_says_so() {
    let bench = Bench::with("five_waiters.c");
    bench.record(&["--no-observer", "./app"]);
    let released = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/profiles/version-1.data");
    for profile in ["lockprof.data", released] {
        for view in [&["--time"][..], &["--metric", "wall", "--top-down"]] {
            let screen = bench.report(&[&["-i", profile], view].concat());
            assert!(screen.contains("was not recorded"), "{screen}");
        }
        assert_eq!(bench.json(&["-i", profile, "--time"])["time"], Value::Null);
    }
}
