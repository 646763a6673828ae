//! Each kind of lock, against the fixture's own log of the same run.
//!
//! `cargo test --test runtimes -- --nocapture` prints the errors.

mod support;

use std::sync::LazyLock;

use support::checks::assert_slow_holder_is_blamed;
use support::{Bench, alone, assert_near, number};

fn check_native(flags: &[&str], name: &str, kind: &str) {
    let _alone = alone();
    let bench = Bench::new();
    bench.build("runtimes.c", "app", flags);
    assert_slow_holder_is_blamed(&bench, &bench.record(&["./app"]), name, kind);
}

#[test]
fn c11() {
    check_native(&["-DWITH_C11"], "guarded", "mutex");
}

#[test]
fn openmp() {
    check_native(&["-fopenmp", "-DWITH_OMP_CRITICAL"], "omp critical", "omp critical");
    check_native(&["-fopenmp", "-DWITH_OMP_NAMED"], "omp critical(guarded)", "omp critical");
    check_native(&["-fopenmp", "-DWITH_OMP_LOCK"], "guarded", "omp lock");
    check_native(&["-fopenmp", "-DWITH_OMP_NEST"], "guarded", "omp lock");
}

#[test]
fn plug_ins_keep_their_own_openmp_runtimes() {
    let _alone = alone();
    let bench = Bench::with("openmp_plugin.c");
    bench.build("openmp_plugin.c", "one.so", &["-fopenmp", "-shared", "-fPIC"]);
    bench.build(
        "openmp_plugin.c",
        "two.so",
        &["-fopenmp", "-shared", "-fPIC", "-Wl,-rpath,$ORIGIN"],
    );
    bench.copy_library("cc", "libgomp.so.1", "libgomq.so.1");
    let truth = bench.record(&["./app", "./one.so", "./two.so"]);
    bench.blame().assert_blames(&truth, &["plugin_holder"]);
}

#[test]
fn marked_spin_lock() {
    check_native(&["-DWITH_MARKS"], "<job> queue", "marked");
    check_native(&["-DWITH_MARKS", "-fno-pie", "-no-pie", "-masm=intel"], "<job> queue", "marked");
}

#[test]
fn marks_need_no_agent() {
    let _alone = alone();
    for linking in ["-pie", "-no-pie", "-static"] {
        let bench = Bench::new();
        bench.build("runtimes.c", "app", &["-DWITH_MARKS", "-fPIE", linking]);
        assert!(bench.run("./app", &[]).ok().contains("holds slow_holder 12"));
    }
}

fn link_flags(options: &[&str]) -> String {
    Bench::new().lockprof(&[&["link-flags"], options].concat()).ok()
}

#[test]
fn relinked_static_programs() {
    let (plain, openmp) = (link_flags(&[]), link_flags(&["--openmp"]));
    for (own, flags, name, kind) in [
        ("-static", &plain, "guarded", "mutex"),
        ("-static-pie -fPIE -DWITH_MARKS", &plain, "<job> queue", "marked"),
        ("-static -fopenmp -DWITH_OMP_NAMED", &openmp, "omp critical(guarded)", "omp critical"),
    ] {
        check_native(&Vec::from_iter(own.split(' ').chain(flags.split_whitespace())), name, kind);
    }
}

#[test]
fn a_static_program_is_sampled_until_it_is_relinked_and_then_runs_alone_too() {
    let _alone = alone();
    let (bench, flags) = (Bench::new(), link_flags(&[]));
    bench.build("passthrough.c", "app", &["-static"]);
    let (sampled, plain) = (bench.lockprof(&["record", "./app"]), bench.run("./app", &[]).ok());
    assert!(sampled.stderr.contains("`lockprof link-flags`") && sampled.ok() == plain);
    bench.build(
        "passthrough.c",
        "app",
        &Vec::from_iter(["-static", "-s"].into_iter().chain(flags.split_whitespace())),
    );
    assert_eq!(bench.run("./app", &[]).ok(), plain);
    assert_eq!(bench.record(&["./app"]).0, plain);
}

#[test]
fn a_relinked_rust_program_is_recorded() {
    let _alone = alone();
    let bench = Bench::new();
    let flags = format!("-Clink-args={}", link_flags(&[]).trim());
    bench.build("symbols.rs", "app", &["-Ctarget-feature=+crt-static", &flags]);
    bench.run("./app", &[]).ok();
    bench.record(&["./app"]);
    assert!(
        bench.blame().sum(|frames| frames.iter().any(|frame| frame.starts_with("symbols::"))) > 0
    );
}

#[test]
fn cancellation_runs_destructors_whether_preloaded_or_relinked() {
    let _alone = alone();
    let (bench, flags) = (Bench::with("cancelled.cpp"), link_flags(&[]));
    bench.build(
        "cancelled.cpp",
        "static",
        &Vec::from_iter(["-static"].into_iter().chain(flags.split_whitespace())),
    );
    for program in ["./app", "./static"] {
        assert_eq!(bench.record(&[program]).of("destructors", "run"), 2);
    }
}

#[test]
fn a_task_at_a_barrier_is_work_and_not_waiting() {
    let _alone = alone();
    let (bench, flags) = (Bench::new(), link_flags(&["--openmp"]));
    for linking in [String::new(), format!("-static {flags}")] {
        bench.build(
            "openmp_tasks.c",
            "app",
            &Vec::from_iter(["-fopenmp"].into_iter().chain(linking.split_whitespace())),
        );
        let truth = bench.record(&["-F", "1000", "./app"]);
        let (work, blame) =
            (bench.folded(&["--metric", "work"]), bench.folded(&["--waits", "conditions"]));
        assert_near(work.under("task"), truth.of("work", "task"), 15.0, &work);
        assert_near(blame.under("latecomer"), truth.of("blame", "latecomer"), 15.0, &blame);
    }
}

#[test]
fn calls_at_the_edges_of_their_contracts_come_out_the_same() {
    let _alone = alone();
    let bench = Bench::with("passthrough.c");
    assert_eq!(bench.record(&["./app"]).0, bench.run("./app", &[]).ok());
    assert_near(
        bench.folded(&["--metric", "work"]).under("after_the_jump"),
        100 * support::MS,
        20.0,
        &"work",
    );
}

#[test]
fn readers_share_the_wait_of_writers() {
    let _alone = alone();
    let bench = Bench::with("readers.c");
    for arguments in ["readers 3 2000", "readers 6 1000", "writers 6 1000", "writers 12 200"] {
        let truth =
            bench.record(&Vec::from_iter(["./app"].into_iter().chain(arguments.split(' '))));
        let blame = bench.blame();
        let held = blame.total() - blame.under("[hand-off]");
        let errors = truth.by_context("blame").into_iter().map(|(context, ns)| {
            let true_share = 100.0 * ns as f64 / truth.total("blame") as f64;
            (100.0 * blame.under(context) as f64 / held as f64 - true_share).abs()
        });
        let worst = errors.fold(0.0, f64::max);
        println!("rwlock, {arguments}: shares {worst:.2} points");
        assert!(worst <= 5.0, "{arguments}: {blame:?} {truth:?}");
        assert_near(blame.total(), truth.total("wait"), 5.0, &blame);
    }
}

static RUST: LazyLock<String> = LazyLock::new(|| support::approx::rust("rust-fixture"));

#[test]
fn rust_locks() {
    let _alone = alone();
    let bench = Bench::new();
    for (lock, name, kind) in [
        ("mutex", "GUARDED", "mutex"),
        ("rwlock", "heap lock in section", "rwlock"),
        ("parking_lot", "lock in section", "mutex"),
        ("parking_lot_rwlock", "lock in section", "rwlock"),
        ("marked", "SPIN", "marked"),
    ] {
        print!("{lock}: ");
        assert_slow_holder_is_blamed(&bench, &bench.record(&[&RUST, lock]), name, kind);
    }
}

#[test]
fn busy_rust_locks_share_the_blame_among_their_holders() {
    let _alone = alone();
    let bench = Bench::new();
    for lock in ["mutex", "parking_lot"] {
        let truth = bench.record(&[&RUST, lock, "busy"]);
        let blame = bench.blame();
        let held = blame.total() - blame.under("[hand-off]");
        let share = 100.0 * blame.under("rust_fixture::slow_holder") as f64 / held as f64;
        let true_share =
            100.0 * truth.of("blame", "slow_holder") as f64 / truth.total("blame") as f64;
        let error = 100.0 * (blame.total() as f64 / truth.total("wait") as f64 - 1.0);
        println!("busy {lock}: holder {share:.1}% (true {true_share:.1}%), total {error:+.2}%");
        assert!((share - true_share).abs() <= 10.0, "{blame:?}");
        assert_near(blame.total(), truth.total("wait"), 15.0, &blame);
    }
}

#[test]
fn idle_rust_threads_are_not_contention() {
    let _alone = alone();
    let bench = Bench::new();
    bench.run("objcopy", &["--strip-debug", &RUST, "only-symbols"]).ok();
    for program in [&RUST, "./only-symbols"] {
        let each = bench.record(&[program, "idle"]).of("idle", "each");
        assert!(bench.blame().total() < each / 4, "{:?}", bench.blame());
        let conditions = bench.folded(&["--waits", "conditions"]);
        assert!(conditions.total() > 8 * each, "{conditions:?}");
        assert!(conditions.under("rust_fixture::idle::latecomer") > 4 * each, "{conditions:?}");
    }
}

#[test]
fn a_stripped_program_shows_its_futex_waits_and_says_what_is_unknown() {
    let _alone = alone();
    let bench = Bench::new();
    bench.run("objcopy", &["--strip-all", &RUST, "app"]).ok();
    let truth = bench.record(&["./app", "mutex"]);
    let locks = bench.json(&["--locks"]);
    assert_eq!(locks["locks"][0]["class"], "unknown");
    assert_near(number(&locks["locks"][0]["wait_ns"]), truth.total("wait"), 15.0, &locks);
    let report = bench.report(&[]);
    assert!(report.starts_with("Waiting took") && report.contains("stripped"), "{report}");
}

#[test]
fn async_locks_are_named_as_unseen() {
    let bench = Bench::new();
    bench.run("objcopy", &["--strip-all", &support::approx::rust("async_lock"), "app"]).ok();
    for program in [&support::approx::rust("async_lock"), "./app"] {
        bench.record(&[program]);
        let report = bench.report(&[]);
        assert!(report.contains("tokio-console") && !report.contains("No contention"), "{report}");
    }
}
