//! Real programs and libraries from Debian, as installed by `make test-apps`.

mod support;

use support::checks::assert_slow_holder_is_blamed;
use support::memcached::Memcached;
use support::postgres::Cluster;
use support::{Bench, LOCKPROF, fixture, number, run};

/// Checks that the books balance and that sampled time has whole stacks.
fn check_profile(bench: &Bench) {
    check_stacks(bench, &["blame", "wait", "work"]);
}

fn check_stacks(bench: &Bench, metrics: &[&str]) {
    let (blame, locks) = (bench.blame(), bench.json(&["--locks"]));
    println!("{}", bench.report(&[]));
    // These programs come from the system, so no section of theirs is the user's to skip.
    assert_eq!(bench.json(&[])["candidate"], serde_json::Value::Null);
    // A sampled lock may have too few samples for a holder, or no word to watch.
    let timed =
        locks["locks"].as_array().unwrap().iter().filter(|lock| lock["wait_estimated"] == false);
    let unattributed = timed.map(|lock| number(&lock["unattributed_ns"])).sum::<u64>();
    assert!(unattributed <= blame.total() / 100, "{blame:?}");
    for &metric in metrics {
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

/// Runs `command` plain and recorded, and compares what it writes.
fn check_output(bench: &Bench, command: &str) {
    let words: Vec<_> = command.split(' ').collect();
    let output = |name| std::fs::File::create(bench.path(name)).unwrap();
    run(bench.command(words[0], &words[1..]).stdout(output("plain"))).ok();
    run(bench
        .command("timeout", &["--signal=KILL", "120", LOCKPROF, "record", "-F", "2000"])
        .args(words)
        .stdout(output("recorded")))
    .ok();
    assert_ne!(bench.path("plain").metadata().unwrap().len(), 0);
    bench.run("cmp", &["plain", "recorded"]).ok();
    bench.blame();
    assert!(bench.json(&["--threads"])["threads"].as_array().unwrap().len() > 2);
}

#[test]
fn compressors_and_an_encoder() {
    let bench = Bench::new();
    let text: String =
        (0..2_000_000u64).map(|line| format!("{}\n", line * line % 1_000_003)).collect();
    std::fs::write(bench.path("input"), text).unwrap();
    for command in [
        "pigz -p 8 -b 32 -c input",
        "xz -T4 -1 --block-size=1MiB -c input",
        "zstd -T4 -9 -B1MiB -c input",
    ] {
        check_output(&bench, command);
        check_profile(&bench);
    }
    // Much of its work is in assembly that has no unwind tables.
    check_output(
        &bench,
        "x264 --quiet --threads 4 --preset fast --demuxer raw --input-res 320x240 -o - input",
    );
    check_stacks(&bench, &["blame", "wait"]);
}

#[test]
fn language_runtimes() {
    let bench = Bench::new();
    bench.run("cp", &["-R", fixture("languages/.").to_str().unwrap(), "."]).ok();
    run(bench
        .command("go", &["build", "count.go"])
        .env("GOCACHE", bench.path("cache"))
        .env("CGO_ENABLED", "1"))
    .ok();
    for command in ["/usr/bin/python3 count.py", "node count.js", "java Count.java", "./count"] {
        check_output(&bench, command);
        let (screen, program) = (bench.report(&[]), command.split(' ').next().unwrap());
        assert_eq!(screen.contains("Go's mutex profile"), program == "./count", "{screen}");
        assert_eq!(screen.contains("Java Flight Recorder"), program == "java", "{screen}");
    }
}

#[test]
fn postgresql() {
    let bench = Bench::new();
    let mut cluster = Cluster::new(&bench);
    cluster.start(&["./lockprof", "record", "--"]);
    cluster.run(&["pgbench", "--client=16", "--jobs=2", "--time=5"]);
    cluster.stop();
    let screen = bench.report(&[]);
    println!("{screen}");
    assert!(screen.starts_with("Lock contention cost"), "{screen}");
    assert!(screen.contains("PostgreSQL's heavyweight locks"), "{screen}");
    check_stacks(&bench, &["work"]);
}

#[test]
fn cargo_build() {
    let bench = Bench::new();
    let manifest = fixture("rust/Cargo.toml");
    let build = [
        env!("CARGO"),
        "build",
        "--locked",
        "--manifest-path",
        manifest.to_str().unwrap(),
        "--target-dir=out",
    ];
    bench.run(build[0], &build[1..]).ok();
    bench.run("mv", &["out", "plain"]).ok();
    bench.record(&build);
    let library = "debug/deps";
    let sums = |directory| {
        bench.run("sh", &["-c", &format!("cat {directory}/{library}/librayon*.rlib | cksum")]).ok()
    };
    assert_eq!(sums("out"), sums("plain"));
    bench.run("out/debug/rust-fixture", &["idle"]).ok();
    bench.blame();
    assert!(bench.report(&["--threads"]).contains("in rustc"));
}

#[test]
fn memcached() {
    let bench = Bench::new();
    let answers = |prefix| Memcached::start(&bench, prefix).load(5000);
    assert!(answers(&[LOCKPROF, "record", "-F", "2000"]) == answers(&[]));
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
    // Its progress messages contend for standard error too.
    let holder = &bench.json(&["--lock", "rocksdb::"])["holders"][0];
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
