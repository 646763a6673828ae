//! Causes, chains, pairs, overhead and hand-off, against what each fixture logs of the same run.

mod support;

use std::collections::BTreeSet;

use serde_json::Value;
use support::{Bench, Stacks, Truth, alone, assert_near, find, fixture, line_of, number};

/// The stacks of cause, having checked that they add up to the waiting.
#[track_caller]
fn causes(bench: &Bench, options: &[&str]) -> Stacks {
    let of = |metric| bench.folded(&[&["--metric", metric], options].concat());
    let causes = of("cause");
    assert_eq!(causes.total(), of("wait").total());
    causes
}

/// Records `causes.c`, and compares each activity's share with the fixture's log. The shares are sampled, so the median
/// of up to three runs decides.
#[track_caller]
fn check(bench: &Bench, arguments: &str) -> Truth {
    let (_alone, mut errors) = (alone(), Vec::new());
    loop {
        let truth =
            bench.record(&Vec::from_iter(["./app"].into_iter().chain(arguments.split(' '))));
        let causes = causes(bench, &[]);
        let error = |name| {
            let true_share = truth
                .by_context("cause")
                .get(name)
                .map_or(0.0, |&ns| ns as f64 / truth.total("cause") as f64);
            (100.0 * (causes.under(name) as f64 / causes.total() as f64 - true_share)).abs()
        };
        errors.push(["crunch", "nap", "[hand-off]"].map(error).into_iter().fold(0.0, f64::max));
        println!("{arguments}: {errors:.1?} points");
        let good = errors.iter().filter(|&&error| error <= 5.0).count();
        assert!(errors.len() - good < 2, "{arguments}: {errors:.1?} points, {truth:?} {causes:?}");
        if 2 * good > errors.len() {
            return truth;
        }
    }
}

/// The functions that hold each lock of the summary's first chain.
fn first_chain(summary: &Value) -> Vec<&str> {
    let links = summary["chains"][0]["links"].as_array().unwrap().iter();
    links.map(|link| link["holder"]["function"].as_str().unwrap()).collect()
}

#[test]
fn waiting_passes_along_a_chain_to_what_its_last_holder_does() {
    let bench = Bench::with("causes.c");
    let truth = check(&bench, "chain mutex 2 1200");
    bench.blame().assert_blames(
        &Truth(format!("blame first_link {}", truth.of("pair", "first_link/victim"))),
        &["first_link"],
    );
    let summary = bench.json(&[]);
    assert_eq!(first_chain(&summary), ["first_link", "root"]);
    assert_near(
        number(&summary["chains"][0]["wait_ns"]),
        truth.of("pair", "first_link/victim"),
        10.0,
        &summary,
    );
    let (first, line) = (&summary["causes"][0], line_of("causes.c", "// the sleep"));
    assert_eq!(
        (&first["function"], number(&first["line"]), &first["state"]),
        (&"nap".into(), line, &"asleep".into())
    );

    let text = bench.report(&[]);
    assert!(
        text.lines().next().unwrap().contains(&format!("nap (causes.c:{line}) causes")),
        "{text}"
    );
    assert!(text.find(" cause ") < text.find(" blame ") && text.contains("Chain: "), "{text}");
    assert!(!text.contains("look for I/O"), "{text}");
    let locks = bench.json(&["--locks"]);
    assert_eq!(locks["locks"][0]["advice"]["symptom"], "nested lock", "{locks:#}");

    // The waiting for the first lock alone still ends at the root.
    let own = causes(&bench, &["--lock", locks["locks"][0]["name"].as_str().unwrap()]);
    assert!(own.under("root") > own.total() / 10 * 9, "{own:?}");
    let annotated = bench.json_of(&["annotate", "--json", "nap"]);
    assert_eq!(number(&annotated["functions"][0]["cause_ns"]), causes(&bench, &[]).under("nap"));
    let twice = bench.json(&["-i", "lockprof.data", "-i", "lockprof.data"]);
    assert_eq!(
        number(&twice["chains"][0]["wait_ns"]),
        2 * number(&summary["chains"][0]["wait_ns"])
    );
    assert_eq!(twice["speedup"], summary["speedup"]);
    assert!(causes(&bench, &["--as-idle", "victim"]).total() < causes(&bench, &[]).total() / 2);
    assert!(causes(&bench, &["--as-lock", "nap"]).total() > causes(&bench, &[]).total());
}

#[test]
fn chains_of_three_go_through_futexes_and_across_processes() {
    let bench = Bench::with("causes.c");
    for kind in ["futex", "shared"] {
        check(&bench, &format!("chain {kind} 3 1200"));
        assert_eq!(first_chain(&bench.json(&[])), ["first_link", "second_link", "root"], "{kind}");
        let ranking = bench.json(&["--candidates"])["candidates"].take();
        let is_link = |one: &&Value| one["objections"][0] == "is only a link in a chain of locks";
        let links = ranking.as_array().unwrap().iter().filter(is_link);
        let links = BTreeSet::from_iter(links.map(|one| one["function"].as_str().unwrap()));
        assert_eq!(links, ["first_link", "second_link"].into(), "{kind}: {ranking:#}");
        assert_eq!(ranking[0]["function"], "root", "{kind}: {ranking:#}");
    }
}

#[test]
fn a_section_that_computes_and_then_sleeps_is_divided() {
    let bench = Bench::with("causes.c");
    check(&bench, "phases mutex 8000 1500");
    check(&bench, "phases futex 1000 1500");
}

#[test]
fn a_holder_that_has_lost_its_processor_is_shown_as_runnable() {
    let bench = Bench::with("causes.c");
    let truth = check(&bench, "crowded mutex 2 1500");
    let causes = causes(&bench, &[]);
    let share = causes.under("[runnable]") as f64 / causes.under("crowded_holder") as f64;
    let true_share = 1.0 - truth.of("held", "running") as f64 / truth.of("held", "all") as f64;
    assert!((share - true_share).abs() < 0.1, "{share} for {true_share}");
    assert_eq!(bench.json(&[])["causes"][0]["state"], "runnable");
}

#[test]
fn pairs_are_those_that_met() {
    let (_alone, bench) = (alone(), Bench::with("causes.c"));
    let truth = bench.record(&["./app", "pairs", "mutex", "0", "800"]);
    let pairs = bench.json(&["--pairs"])["pairs"].as_array().unwrap().clone();
    assert!(pairs.is_sorted_by_key(|pair| std::cmp::Reverse(number(&pair["wait_ns"]))));
    let total = pairs.iter().map(|pair| number(&pair["wait_ns"])).sum::<u64>();
    let blame = bench.blame();
    assert_eq!(total, blame.total() - blame.under("[hand-off]") - blame.under("[unattributed]"));
    for (holder, waiter) in
        ["early_holder", "late_holder"].map(|one| [(one, "victim"), (one, "late_victim")]).concat()
    {
        let own = pairs.iter().filter(|pair| {
            pair["holder"]["function"] == holder && pair["waiter"]["function"] == waiter
        });
        let share = own.map(|pair| number(&pair["wait_ns"])).sum::<u64>() as f64 / total as f64;
        let true_ns =
            truth.by_context("pair").get(&*format!("{holder}/{waiter}")).copied().unwrap_or(0);
        assert!(
            (share - true_ns as f64 / truth.total("pair") as f64).abs() < 0.03,
            "{holder}/{waiter}: {pairs:#?}"
        );
    }
    assert!(
        bench
            .report(&["--pairs"])
            .lines()
            .any(|line| line.contains("late_holder") && line.contains("late_victim"))
    );
}

#[test]
fn overhead_is_a_part_of_work_and_belongs_to_its_lock() {
    let (_alone, bench) = (alone(), Bench::with("bench/fixable.c"));
    bench.record(&["./app", "shared", "mutex", "2", "3000000", "10", "20"]);
    let [overhead, work] = ["overhead", "work"].map(|metric| bench.folded(&["--metric", metric]));
    assert!((work.total() / 4..work.total()).contains(&overhead.total()), "{overhead:?} {work:?}");
    assert_eq!((overhead.under("work"), overhead.under("perform")), (overhead.total(), 0));
    let locks = bench.json(&["--locks"]);
    assert_eq!(number(&find(&locks["locks"], "name", "accounts")["overhead_ns"]), overhead.total());

    bench.record(&["./app", "fixed", "mutex", "2", "3000000", "10", "20"]);
    assert_eq!(bench.folded(&["--metric", "overhead"]).total(), 0);
}

fn speedup(object: &Value) -> f64 {
    let [low, likely, high] =
        [&object["speedup_range"][0], &object["speedup"], &object["speedup_range"][1]];
    let all = [low, likely, high].map(|one| one.as_f64().unwrap_or_else(|| panic!("{object:#}")));
    assert!(all.is_sorted() && all[0] >= 1.0, "{all:?}");
    all[1]
}

/// Sections that only sleep take as long whatever the machine is doing, so the truth follows from the arguments.
#[test]
fn the_speed_up_is_limited_by_threads_by_another_lock_or_by_the_cores() {
    let (_alone, bench) = (alone(), Bench::with("bench/fixable.c"));
    bench.record(&["./app", "shared", "mutex", "4", "20", "10000us", "0"]);
    let summary = bench.json(&[]);
    assert!(
        (3.4..4.6).contains(&speedup(&summary)) && summary["speedup_limit"] == "threads",
        "{summary:#}"
    );
    assert!(bench.report(&[]).contains("Without contention, the speed-up would be"));

    bench.record(&["./app", "shared", "mutex", "6", "12", "10000us", "0", "5000us"]);
    let lock = &bench.json(&["--locks"])["locks"][0];
    assert!(
        (1.7..2.3).contains(&speedup(lock)) && lock["speedup_limiting_lock"] == "second_lock",
        "{lock:#}"
    );
    assert!((3.4..4.6).contains(&speedup(&bench.json(&[]))));

    let allowed = std::fs::read_to_string("/proc/self/status").unwrap();
    let (_, list) = allowed.split_once("Cpus_allowed_list:\t").unwrap();
    let core = list.split(|one: char| !one.is_ascii_digit()).next().unwrap();
    bench.record(&["taskset", "-c", core, "./app", "shared", "mutex", "4", "40", "4000000", "0"]);
    assert_eq!(bench.json(&[])["speedup_limit"], "cores");
    assert!(bench.report(&[]).contains("the same 1 core, which"));
}

#[test]
fn nothing_is_predicted_for_a_program_that_waits_for_its_load() {
    let bench = Bench::with("served.c");
    let script =
        "for round in 1 2 3 4 5 6; do printf abcdefgh; sleep 0.1; done | \"$0\" record ./app";
    bench.run("sh", &["-c", script, support::LOCKPROF]).ok();
    let summary = bench.json(&[]);
    assert!(number(&summary["wait_ns"]) > 0 && summary["speedup"].is_null(), "{summary:#}");
    assert_eq!(summary["speedup_limit"], "load");
    assert!(bench.report(&[]).contains("mostly waits for input"));
}

#[test]
fn a_deadlock_is_its_own_cause_and_has_no_speed_up() {
    let bench = Bench::with("deadlock.c");
    bench.run("timeout", &["--signal=INT", "1.5", support::LOCKPROF, "record", "./app"]);
    let summary = bench.json(&[]);
    let in_cycle =
        summary["open_waits"].as_array().unwrap().iter().filter(|wait| wait["deadlocked"] == true);
    assert_near(
        causes(&bench, &[]).under("[deadlock]"),
        in_cycle.map(|wait| number(&wait["wait_ns"])).sum(),
        5.0,
        &summary,
    );
    assert!(summary["speedup"].is_null() && summary["speedup_limit"] == "hang", "{summary:#}");
}

#[test]
fn an_older_profile_says_what_it_lacks() {
    let (bench, old) = (Bench::new(), fixture("../crates/cli/tests/profiles/version-1.data"));
    let input = ["-i", old.to_str().unwrap()];
    for view in [
        &[][..],
        &["--pairs"],
        &["--metric", "cause"],
        &["--top-down", "--metric", "overhead"],
        &["--top-down", "--loops"],
    ] {
        let text = bench.report(&[view, &input].concat());
        assert!(text.contains("earlier release") && !text.contains("No contention"), "{text}");
    }
    let summary = bench.json(&input);
    assert!(
        summary["speedup"].is_null()
            && summary["causes"].is_null()
            && summary["locks"][0]["overhead_ns"].is_null()
    );
}
