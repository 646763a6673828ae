//! The ranking, against what each fixture knows of its own sections.

mod support;

use serde_json::{Value, json};
use support::approx::{installed, rust};
use support::{Bench, alone, assert_near, find, fixture, line_of, number};

fn ranking(bench: &Bench) -> Vec<Value> {
    bench.json(&["--candidates"])["candidates"].as_array().unwrap().clone()
}

/// Where the only section in `function` is ranked.
#[track_caller]
fn rank(ranking: &[Value], function: &str) -> usize {
    let is_it =
        |one: &&Value| one["function"].as_str().unwrap().rsplit("::").next() == Some(function);
    assert_eq!(ranking.iter().filter(is_it).count(), 1, "{function} in {ranking:#?}");
    ranking.iter().position(|one| is_it(&one)).unwrap()
}

#[test]
fn gains_and_risks_are_each_sections_own_with_or_without_wrappers() {
    let _alone = alone();
    for flags in [&[][..], &["-DWRAPPED"], &["-DWRAPPED", "-Dmy_lock=enter", "-Dmy_unlock=leave"]] {
        let bench = Bench::new();
        bench.build("sections.c", "app", flags);
        let truth = bench.record(&["-F", "1000", "./app"]);
        let ranking = ranking(&bench);
        let of = |function| &ranking[rank(&ranking, function)];

        for (one, name) in ranking.iter().zip(["first", "second"]) {
            assert_eq!(
                one["line"],
                line_of("sections.c", &format!("// {name} starts")),
                "{ranking:#?}"
            );
            assert_eq!((&one["lock"], &one["other_sections"]), (&"hot".into(), &1.into()));
            assert_near(number(&one["blame_ns"]), truth.of("blame", name), 10.0, one);
            assert!(one["mean_waiters"].as_f64() >= Some(1.0) && number(&one["mean_wait_ns"]) > 0);
        }
        let handoff =
            number(&find(&bench.json(&["--locks"])["locks"], "name", "hot")["handoff_ns"]);
        assert!(
            handoff - number(&ranking[0]["handoff_ns"]) - number(&ranking[1]["handoff_ns"]) <= 1
        );
        // A timed hold also counts the time that a hypervisor takes, which the thread's clock does not.
        let inside = number(&of("uncontended")["gain_ns"]);
        assert!(inside >= truth.of("inside", "uncontended") * 9 / 10, "{ranking:#?}");
        assert_near(
            number(&of("sleeps")["gain_ns"]),
            truth.of("inside", "sleeps"),
            5.0,
            of("sleeps"),
        );
        // The first thread sleeps while it is alone, so the run is shorter by as much as it skips.
        let run = number(&bench.json(&[])["runs"][0]["duration_ns"]);
        for at in of("sleeps")["speedups"].as_array().unwrap() {
            let saved = run as f64 * (1.0 - 1.0 / at["speedup"].as_f64().unwrap());
            let skipped = at["rate"].as_f64().unwrap() * truth.of("inside", "sleeps") as f64;
            assert_near(saved as u64, skipped as u64, 5.0, of("sleeps"));
        }
        assert!(truth.0.contains("logged once 1 2 3 4 5 0.5 1.5 2.5 3.5 4.5 5.5 6.5 7.5 8.5\n"));
        assert_eq!(of("uncontended")["policy"], "rate");

        for (function, risks) in [
            ("uncontended", json!([])),
            ("trivial", json!([])),
            ("nested", json!([])),
            ("sleeps", json!(["blocks in I/O or sleep"])),
            ("writes", json!(["blocks in I/O or sleep"])),
            ("logs_once", json!(["blocks in I/O or sleep"])),
            ("nests", json!(["takes other locks"])),
            ("posts_inside", json!(["signals a condition"])),
            ("signals_after", json!(["signals a condition"])),
            ("awaits", json!(["waits on a condition", "starts or joins threads"])),
        ] {
            assert_eq!(of(function)["risks"], risks, "{function} {flags:?}");
        }
        assert_eq!(
            (rank(&ranking, "uncontended"), rank(&ranking, "sleeps"), ranking.len()),
            (2, 5, 12)
        );

        let report = bench.report(&["--candidates"]);
        assert!(report.contains("Only a trial shows"), "{report}");
        let report = bench.report(&["--candidates", "--lock", "outer"]);
        assert!(report.contains("Risks: it takes other locks"), "{report}");
        assert_eq!(
            bench.json(&["--candidates", "--lock", "lonely"])["candidates"][0]["function"],
            "uncontended"
        );
        assert_eq!(bench.json(&[])["candidate"], ranking[0]);
        assert!(bench.report(&[]).split_once("First candidate").unwrap().1.contains("contended"));
    }
}

#[test]
fn each_objection_is_found_and_only_a_section_without_one_is_recommended() {
    let _alone = alone();
    let (bench, _) = Bench::recorded("objections.c");
    let all = ranking(&bench);
    let (allocates, threads) = ("allocates or frees memory", "starts or joins threads");
    for (function, risk) in [
        ("allocates", allocates),
        ("frees", allocates),
        ("copies", allocates),
        ("starts", threads),
        ("joins", threads),
    ] {
        assert_eq!(all[rank(&all, function)]["objections"], json!([risk]), "{function}");
    }
    let labels = all
        .iter()
        .filter(|one| one["function"] == "either")
        .map(|one| one["label"].as_str().unwrap());
    let mut locks = Vec::from_iter(labels.map(|label| label.rsplit_once(" on ").unwrap().1));
    locks.sort();
    assert_eq!(locks, ["left)", "right)"]);
    assert!(
        bench.json(&[])["candidate"].is_null() && !bench.report(&[]).contains("First candidate")
    );
    let report = bench.report(&["--candidates"]);
    assert!(
        report.starts_with("No section is recommended") && !report.contains("futex"),
        "{report}"
    );

    bench.record(&["./app", "with one that is sound"]);
    let first = &bench.json(&[])["candidate"];
    assert_eq!((&first["function"], &first["rank"]), (&"frees_nothing".into(), &1.into()));

    // A run added to itself saves the same share.
    std::fs::copy(bench.path("lockprof.data"), bench.path("copy.data")).unwrap();
    let twice = bench.json(&["-i", "lockprof.data", "-i", "copy.data"]);
    assert!(
        (twice["candidate"]["speedup"].as_f64().unwrap() - first["speedup"].as_f64().unwrap())
            .abs()
            < 1e-6
    );
}

#[test]
fn a_section_stays_within_its_closure_and_a_mere_waiter_comes_last() {
    let bench = Bench::new();
    let source = fixture("closures.rs");
    bench.run("rustc", &["-O", "-g", "--edition=2024", "-o", "app", source.to_str().unwrap()]).ok();
    let _alone = alone();
    bench.record(&["./app"]);
    let all =
        Vec::from_iter(ranking(&bench).into_iter().filter(|one| one["lock"] == "closures::COUNT"));
    let [holder, waiter] = &all[..] else { panic!("{all:#?}") };
    let line = |text| format!("(closures.rs:{})", line_of("closures.rs", text));
    assert!(holder["label"].as_str().unwrap().ends_with(&line("// releases")), "{holder:#}");
    assert!(
        holder["risks"].as_array().unwrap().contains(&"blocks in I/O or sleep".into()),
        "{holder:#}"
    );
    assert!(waiter["label"].as_str().unwrap().ends_with(&line("// waits")), "{waiter:#}");
    assert_eq!(waiter["objections"][0], "waits, but holds nothing up");
}

#[test]
fn a_pair_of_wrappers_is_known_by_what_it_does() {
    let bench = Bench::new();
    bench.build("sections.c", "app", &["-DWRAPPED", "-Dmy_lock=db_lock", "-Dmy_unlock=db_unlock"]);
    let _alone = alone();
    bench.record(&["./app"]);
    let summary = bench.json(&[]);
    for place in [&summary["holders"][0], &summary["waiters"][0], &summary["candidate"]] {
        assert_eq!(place["function"], "contended", "{summary:#}");
    }
}

#[test]
fn paging_in_is_a_risk_only_if_it_keeps_happening() {
    let _alone = alone();
    let (bench, truth) = Bench::recorded("cold_page.c");
    let ranking = ranking(&bench);
    let risks = |function| &ranking[rank(&ranking, function)]["risks"];
    assert_eq!(risks("pages_in_once"), &json!([]), "{truth:?}");
    // A temporary directory that is in memory has no disk to read.
    let reads = truth.of("reads", "always") > 0;
    assert_eq!(risks("pages_in_always") == &json!(["blocks in I/O or sleep"]), reads, "{truth:?}");
}

#[test]
fn real_work_is_ranked_and_the_queue_is_flagged_in_c_and_rust() {
    let bench = installed(&["kmeans.c", "genome.c", "queue.c"]);
    let _alone = alone();
    for path in [|name: &str| format!("./{name}"), rust] {
        let ranked = |name| {
            bench.record(&["-F", "2000", &path(name)]);
            ranking(&bench)
        };
        let kmeans = ranked("kmeans");
        assert_eq!(
            ["update_model", "survey_peers"].map(|function| rank(&kmeans, function)),
            [0, 1],
            "{kmeans:#?}"
        );
        assert!(
            kmeans[rank(&kmeans, "note_progress")]["gain"].as_f64() < kmeans[1]["gain"].as_f64()
        );
        assert_eq!(rank(&ranked("genome"), "insert_read"), 0);

        let queue = ranked("queue");
        let [safe, push, pop] =
            ["note_richest", "push_job", "pop_job"].map(|function| rank(&queue, function));
        assert!(safe < push.min(pop) && queue[safe]["risks"] == json!([]), "{queue:#?}");
        assert_eq!(
            [&queue[push]["risks"][0], &queue[pop]["risks"][0]],
            ["signals a condition", "waits on a condition"]
        );
    }
}

#[test]
fn the_flamegraph_marks_each_rank_in_the_colour_of_its_legend() {
    let _alone = alone();
    let (bench, _) = Bench::recorded("sections.c");
    let svg = bench.lockprof(&["export", "flamegraph", "--metric", "work"]).ok();
    let options = roxmltree::ParsingOptions { allow_dtd: true, ..Default::default() };
    let document = roxmltree::Document::parse_with_options(&svg, options).unwrap();
    let with_text = |tag: &str, start: &str| {
        let mut nodes = document.descendants().filter(|node| node.has_tag_name(tag));
        nodes.find(|node| node.text().is_some_and(|text| text.starts_with(start))).expect(start)
    };
    for (rank, function) in [(1, "contended"), (2, "contended"), (3, "uncontended")] {
        let frame = with_text("title", &format!("{function}\u{a0}#{rank} "))
            .next_sibling_element()
            .unwrap();
        let key = with_text("text", &format!("#{rank} {function} (sections.c:"))
            .prev_sibling_element()
            .unwrap();
        assert_eq!(frame.attribute("fill").unwrap(), key.attribute("fill").unwrap());
        let number =
            |node: roxmltree::Node, name| node.attribute(name).unwrap().parse::<u32>().unwrap();
        let frames = frame.ancestors().find(|node| node.attribute("id") == Some("frames")).unwrap();
        let top = frames
            .descendants()
            .filter(|node| node.has_tag_name("rect"))
            .map(|node| number(node, "y"))
            .min();
        assert!(number(key, "y") + number(key, "height") <= number(frames, "y") + top.unwrap());
        assert!(key.next_sibling_element().unwrap().text().unwrap().contains("x at 50%, up to "));
    }
}

#[test]
fn what_cannot_be_known_is_said() {
    let bench = Bench::new();
    let _alone = alone();
    bench.record(&[&rust("rust-fixture"), "mutex"]);
    let first = &ranking(&bench)[0];
    assert!(first["work_ns"].is_null() && first["gain"].as_f64() > Some(0.5), "{first:#}");
    assert!(bench.report(&["--candidates"]).contains("A futex lock"));

    let old = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/profiles/version-1.data");
    assert!(bench.report(&["--candidates", "-i", old]).contains("did not look for risks"));
    bench.record(&["true"]);
    assert!(bench.report(&["--candidates"]).starts_with("No candidates"));
    bench
        .lockprof(&["report", "--candidates", "--waits", "conditions"])
        .fails(1, "only the sections of locks");
}
