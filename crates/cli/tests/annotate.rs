//! `annotate`: the right times beside the right text, wherever the source has gone since.

mod support;

use std::fs;
use std::time::{Duration, SystemTime};

use serde_json::Value;
use support::{Bench, Truth, assert_near, find, fixture, line_of, number};

const SOURCE: &str = "one_section.c";

/// Builds and records a copy of the fixture, `built/app.c`, as `encode` has it.
fn recorded_copy(encode: impl Fn(&str) -> Vec<u8>) -> (Bench, Truth) {
    let bench = Bench::new();
    let copy = bench.path("built/app.c");
    fs::create_dir(bench.path("built")).unwrap();
    fs::write(&copy, encode(&fs::read_to_string(fixture(SOURCE)).unwrap())).unwrap();
    bench.build(copy.to_str().unwrap(), "app", &["-I", fixture("").to_str().unwrap()]);
    let truth = bench.record(&["./app"]);
    (bench, truth)
}

fn listing(bench: &Bench, function: &str, options: &[&str]) -> Value {
    let json = bench.json_of(&[&["annotate", "--json", function], options].concat());
    let mut listings = json["functions"].as_array().unwrap().iter();
    listings.find(|one| !one["file"].as_str().unwrap().ends_with(".h")).unwrap().clone()
}

fn line<'a>(listing: &'a Value, comment: &str) -> &'a Value {
    let mut lines = listing["lines"].as_array().unwrap().iter();
    lines.find(|line| line["line"] == line_of(SOURCE, comment)).unwrap()
}

#[test]
fn times_stand_beside_their_lines_and_recursion_counts_once() {
    let (bench, truth) = Bench::recorded(SOURCE);
    let (section, blame) = (listing(&bench, "section", &[]), truth.of("blame", "section"));
    assert_near(number(&line(&section, "// releases")["blame_ns"]), blame, 5.0, &section);
    let held = number(&line(&section, "// works")["held_ns"]);
    assert_near(held, truth.of("held", "section"), 25.0, &section);
    assert_eq!(line(&section, "// takes")["blame_ns"], 0);
    let descend = listing(&bench, "descend", &[]);
    assert_eq!(line(&descend, "// recurses")["blame_ns"], section["blame_ns"]);

    let json = bench.json_of(&["annotate", "--json"]);
    assert_eq!(json["functions"][0]["function"], "section");
    let waiter = &find(&json["functions"], "function", "victim_thread")["lines"];
    let waited = number(&find(waiter, "text", "pthread_mutex_lock")["wait_ns"]);
    assert_near(waited, truth.total("wait"), 5.0, waiter);

    let text = bench.lockprof(&["annotate"]).ok();
    let row = |comment| text.lines().find(|row| row.contains(comment)).unwrap();
    assert!(row("// takes").contains('┌') && row("// releases").contains('└'), "{text}");
    assert!(row("// releases").split_once('└').unwrap().0.contains("s "), "{text}");
    assert!(!text.contains("Far from any data") && !text.contains("warning"), "{text}");
    bench.lockprof(&["annotate", "absent"]).fails(1, "no function in the profile matches 'absent'");
}

#[test]
fn latin_1_crlf_and_a_byte_order_mark_read_as_the_compiler_read_them() {
    type Encode = fn(&str) -> Vec<u8>;
    for (encode, is_latin_1) in [
        ((|text| text.chars().map(|one| one as u8).collect()) as Encode, true),
        (|text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into(), false),
    ] {
        let (bench, _) = recorded_copy(encode);
        let section = listing(&bench, "section", &["-C", "100"]);
        let texts = section["lines"].as_array().unwrap().iter().map(|line| &line["text"]);
        let original = fs::read_to_string(fixture(SOURCE)).unwrap();
        assert_eq!(Vec::from_iter(texts), Vec::from_iter(original.lines()));
        assert!(number(&line(&section, "// releases")["blame_ns"]) > 0);
        assert_eq!(bench.lockprof(&["annotate"]).ok().contains("read as Latin-1"), is_latin_1);
    }
}

#[test]
fn a_source_that_moved_is_found_and_one_that_is_missing_or_changed_is_named() {
    let (bench, _) = recorded_copy(|text| text.into());
    let state = |options: &[&str]| listing(&bench, "section", options)["source"].clone();
    let text = |options: &[&str]| bench.lockprof(&[&["annotate"], options].concat()).ok();
    assert_eq!(state(&[]), "same");

    fs::rename(bench.path("built"), bench.path("my tree")).unwrap();
    let missing = listing(&bench, "section", &[]);
    assert_eq!(
        (&missing["source"], &line(&missing, "// releases")["text"]),
        (&"missing".into(), &Value::Null)
    );
    assert!(number(&line(&missing, "// releases")["blame_ns"]) > 0);
    assert!(text(&[]).contains("built/app.c is missing; say where it is with --source-map"));

    let map = format!("{}=my tree", bench.path("built").display());
    for options in [["--source-map", &map], ["--source-dir", "my tree"]] {
        assert_eq!(state(&options), "same");
        assert!(text(&options).contains("// releases"));
    }
    bench.lockprof(&["annotate", "--source-dir", "absent"]).fails(1, "absent is not a directory");
    bench
        .lockprof(&["annotate", "--source-map", "/a=absent"])
        .fails(1, "absent, which does not exist");

    // A checkout on another system changes no line.
    let (moved, options) = (bench.path("my tree/app.c"), ["--source-map", &map]);
    let original = fs::read_to_string(&moved).unwrap();
    fs::write(&moved, original.replace('\n', "\r\n")).unwrap();
    assert_eq!(state(&options), "same");
    fs::write(&moved, format!("// New.\n{original}")).unwrap();
    assert_eq!(state(&options), "changed");
    assert!(text(&options).contains("app.c has changed since the recording"));

    fs::create_dir(bench.path("built")).unwrap();
    bench.run("mkfifo", &["built/app.c"]).ok();
    assert!(text(&[]).contains("cannot be read: it is not a regular file"));
}

#[test]
fn a_source_that_was_edited_and_not_rebuilt_is_doubted() {
    let (bench, _) = recorded_copy(|text| text.into());
    let source = fs::File::options().append(true).open(bench.path("built/app.c")).unwrap();
    source.set_modified(SystemTime::now() + Duration::from_secs(60)).unwrap();
    bench.record(&["./app"]);
    assert!(bench.lockprof(&["annotate"]).ok().contains("was saved after the program was built"));
}

#[test]
fn code_without_lines_says_how_to_get_them() {
    let bench = Bench::new();
    bench.build(SOURCE, "app", &["-g0"]);
    bench.record(&["./app"]);
    let text = bench.lockprof(&["annotate", "section"]).ok();
    assert!(text.contains("of blame") && text.contains("build it with -g"), "{text}");
}
