//! The locks of libraries, interpreters and databases from Debian, each against the program's own account.

mod support;

use support::checks::assert_slow_holder_is_blamed;
use support::postgres::Cluster;
use support::{Bench, assert_near, find, fixture, number, run};

fn build(bench: &Bench, compiler: &str, source: &str, flags: &str) {
    let mut command = bench.command(compiler, &["-O2", "-g", "-pthread", "-o", "app"]);
    // clang has no `noipa`.
    command.args(compiler.starts_with("clang").then_some("-Dnoipa=noinline"));
    run(command.arg(fixture(source)).args(flags.split(' '))).ok();
}

fn contention(bench: &Bench) -> f64 {
    println!("{}", bench.report(&[]));
    let summary = bench.json(&[]);
    number(&summary["wait_ns"]) as f64 / number(&summary["effort_ns"]) as f64
}

/// `points` is the most by which the long holder's share may be wrong.
fn check_holders(compiler: &str, flags: &str, points: f64) {
    let bench = Bench::new();
    build(&bench, compiler, "library_locks.cpp", &format!("-std=c++17 {flags}"));
    let (truth, blame) = (bench.record(&["./app"]), bench.blame());
    let [long, short] = ["long_holder", "short_holder"].map(|name| blame.under(name) as f64);
    let true_share = truth.of("blame", "long_holder") as f64 / truth.total("blame") as f64;
    let error = 100.0 * (long / (long + short) - true_share);
    let total = 100.0 * (blame.total() as f64 / truth.total("wait") as f64 - 1.0);
    println!("{flags}: share {error:+.1} points, total {total:+.1}%");
    assert!(error.abs() <= points && total.abs() <= 2.0 * points, "{flags}: {blame:?}");
    assert!(blame.under("[unattributed]") <= blame.total() / 20, "{flags}: {blame:?}");
}

#[test]
fn libcxx_gives_the_same_answer_as_libstdcxx() {
    for lock in ["SHARED_MUTEX", "TIMED_MUTEX"] {
        for library in ["libc++", "libstdc++"] {
            check_holders("clang++", &format!("-D{lock} -stdlib={library}"), 2.5);
        }
    }
}

#[test]
fn tbb_names_its_holders() {
    check_holders("c++", "-DHASH_MAP -ltbb", 8.0);
    check_holders("c++", "-DSPIN_MUTEX -ltbb", 8.0);
}

#[test]
fn idle_pools_are_not_contention_whether_stripped_or_not() {
    let bench = Bench::new();
    for flags in ["-DIDLE_POOL -ltbb", "-DIDLE_POOL -ltbb -s", "-DIDLE_ATOMIC", "-DIDLE_ATOMIC -s"]
    {
        build(&bench, "c++", "library_locks.cpp", &format!("-std=c++20 {flags}"));
        bench.record(&["./app"]);
        assert!(contention(&bench) < 0.03, "{flags}: {}", bench.report(&[]));
    }
}

#[test]
fn llvms_openmp_gives_the_same_answer_as_libgomp() {
    let bench = Bench::new();
    for (lock, name, kind) in [
        ("CRITICAL", "omp critical", "omp critical"),
        ("NAMED", "omp critical(guarded)", "omp critical"),
        ("LOCK", "guarded", "omp lock"),
        ("NEST", "guarded", "omp lock"),
    ] {
        for compiler in ["clang", "cc"] {
            build(&bench, compiler, "runtimes.c", &format!("-fopenmp -DWITH_OMP_{lock}"));
            assert_slow_holder_is_blamed(&bench, &bench.record(&["./app"]), name, kind);
        }
    }
}

#[test]
fn two_python_threads_wait_half_of_the_time() {
    let (bench, script) = (Bench::new(), fixture("languages/two_threads.py"));
    let command = ["/usr/bin/python3", script.to_str().unwrap(), "lock"];
    bench.record(&command[..2]);
    let summary = bench.json(&[]);
    assert_eq!(summary["locks"][0]["name"], "GIL", "{summary:#}");
    assert!((0.4..0.55).contains(&contention(&bench)), "{}", bench.report(&[]));

    // Each thread waits for 2 ms of the other's hold, 200 times.
    bench.record(&command);
    let locks = bench.json(&["--locks"]);
    assert!(locks["locks"][0]["name"].as_str().unwrap().contains("threading.Lock"), "{locks:#}");
    assert_near(number(&locks["locks"][0]["wait_ns"]), 800 * support::MS, 30.0, &locks);
}

#[test]
fn sqlites_busy_handler_waits_for_the_writer() {
    let bench = Bench::new();
    build(&bench, "cc", "sqlite_writers.c", "-lsqlite3");
    let (truth, blame) = (bench.record(&["./app"]), bench.blame());
    assert_near(blame.total(), truth.total("wait"), 10.0, &blame);
    assert_near(blame.under("slow_holder"), truth.of("blame", "slow_holder"), 10.0, &blame);
}

/// The share of the clients' backends that are waiting for a lock, at 100 samples a second.
const SAMPLE_ACTIVITY: &str = "
    create temporary table seen (kind text);
    do $$ begin for round in 1..500 loop
        perform pg_stat_clear_snapshot(), pg_sleep(0.01);
        insert into seen select wait_event_type from pg_stat_activity where application_name = 'pgbench';
    end loop; end $$;
    select avg((coalesce(kind, '') in ('Lock', 'LWLock'))::int) from seen";

#[test]
fn postgresql_agrees_with_its_own_view_of_activity() {
    let bench = Bench::new();
    let mut cluster = Cluster::new(&bench);
    cluster.start(&["./lockprof", "record", "--"]);
    let sampled = std::thread::scope(|scope| {
        scope.spawn(|| cluster.run(&["pgbench", "--client=16", "--jobs=2", "--time=6"]));
        cluster.run(&["psql", "--quiet", "--tuples-only", "--command", SAMPLE_ACTIVITY])
    });
    cluster.stop();
    println!("{}", bench.report(&[]));
    let waited = bench.folded(&["--metric", "wait"]).under("PostgresMain");
    let (share, true_share) =
        (waited as f64 / (16.0 * 6e9), sampled.trim().parse::<f64>().unwrap());
    println!("waiting for locks: {share:.3}, and by pg_stat_activity {true_share:.3}");
    assert!((share - true_share).abs() <= 0.1);

    let locks = bench.json(&["--locks", "--min-percent", "0"]);
    let holders = find(&locks["locks"], "name", "lightweight")["holders"].as_array().unwrap();
    assert!(holders.iter().any(|holder| holder["module"].is_string()), "{holders:#?}");
}

#[test]
fn a_plug_in_keeps_the_llvm_runtime_that_the_loader_gave_it() {
    let bench = Bench::with("openmp_plugin.c");
    std::fs::rename(bench.path("app"), bench.path("host")).unwrap();
    build(&bench, "clang", "openmp_plugin.c", "-fopenmp -shared -fPIC -Wl,-rpath,$ORIGIN");
    std::fs::copy(bench.path("app"), bench.path("one.so")).unwrap();
    std::fs::copy(bench.path("app"), bench.path("two.so")).unwrap();
    bench.copy_library("clang", "libomp.so.5", "libomq.so.5");
    // The copy is first idle beside the real one, and then hidden by it.
    for plug_ins in [["./libomq.so.5", "./one.so"], ["+libomp.so.5", "./two.so"]] {
        let truth = bench.record(&[&["./host"][..], &plug_ins].concat());
        bench.blame().assert_blames(&truth, &["plugin_holder"]);
    }
}
