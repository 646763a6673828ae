//! Real programs and libraries from Debian, as installed by `make test-apps`.

mod support;

use support::checks::assert_slow_holder_is_blamed;
use support::{Bench, LOCKPROF, fixture, number, run};

/// Checks that the books balance and that sampled time has whole stacks.
fn check_profile(bench: &Bench) {
    let blame = bench.blame();
    assert!(blame.under("[unattributed]") <= blame.total() / 100, "{blame:?}");
    for metric in ["blame", "wait", "work"] {
        let stacks = bench.folded(&["--metric", metric]);
        let never_sampled = ["[hand-off]", "[unattributed]", "[kernel]", "[unsampled]"];
        let sampled = stacks.sum(|frames| !never_sampled.contains(&&*frames[0]));
        // glibc's clone has no name without its debug file, and nor has a stripped `_start`.
        let rooted = stacks.sum(|frames| {
            let root = &frames[0];
            let in_glibc = ["libc.so", "ld-linux", "clone", "__clone"]
                .iter()
                .any(|name| root.starts_with(name));
            root == "_start"
                || in_glibc
                || frames.get(1).is_some_and(|next| next.contains("libc_start_main"))
        });
        println!(
            "{metric}: {:.2}% of {sampled} ns is rooted",
            100.0 * rooted as f64 / sampled as f64
        );
        assert!(rooted * 100 >= sampled * 99, "{metric}: {stacks:#?}");
        assert!(sampled > 0 || metric != "work");
    }
}

#[test]
fn sysbench_mutex() {
    let bench = Bench::new();
    let command =
        "sysbench mutex --threads=8 --mutex-num=1 --mutex-locks=100000 --mutex-loops=2000 run";
    let words: Vec<_> = command.split(' ').collect();
    let events = |output: &str| {
        output.lines().find(|line| line.contains("number of events")).map(String::from)
    };
    let plain = events(&bench.run(words[0], &words[1..]).ok());
    assert!(plain.is_some());
    assert_eq!(events(&bench.record(&words).0), plain);
    check_profile(&bench);

    let locks = bench.json(&["--locks"]);
    let busiest =
        locks["locks"].as_array().unwrap().iter().max_by_key(|lock| number(&lock["acquisitions"]));
    support::assert_near(number(&busiest.unwrap()["acquisitions"]), 8 * 100_000, 3.0, &locks);
}

#[test]
fn pigz() {
    let bench = Bench::new();
    let text: String =
        (0..4_000_000u64).map(|line| format!("{}\n", line * line % 1_000_003)).collect();
    std::fs::write(bench.path("input"), text).unwrap();
    let pigz = ["pigz", "-p", "8", "-b", "32", "-c", "input"];
    let output = |name| std::fs::File::create(bench.path(name)).unwrap();
    run(bench.command(pigz[0], &pigz[1..]).stdout(output("plain.gz"))).ok();
    run(bench.command(LOCKPROF, &["record"]).args(pigz).stdout(output("recorded.gz"))).ok();
    bench.run("cmp", &["plain.gz", "recorded.gz"]).ok();
    check_profile(&bench);
}

#[test]
fn db_bench() {
    let bench = Bench::new();
    let options = "--benchmarks=fillrandom,readrandom --threads=8 --num=30000 --seed=1 --cache_numshardbits=0 \
        --write_buffer_size=1048576";
    let options: Vec<_> = options.split_whitespace().collect();
    bench.run("db_bench", &[&["--db=plain"], &options[..]].concat()).ok();
    bench.record(&[&["db_bench", "--db=recorded"], &options[..]].concat());
    // Which thread wrote a key last is a race, but which keys were written is not.
    let keys = |db| bench.run("ldb", &[db, "scan", "--hex", "--no_value"]).ok();
    let plain = keys("--db=plain");
    assert!(plain.lines().count() > 20_000 && plain == keys("--db=recorded"));
    check_profile(&bench);
    let holder = &bench.json(&[])["holders"][0];
    assert!(holder["module"].as_str().unwrap().contains("rocksdb"), "{holder:#}");
}

/// Builds `runtimes.c` against a library that pkg-config knows.
fn check_library(package: &str, compiler: &str, flags: &[&str], name: &str) {
    let bench = Bench::new();
    let library = bench.run("pkg-config", &["--cflags", "--libs", package]).ok();
    let mut build = bench.command(compiler, &["-O2", "-g", "-pthread", "-o", "app"]);
    run(build.args(flags).arg(fixture("runtimes.c")).args(library.split_whitespace())).ok();
    assert_slow_holder_is_blamed(&bench, &bench.record(&["./app"]), name, "mutex");
}

#[test]
fn glib() {
    check_library("glib-2.0", "cc", &["-DWITH_GLIB"], "guarded");
}

#[test]
fn abseil() {
    check_library("absl_synchronization", "c++", &["-DWITH_ABSEIL", "-xc++"], "lock in visitor");
}
