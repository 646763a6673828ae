//! What the reports and exports show, and that they agree with the fixtures and each other.

mod support;

use std::io::Read;

use serde_json::Value;
use support::{Bench, LOCKPROF, assert_near, find, line_of, number, run, svg_texts};
use unicode_width::UnicodeWidthStr;

const VIEWS: [&[&str]; 6] =
    [&[], &["--top-down"], &["--bottom-up"], &["--flat"], &["--locks"], &["--threads"]];

fn sum(list: &Value, key: &str) -> u64 {
    list.as_array().unwrap().iter().map(|one| number(&one[key])).sum()
}

#[test]
fn the_lock_table_names_counts_and_tells_short_waits_from_long() {
    let (bench, truth) = Bench::recorded("lock_table.c");
    let table = bench.json(&["--locks"]);
    let lock = |name| find(&table["locks"], "name", name);

    let choppy = lock("choppy");
    let waits = truth.of("holds", "holds_often");
    assert_eq!((&choppy["kind"], number(&choppy["contended"])), (&"mutex".into(), waits));
    assert_eq!(
        (number(&choppy["acquisitions"]), &choppy["mean_waiters"]),
        (2 * waits, &1.0.into())
    );
    let wait = truth.of("wait", "waits_often");
    assert_near(number(&choppy["mean_wait_ns"]), wait / waits, 5.0, choppy);
    assert_eq!(choppy["holders"][0]["function"], "holds_often");
    assert_eq!(choppy["waiters"][0]["line"], line_of("lock_table.c", "mutex_lock(&choppy)"));
    let rest = number(&choppy["handoff_ns"]) + number(&choppy["unattributed_ns"]);
    assert_eq!(sum(&choppy["holders"], "blame_ns") + rest, choppy["wait_ns"]);

    let stripe = lock("stripes[2]");
    assert_eq!((number(&stripe["contended"]), &stripe["longest_wait_ns"]), (1, &stripe["wait_ns"]));
    assert_near(
        sum(&stripe["holders"], "blame_ns"),
        truth.of("blame", "holds_stripe"),
        5.0,
        stripe,
    );

    assert_eq!(lock("heap lock in holds_session")["instances"], truth.of("holds", "session_locks"));
    assert_eq!(lock("heap lock in holds_cache")["instances"], 1);
    assert_eq!(lock("quiet")["wait_ns"], 0);
    assert_near(number(&lock("quiet")["acquisitions"]), truth.of("holds", "quiet"), 2.0, &"quiet");
}

#[test]
fn every_view_has_the_same_totals_and_several_inputs_add_up() {
    fn check(node: &Value) {
        let below = sum(&node["children"], "inclusive_ns");
        assert_eq!(number(&node["inclusive_ns"]), number(&node["exclusive_ns"]) + below);
        node["children"].as_array().unwrap().iter().for_each(check);
    }
    let bench = Bench::with("contend.c");
    bench.record(&["-o", "first", "--", "./app", "mutex", "4", "200", "burn", "200"]);
    bench.record(&["-o", "second", "--", "./app", "mutex", "3", "200", "burn", "200"]);
    for metric in ["blame", "wait", "work"] {
        let total = |input| bench.folded(&["-i", input, "--metric", metric]).total();
        let total = total("first") + total("second");
        let view = |view| bench.json(&[view, "-i", "first", "-i", "second", "--metric", metric]);
        let top_down = view("--top-down");
        top_down["roots"].as_array().unwrap().iter().for_each(check);
        assert_eq!(sum(&top_down["roots"], "inclusive_ns"), total);
        assert_eq!(sum(&view("--bottom-up")["roots"], "exclusive_ns"), total);
        assert_eq!(sum(&view("--flat")["functions"], "exclusive_ns"), total);
        if metric != "blame" {
            assert_eq!(sum(&view("--threads")["threads"], &format!("{metric}_ns")), total);
        }
        if metric != "work" {
            assert_eq!(find(&view("--locks")["locks"], "name", "mutex")["wait_ns"], total);
        }
    }
}

#[test]
fn filters_keep_a_lock_a_thread_or_a_function() {
    let (bench, truth) = Bench::recorded("lock_table.c");
    let held = |filters: &[&str]| {
        let stacks = bench.folded(filters);
        stacks.total() - stacks.under("[hand-off]")
    };
    assert_near(held(&["--lock", "stripes"]), truth.of("blame", "holds_stripe"), 5.0, &"lock");
    let both = truth.of("blame", "holds_cache") + truth.of("blame", "holds_stripe");
    assert_near(
        held(&["--function", "holds_cache", "--function", "stripe"]),
        both,
        5.0,
        &"functions",
    );

    let threads = bench.json(&["--threads"]);
    let main = &threads["threads"][0];
    assert_eq!(held(&["--thread", &main["tid"].to_string()]), main["blame_ns"]);
    let nothing = bench.report(&["--lock", "choppy", "--function", "holds_cache"]);
    assert!(nothing.starts_with("Nothing passes the filters"), "{nothing}");
    bench
        .lockprof(&["report", "--lock", "absent"])
        .fails(1, "no lock in the profile matches 'absent'");
}

#[test]
fn the_summary_names_the_section_on_one_screen_and_every_view_fits() {
    let (bench, _) = Bench::recorded("symbols.cpp");
    let line = |text| line_of("symbols.cpp", text);
    let summary = bench.report(&[]);
    let section = format!("symbols.cpp:{}-{}", line("// rehash takes"), line("// rehash releases"));
    assert!(summary.contains(&section) && summary.lines().count() <= 24, "{summary}");
    for view in VIEWS {
        let mut command = bench.command(LOCKPROF, &["report", "--full-names"]);
        let text = run(command.args(view).env("COLUMNS", "80")).ok();
        assert!(text.lines().all(|line| line.width() <= 80), "{text}");
    }
}

#[test]
fn colour_is_for_terminals_that_want_it() {
    let (bench, _) = Bench::recorded("five_waiters.c");
    let on_terminal = |no_colour| {
        let terminal = nix::pty::openpty(None, None).unwrap();
        let mut command = bench.command(LOCKPROF, &["report"]);
        command.env("TERM", "xterm").env("NO_COLOR", no_colour).stdout(terminal.slave);
        assert!(command.status().unwrap().success());
        let mut first = [0];
        std::fs::File::from(terminal.master).read_exact(&mut first).unwrap();
        first[0]
    };
    assert_eq!((on_terminal(""), on_terminal("1")), (0x1b, b'L'));
    assert!(!bench.report(&[]).contains('\x1b'));
}

#[test]
fn the_flamegraph_has_a_title_units_and_the_holders_line() {
    let (bench, _) = Bench::recorded("five_waiters.c");
    bench.lockprof(&["export", "flamegraph", "-o", "blame.svg"]).ok();
    let svg = std::fs::read_to_string(bench.path("blame.svg")).unwrap();
    assert!(svg_texts(&svg, "text").contains(&"Blame: who made threads wait".into()));

    let line = bench.json(&[])["holders"][0]["line"].clone();
    let label = format!("long_hold (five_waiters.c:{line})\u{a0}#1 (");
    let tips = svg_texts(&svg, "title");
    let tip = tips.iter().find_map(|tip| tip.strip_prefix(&label)).unwrap();
    let (amount, unit) = tip.split_once(' ').unwrap();
    let unit = if unit.starts_with("ms") { 1_000_000 } else { 1000 };
    let ns = amount.replace(',', "").parse::<u64>().unwrap() * unit;
    assert_near(ns, bench.blame().under("long_hold"), 0.1, &tip);
}

#[test]
fn odd_names_stay_text_and_stay_one_frame() {
    let (bench, truth) = Bench::recorded("odd_names.c");
    let is_harmless = |text: &str| text.chars().all(|one| one == '\n' || !one.is_control());
    for view in VIEWS {
        assert!(is_harmless(&bench.report(view)));
        assert!(is_harmless(&bench.report(&[view, &["--json"]].concat())));
    }
    assert!(bench.report(&["--threads"]).contains(r"\x1b]0;x\x07\n\u{9b}\xfe"));
    assert_eq!(bench.json(&["--locks"])["locks"][0]["name"], "lock;<b>&amp; 12");

    let blame = bench.blame();
    let [.., caller, _] = blame.heaviest() else { panic!("{blame:?}") };
    assert_eq!(caller, "main");
    assert_near(blame.under("main"), truth.total("blame"), 5.0, &blame);
    let svg = bench.lockprof(&["export", "flamegraph", "--title", "<i>\x01&"]).ok();
    assert!(svg_texts(&svg, "text").contains(&r"<i>\x01&".into()));
    let tips = svg_texts(&svg, "title");
    assert!(tips.iter().any(|tip| tip.contains(r"</script>\x1b[2J\xff; 7 (")), "{tips:?}");
}

#[test]
fn no_contention_is_a_result_in_every_view() {
    let (bench, _) = Bench::recorded("empty.c");
    for view in VIEWS {
        assert!(bench.report(view).starts_with("No contention"));
        assert_eq!(bench.json(view)["wait_ns"], 0);
    }
    assert_eq!(bench.folded(&[]).total(), 0);
    let svg = bench.lockprof(&["export", "flamegraph", "-o", "-"]).ok();
    assert!(svg_texts(&svg, "text").iter().any(|text| text.starts_with("No contention")));
}
