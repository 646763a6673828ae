//! lockprof with the programs that people use beside it: pprof, Open MPI and a browser.

mod support;

use std::collections::BTreeMap;
use std::path::Path;

use lockprof_profile::file::Metric;
use support::invented::Invented;
use support::{Bench, LOCKPROF, MS, Truth, assert_near, line_of, number, run};

const METRICS: [&str; 6] = ["blame", "wait", "work", "held", "suspect", "wall"];

fn pprof(bench: &Bench, options: &[&str]) -> String {
    let mut command = bench.command("go", &["tool", "pprof", "-unit=ns", "-nodefraction=0"]);
    let ran = run(command.args(options).arg("locks.pb.gz").env("GOCACHE", bench.path("go")));
    assert_eq!(ran.stderr, "");
    ran.ok()
}

/// Each row of `-top` that has time of its own.
fn top(bench: &Bench, options: &[&str]) -> BTreeMap<String, u64> {
    let text = pprof(bench, &[&["-top"], options].concat());
    let rows = text.lines().skip_while(|line| !line.contains("flat%")).skip(1).map(|line| {
        let flat = line.split_whitespace().next().unwrap().trim_end_matches("ns");
        (line.splitn(4, '%').last().unwrap().trim().into(), flat.parse().unwrap())
    });
    rows.filter(|&(_, ns)| ns > 0).collect()
}

#[test]
fn pprof_has_the_same_totals_for_every_metric() {
    let (bench, truth) = Bench::recorded("one_section.c");
    bench.lockprof(&["export", "pprof", "-o", "locks.pb.gz"]).ok();
    for metric in METRICS {
        let total: u64 = top(&bench, &[&format!("-sample_index={metric}")]).values().sum();
        assert!(total > 0 && total == bench.folded(&["--metric", metric]).total(), "{metric}");
    }
    assert_near(
        top(&bench, &["-tagfocus=lock=^lock$"])["section"],
        truth.total("blame"),
        5.0,
        &"blame",
    );

    Invented::contended(9_000_000 * MS + 1, 1).write(&bench.path("lockprof.data"));
    bench.lockprof(&["export", "pprof", "-o", "locks.pb.gz"]).ok();
    assert_eq!(top(&bench, &[])["holder"], 9_000_000 * MS + 1);
}

#[test]
fn pprof_shows_inlined_frames_lines_and_odd_names_whole() {
    let names = |source, export: &[&str], options: &[&str]| {
        let (bench, _) = Bench::recorded(source);
        bench.lockprof(&[&["export", "pprof", "-o", "locks.pb.gz"], export].concat()).ok();
        Vec::from_iter(top(&bench, options).into_keys())
    };
    let lines = names("symbols.cpp", &[], &["-lines"]);
    let end = format!("symbols.cpp:{} (inline)", line_of("symbols.cpp", "// rehash releases"));
    assert!(lines.iter().any(|row| row.contains("::rehash ") && row.ends_with(&end)), "{lines:?}");
    let odd = names("odd_names.c", &[], &[]);
    assert!(odd.contains(&r"# </script>\x1b[2J\xff; 7".into()), "{odd:?}");
    let long = names("long_names.cpp", &["--full-names"], &[]);
    assert_eq!(
        long.iter().filter(|name| name.len() > 10_000 && name.contains("operator<")).count(),
        2
    );
}

#[test]
fn four_ranks_under_mpirun_make_four_profiles_that_add_up() {
    let bench = Bench::with("five_waiters.c");
    let job = [
        "--allow-run-as-root",
        "--oversubscribe",
        "--bind-to",
        "none",
        "-n",
        "4",
        LOCKPROF,
        "record",
    ];
    let program = ["--", "sh", "-c", "exec ./app > truth.$OMPI_COMM_WORLD_RANK"];
    for (output, directory) in [(&[][..], "lockprof-ranks"), (&["-o", "job/%h.%r.data"], "job")] {
        bench.run("mpirun", &[&job, output, &program].concat()).ok();
        let json = bench.json(&["--processes", "-i", directory]);
        let rows = json["processes"].as_array().unwrap().iter();
        let waits = rows
            .filter(|row| row["name"] == "app")
            .map(|row| (number(&row["rank"]), number(&row["wait_ns"])));
        let waits = BTreeMap::from_iter(waits);
        assert!(waits.keys().copied().eq(0..4) && json["warnings"][0].is_null(), "{json:#}");
        for (rank, wait) in waits {
            let truth =
                Truth(std::fs::read_to_string(bench.path(&format!("truth.{rank}"))).unwrap());
            assert_near(wait, truth.total("wait"), 5.0, &json);
        }
    }
}

/// `viewer/test/` does the clicking, and compares what it reads with the reports written here.
#[test]
fn the_page_works_in_a_browser() {
    let bench = Bench::new();
    let export = |name: &str, options: &[&str]| {
        let page = format!("{name}.html");
        bench.lockprof(&[&["export", "html", "-i", name, "-o", &page], options].concat()).ok();
    };
    for source in ["lock_table.c", "symbols.cpp", "odd_names.c", "long_names.cpp", "empty.c"] {
        let name = source.split('.').next().unwrap();
        bench.build(source, "app", &[]);
        bench.record(&["-o", name, "./app"]);
        export(name, &[]);
    }
    for name in ["lock_table", "symbols"] {
        for (view, metric) in ["top-down", "bottom-up", "flat", "locks", "candidates", "threads"]
            .into_iter()
            .flat_map(|view| [(view, "blame"), (view, "wait")])
        {
            let json =
                bench.report(&["-i", name, &format!("--{view}"), "--metric", metric, "--json"]);
            std::fs::write(bench.path(&format!("{name}.{view}.{metric}.json")), json).unwrap();
        }
    }
    Invented::large(100_000).write(&bench.path("large"));
    export("large", &["--no-source"]);
    for rank in 0..3 {
        let mut invented = Invented::contended(MS * u64::from(1 + rank), MS);
        invented.add(Metric::Work, &["main"; 3000], 1);
        invented.profile.runs[0].rank = Some(rank);
        invented.write(&bench.path(&format!("job/{rank}.data")));
    }
    export("job", &[]);
    let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/profiles/version-1-open.data");
    std::fs::copy(stored, bench.path("stuck")).unwrap();
    export("stuck", &[]);

    let tests = Path::new(env!("CARGO_MANIFEST_DIR")).join("viewer/test/page.test.js");
    print!("{}", run(bench.command("node", &["--test-reporter=spec"]).arg(tests)).ok());
}
