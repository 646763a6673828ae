//! The Firefox export, what goes into the page, and hostile names in every output. `others.rs` gives
//! the exports to the programs that they are for.

mod support;

use std::collections::BTreeMap;

use lockprof_profile::file::Metric;
use serde_json::Value;
use support::invented::Invented;
use support::{Bench, find, line_of, number, svg_texts};

const HOUR: u64 = 3_600_000_000_000;

/// A function, its line and how deeply it is inlined.
type Frame = (String, Value, u64);

/// A track's stacks, outermost first, as the format's tables give them, with their nanoseconds.
fn track(file: &Value, metric: &str) -> Vec<(Vec<Frame>, u64)> {
    let track = find(&file["threads"], "name", metric);
    assert_eq!(track["samples"]["weightType"], "tracing-ms");
    let at = |table: &str, column: &str, row: &Value| &track[table][column][number(row) as usize];
    let samples = (0..number(&track["samples"]["length"])).map(Value::from);
    let stacks = samples.map(|sample| {
        let caller =
            |&stack: &&Value| Some(at("stackTable", "prefix", stack)).filter(|up| !up.is_null());
        let frames =
            std::iter::successors(Some(at("samples", "stack", &sample)), caller).map(|stack| {
                let frame = at("stackTable", "frame", stack);
                let name = number(at("funcTable", "name", at("frameTable", "func", frame)));
                let name = track["stringArray"][name as usize].as_str().unwrap().into();
                (
                    name,
                    at("frameTable", "line", frame).clone(),
                    number(at("frameTable", "inlineDepth", frame)),
                )
            });
        let mut frames = Vec::from_iter(frames);
        frames.reverse();
        (frames, (at("samples", "weight", &sample).as_f64().unwrap() * 1e6).round() as u64)
    });
    stacks.collect()
}

#[test]
fn firefox_weights_keep_hours_and_nanoseconds_together() {
    let bench = Bench::new();
    let mut invented = Invented::contended(500 * HOUR + 1, 7);
    invented.add(Metric::Blame, &["main", "brief"], 3);
    invented.write(&bench.path("lockprof.data"));
    let file = bench.json_of(&["export", "firefox"]);
    let leaves = |metric| {
        BTreeMap::from_iter(
            track(&file, metric).into_iter().map(|(stack, ns)| (stack[1].0.clone(), ns)),
        )
    };
    assert_eq!(leaves("blame"), [("holder".into(), 500 * HOUR + 1), ("brief".into(), 3)].into());
    assert_eq!(leaves("work"), [("worker".into(), 7)].into());

    bench.lockprof(&["export", "firefox", "-o", "profile.json.gz"]).ok();
    assert_eq!(
        serde_json::from_str::<Value>(&bench.run("zcat", &["profile.json.gz"]).ok()).unwrap(),
        file
    );
}

#[test]
fn firefox_has_every_metric_with_inlined_frames_and_lines() {
    let (bench, _) = Bench::recorded("symbols.cpp");
    let blame = track(&bench.json_of(&["export", "firefox"]), "blame");
    let (stack, _) =
        blame.iter().find(|(stack, _)| stack.last().unwrap().0.ends_with("rehash")).unwrap();
    let places =
        Vec::from_iter(stack.iter().rev().take(2).map(|(_, line, depth)| (number(line), *depth)));
    let line = |comment| line_of("symbols.cpp", comment);
    assert_eq!(places, [(line("// rehash releases"), 1), (line("// operator calls"), 0)]);

    let (bench, _) = Bench::recorded("one_section.c");
    let file = bench.json_of(&["export", "firefox"]);
    for metric in ["blame", "wait", "work", "held", "suspect"] {
        let total: u64 = track(&file, metric).iter().map(|(_, ns)| ns).sum();
        assert_eq!(total, bench.folded(&["--metric", metric]).total(), "{metric}");
    }
}

#[test]
fn the_page_has_only_the_source_near_the_data_and_none_if_asked() {
    let (bench, _) = Bench::recorded("one_section.c");
    let page = bench.lockprof(&["export", "html", "-C", "2"]);
    assert!(page.stderr.contains("--no-source leaves them out"), "{page:?}");
    assert!(page.stdout.contains("// releases") && !page.stdout.contains("Far from any data"));
    let bare = bench.lockprof(&["export", "html", "--no-source"]).ok();
    assert!(bare.contains("one_section.c") && !bare.contains("CHECK("));
}

#[test]
fn escape_codes_and_markup_stay_text_in_every_command() {
    let (bench, _) = Bench::recorded("odd_names.c");
    let holder = r"# </script>\x1b[2J\xff; 7";
    for line in [
        "annotate",
        "annotate --json",
        "diff lockprof.data lockprof.data",
        "diff lockprof.data lockprof.data --json",
        "diff lockprof.data lockprof.data --flamegraph -",
        "export firefox",
        "export html",
        "report --processes",
        "report --candidates",
    ] {
        let text = bench.lockprof(&Vec::from_iter(line.split(' '))).ok();
        assert!(text.chars().all(|one| one == '\n' || !one.is_control()), "{line}");
        assert!(line.ends_with("processes") || text.contains("[2J"), "{line}: {text}");
    }
    let svg = bench.lockprof(&["diff", "lockprof.data", "lockprof.data", "--flamegraph", "-"]).ok();
    assert!(
        svg_texts(&svg, "title").iter().any(|tip| tip.replace('\u{a0}', " ").starts_with(holder))
    );
    let blame = track(&bench.json_of(&["export", "firefox"]), "blame");
    let (stack, _) = blame.iter().max_by_key(|(_, ns)| ns).unwrap();
    assert_eq!(Vec::from_iter(stack.iter().rev().take(2).map(|frame| &frame.0)), [holder, "main"]);
    let page = bench.lockprof(&["export", "html", "--title", "</script><!--"]).ok();
    assert_eq!((page.matches("</script").count(), page.matches("<!--").count()), (2, 0));
}

#[test]
fn a_long_template_is_short_by_default_and_whole_on_request() {
    let (bench, _) = Bench::recorded("long_names.cpp");
    let leaves = |options: &[&str]| {
        let stacks = bench.folded(options).0.into_iter().map(|(stack, _)| stack);
        let holders = stacks.filter(|stack| stack[stack.len() - 2] == "main");
        Vec::from_iter(holders.map(|mut stack| stack.pop().unwrap()))
    };
    let (short, whole) = (leaves(&[]), leaves(&["--full-names"]));
    assert!(
        short.iter().all(|name| name.len() < 100 && name.ends_with("::operator<")),
        "{short:?}"
    );
    assert!(whole.len() == 2 && whole.iter().all(|name| name.len() > 10_000), "{whole:?}");
    assert!(whole.iter().all(|name| name.matches("unsigned char").count() == 512));
    for line in [
        "report --top-down",
        "annotate",
        "diff lockprof.data lockprof.data",
        "export firefox",
        "export flamegraph",
    ] {
        let count = |options| {
            let text = bench.lockprof(&Vec::from_iter(line.split(' ').chain(options))).ok();
            text.matches("unsigned char").count()
        };
        assert!(count(None) < 20 && count(Some("--full-names")) >= 1024, "{line}");
    }
}
