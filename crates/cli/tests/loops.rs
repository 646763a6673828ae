//! `--loops`, against the lines of the loops in the fixtures' source.

mod support;

use std::collections::BTreeMap;
use std::fs::File;

use lockprof_analysis::loops;
use lockprof_profile::file::{self, Loop, MAX_DEPTH, Metric};
use support::invented::Invented;
use support::{Bench, MS, Stacks, assert_near, find, line_of};

const ALL_WAITS: [&str; 5] = ["--loops", "--metric", "wait", "--waits", "all"];

/// What is between `main` and each leaf. `#` starts some text on the line of a loop.
const STACKS: [&[&str]; 9] = [
    &["nested", "before"],
    &["nested", "#// outer", "in_outer"],
    &["nested", "#// outer", "#// inner", "in_inner"],
    &["nested", "after"],
    &["inlines", "#around an inlined", "with_loop", "#is inlined", "without_loop", "in_inlined"],
    &["switches", "#around a switch", "in_case"],
    &["switches", "#around a switch", "#in a case", "in_case_loop"],
    &["switches", "#around a switch", "in_other_case"],
    &["splits", "#with a cold part", "rarely", "in_cold"],
];

fn named(source: &str, stack: &[&str]) -> Vec<String> {
    let name = |&word: &&str| match word.strip_prefix('#') {
        Some(text) => format!("loop at {source}:{}", line_of(source, text)),
        None => word.into(),
    };
    stack.iter().map(name).collect()
}

fn is_loop(frame: &str) -> bool {
    frame.starts_with("loop at ")
}

/// Asserts that the last frame of `stack` has samples, and that it is always reached by `stack`.
#[track_caller]
fn assert_reached_by(stacks: &Stacks, stack: &[String]) {
    let all = stacks.under(stack.last().unwrap());
    let right = stacks.sum(|frames| frames.windows(stack.len()).any(|part| part == stack));
    assert!(all > 0 && right == all, "{stack:?} in {stacks:#?}");
}

fn without_loops(stacks: Stacks) -> BTreeMap<Vec<String>, u64> {
    let mut sums = BTreeMap::new();
    for (mut frames, ns) in stacks.0 {
        frames.retain(|frame| !is_loop(frame));
        *sums.entry(frames).or_default() += ns;
    }
    sums
}

#[test]
fn each_loop_is_between_its_function_and_what_that_calls() {
    for flags in [&["-O2"][..], &["-O0"], &["-O3", "-fno-pie", "-no-pie"]] {
        let bench = Bench::new();
        bench.build("loops.c", "app", flags);
        bench.record(&["./app"]);
        let waits = bench.folded(&ALL_WAITS);
        for stack in STACKS {
            assert_reached_by(&waits, &named("loops.c", &[&["main"], stack].concat()));
        }
        let work = bench.folded(&["--loops", "--metric", "work"]);
        assert_reached_by(&work, &named("loops.c", &["main", "computes", "#only computes"]));
    }
}

#[test]
fn every_metric_keeps_its_values_and_a_sample_keeps_its_line() {
    let (bench, truth) = Bench::recorded("loops.c");
    for metric in ["blame", "wait", "work", "held", "suspect", "wall"] {
        let plain = bench.folded(&["--metric", metric]);
        assert!(plain.0.iter().flat_map(|(frames, _)| frames).all(|frame| !is_loop(frame)));
        let with_loops = bench.folded(&["--metric", metric, "--loops"]);
        assert_eq!(without_loops(with_loops), BTreeMap::from_iter(plain.0), "{metric}");
    }
    let holder = named("loops.c", &["holds", "#holds the lock", "my_unlock"]);
    let blame = bench.folded(&["--loops"]);
    assert_reached_by(&blame, &holder);
    assert_near(blame.under(&holder[1]), truth.of("blame", "holds"), 5.0, &blame);
    let twice = bench.folded(&["--loops", "-i", "lockprof.data", "-i", "lockprof.data"]);
    assert_eq!(twice.under(&holder[1]), 2 * blame.under(&holder[1]));

    let (plain, with_loops) = (bench.json(&[]), bench.json(&["--loops"]));
    assert_eq!(with_loops["holders"][0]["function"], "holds");
    for list in ["locks", "holders", "waiters", "candidate"] {
        assert_eq!(plain[list], with_loops[list], "a loop is not a holder or a waiter");
    }
    let release = format!("loops.c:{}", line_of("loops.c", "// releases"));
    let tree = bench.report(&["--top-down", "--loops"]);
    assert!(tree.contains(&format!("{}  {release}", holder[1])), "{tree}");
    let source = bench.lockprof(&["annotate", "--loops", &holder[1]]).ok();
    assert!(
        source.lines().any(|row| row.contains(" ms ") && row.contains("// releases")),
        "{source}"
    );

    let diff = ["diff", "lockprof.data", "lockprof.data", "--loops", "--metric", "work", "--json"];
    let diff = bench.json_of(&[&diff[..], &["--min-percent", "0"]].concat());
    let mut contexts = diff["contexts"].as_array().unwrap().iter();
    let computing = named("loops.c", &["#only computes"]).remove(0);
    let ends_in_loop =
        contexts.find(|one| *one["stack"].as_array().unwrap().last().unwrap() == computing);
    assert_eq!(ends_in_loop.unwrap()["function"], "computes");
    assert_eq!(find(&diff["locks"], "name", "lock")["status"], "same");
}

#[test]
fn stripped_code_has_its_loops_by_address() {
    let bench = Bench::with("loops.c");
    let symbols = bench.run("nm", &["--print-size", "app"]).ok();
    let range = |name: &str| {
        let line = symbols.lines().find(|line| line.ends_with(&format!(" {name}"))).unwrap();
        let number = |at| u64::from_str_radix(line.split(' ').nth(at).unwrap(), 16).unwrap();
        number(0)..number(0) + number(1)
    };
    bench.run("strip", &["app"]).ok();
    bench.record(&["./app"]);
    let waits = bench.folded(&ALL_WAITS);
    for (function, callee, count) in [
        ("nested", "before", 0),
        ("nested", "in_inner", 2),
        ("switches", "in_case_loop", 2),
        ("splits", "in_cold", 1),
    ] {
        let callee = format!("app+{:#x}", range(callee).start);
        let (frames, _) = waits.0.iter().find(|(frames, _)| frames.contains(&callee)).unwrap();
        let headers = frames.iter().filter_map(|frame| frame.strip_prefix("loop at app+0x"));
        let mut headers = Vec::from_iter(headers.map(|hex| u64::from_str_radix(hex, 16).unwrap()));
        headers.retain(|header| range(function).contains(header));
        assert_eq!(headers.len(), count, "{function} in {frames:?}");
    }
}

#[test]
fn the_loop_of_an_inlined_iterator_is_shown_in_the_function_that_uses_it() {
    let (bench, _) = Bench::recorded("iterators.rs");
    let mut work = bench.folded(&["--loops", "--metric", "work"]);
    for (frames, _) in &mut work.0 {
        frames.retain(|frame| {
            is_loop(frame) || frame.starts_with("iterators::") && !frame.contains("closure")
        });
    }
    let stack = ["iterators::main", "#for _round", "#.sum::", "iterators::step"];
    assert_reached_by(&work, &named("iterators.rs", &stack));
}

fn around(frames: Vec<u32>, line: u32) -> Loop {
    let mut one = Loop::default();
    (one.file, one.line, one.frames) = (Some(0), line, frames);
    one
}

#[test]
fn loops_never_make_a_context_too_deep() {
    let mut invented = Invented::new();
    invented.add(Metric::Work, &vec!["recurses"; MAX_DEPTH - 5], MS);
    let mut profile = invented.profile;
    profile.loops = vec![around(vec![0], 1), around(vec![0], 2)];
    loops::insert_frames(&mut profile);
    assert_eq!((profile.check(), profile.contexts.len()), (Ok(()), MAX_DEPTH));
    assert_eq!(profile.samples[0].context as usize, MAX_DEPTH - 1);
}

#[test]
fn a_loop_that_names_what_is_missing_is_damage() {
    let (bench, mut invented) = (Bench::new(), Invented::contended(MS, MS));
    let mut without_file = around(vec![0], 1);
    without_file.file = Some(1);
    for damaged in [around(vec![0, 4], 1), without_file] {
        invented.profile.loops = vec![damaged];
        invented.write(&bench.path("lockprof.data"));
        bench.lockprof(&["report", "--loops"]).fails(1, "a loop lacks");
    }
}

#[test]
fn a_recording_without_loops_is_told_from_an_older_one() {
    let (bench, _) = Bench::recorded("empty.c");
    let is_recorded = |path| loops::is_recorded(&file::read(File::open(path).unwrap()).unwrap());
    assert!(is_recorded(bench.path("lockprof.data")));
    assert!(!is_recorded(support::fixture("../crates/cli/tests/profiles/version-1.data")));
}
